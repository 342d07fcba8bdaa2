#!/bin/bash
# One large chain, which resubmits itself until it is done. Submit it with sbatch.

# ---- Settings. Paths start at the folder from which the job is submitted. ----
#SBATCH --job-name=chain
#SBATCH --ntasks=256
#SBATCH --time=24:00:00
#SBATCH --output=%x-%j.out
##SBATCH --partition=NAME --account=NAME
# module load python mpi
VENV=.venv
JOBSCRIPTS=jobscripts
LAUNCH=(srun --kill-on-bad-exit=1 --mpi=pmi2) # for Open MPI: --mpi=pmix
OPTIONS=(--lattice 24x24x24x8 --beta 5.6 --kappa 0.156 --mu 0.1 --thermalize 300 --trajectories 5000 --out runs/chain)
# ---- End of the settings. ----

set -e
PATH=$(cd "$VENV" && pwd)/bin:$PATH
# shellcheck source=jobscripts/resubmit.sh
source "$JOBSCRIPTS/resubmit.sh"
run_until_done slurm hmc "${OPTIONS[@]}"
