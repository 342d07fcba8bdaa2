#!/bin/bash
# A scan in mu, with several chains at a time, which resubmits itself until all are done.
# Submit it with qsub. For Torque, put nodes=2:ppn=32 in place of select=...

# ---- Settings. Paths start at the folder from which the job is submitted. ----
#PBS -N scan
#PBS -l select=2:ncpus=32:mpiprocs=32
#PBS -l walltime=12:00:00
#PBS -j oe
##PBS -q NAME -A NAME
# module load python mpi
VENV=.venv
JOBSCRIPTS=jobscripts
LAUNCH=(mpiexec -n "$(wc -l <"$PBS_NODEFILE")")
OPTIONS=(--lattice 8x8x8x4 --beta 5 --kappa 0.15 --mu 0:1.5:16 --trajectories 2000 --ranks-per-chain 4 --out runs/scan)
# ---- End of the settings. ----

set -e
cd "$PBS_O_WORKDIR"
PATH=$(cd "$VENV" && pwd)/bin:$PATH
# shellcheck source=jobscripts/resubmit.sh
source "$JOBSCRIPTS/resubmit.sh"
run_until_done pbs scan "${OPTIONS[@]}"
