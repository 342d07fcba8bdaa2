#!/bin/bash
# The figures of arXiv:1509.00087 with publication statistics. It resubmits itself until done. Submit it with sbatch.

# ---- Settings. Paths start at the folder from which the job is submitted. ----
#SBATCH --job-name=reproduce
#SBATCH --ntasks=64
#SBATCH --time=12:00:00
#SBATCH --output=%x-%j.out
##SBATCH --partition=NAME --account=NAME
# module load python mpi
VENV=.venv
JOBSCRIPTS=jobscripts
LAUNCH=(srun --kill-on-bad-exit=1 --mpi=pmi2) # for Open MPI: --mpi=pmix
OPTIONS=(--preset paper --out runs/reproduce-paper)
# ---- End of the settings. ----

set -e
PATH=$(cd "$VENV" && pwd)/bin:$PATH
# shellcheck source=jobscripts/resubmit.sh
source "$JOBSCRIPTS/resubmit.sh"
run_until_done slurm reproduce "${OPTIONS[@]}"
