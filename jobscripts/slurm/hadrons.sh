#!/bin/bash
# Hadron masses on the saved fields of a chain. It resubmits itself until it is done. Submit it with sbatch.

# ---- Settings. Paths start at the folder from which the job is submitted. ----
#SBATCH --job-name=hadrons
#SBATCH --ntasks=64
#SBATCH --time=04:00:00
#SBATCH --output=%x-%j.out
##SBATCH --partition=NAME --account=NAME
# module load python mpi
VENV=.venv
JOBSCRIPTS=jobscripts
LAUNCH=(srun --kill-on-bad-exit=1 --mpi=pmi2) # for Open MPI: --mpi=pmix
OPTIONS=(runs/cold --sources 4 --smearing-radius 3 --masses masses.csv --plot plots)
# ---- End of the settings. ----

set -e
PATH=$(cd "$VENV" && pwd)/bin:$PATH
# shellcheck source=jobscripts/resubmit.sh
source "$JOBSCRIPTS/resubmit.sh"
run_until_done slurm hadrons "${OPTIONS[@]}"
