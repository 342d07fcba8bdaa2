#!/bin/bash
# The Wilson flow of the fields that a chain has saved. Submit it with sbatch.

# ---- Settings. Paths start at the folder from which the job is submitted. ----
#SBATCH --job-name=flow
#SBATCH --ntasks=64
#SBATCH --time=04:00:00
#SBATCH --output=%x-%j.out
##SBATCH --partition=NAME --account=NAME
# module load python mpi
VENV=.venv
JOBSCRIPTS=jobscripts
LAUNCH=(srun --kill-on-bad-exit=1 --mpi=pmi2) # for Open MPI: --mpi=pmix
OPTIONS=(runs/chain --time 4 --scale runs/scale.csv --plot runs/plots)
# ---- End of the settings. ----

set -e
PATH=$(cd "$VENV" && pwd)/bin:$PATH
# shellcheck source=jobscripts/launch.sh
source "$JOBSCRIPTS/launch.sh"
launch flow "${OPTIONS[@]}"
