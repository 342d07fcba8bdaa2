#!/bin/bash
# A scan in mu, with several chains at a time, which resubmits itself until all are done. Submit it with sbatch.

# ---- Settings. Paths start at the folder from which the job is submitted. ----
#SBATCH --job-name=scan
#SBATCH --ntasks=64
#SBATCH --time=12:00:00
#SBATCH --output=%x-%j.out
##SBATCH --partition=NAME --account=NAME
# module load python mpi
VENV=.venv
JOBSCRIPTS=jobscripts
LAUNCH=(srun --kill-on-bad-exit=1 --mpi=pmi2) # for Open MPI: --mpi=pmix
OPTIONS=(--lattice 8x8x8x4 --beta 5 --kappa 0.15 --mu 0:1.5:16 --trajectories 2000 --ranks-per-chain 4 --out runs/scan)
# ---- End of the settings. ----

set -e
PATH=$(cd "$VENV" && pwd)/bin:$PATH
# shellcheck source=jobscripts/resubmit.sh
source "$JOBSCRIPTS/resubmit.sh"
run_until_done slurm scan "${OPTIONS[@]}"
