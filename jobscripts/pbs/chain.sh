#!/bin/bash
# One large chain, which resubmits itself until it is done.
# Submit it with qsub. For Torque, put nodes=8:ppn=32 in place of select=...

# ---- Settings. Paths start at the folder from which the job is submitted. ----
#PBS -N chain
#PBS -l select=8:ncpus=32:mpiprocs=32
#PBS -l walltime=24:00:00
#PBS -j oe
##PBS -q NAME -A NAME
# module load python mpi
VENV=.venv
JOBSCRIPTS=jobscripts
LAUNCH=(mpiexec -n "$(wc -l <"$PBS_NODEFILE")")
OPTIONS=(--lattice 24x24x24x8 --beta 5.6 --kappa 0.156 --mu 0.1 --thermalize 300 --trajectories 5000 --out runs/chain)
# ---- End of the settings. ----

set -e
cd "$PBS_O_WORKDIR"
PATH=$(cd "$VENV" && pwd)/bin:$PATH
# shellcheck source=jobscripts/resubmit.sh
source "$JOBSCRIPTS/resubmit.sh"
run_until_done pbs hmc "${OPTIONS[@]}"
