#!/bin/bash
# The Wilson flow of the fields that a chain has saved.
# Submit it with qsub. For Torque, put nodes=2:ppn=32 in place of select=...

# ---- Settings. Paths start at the folder from which the job is submitted. ----
#PBS -N flow
#PBS -l select=2:ncpus=32:mpiprocs=32
#PBS -l walltime=04:00:00
#PBS -j oe
##PBS -q NAME -A NAME
# module load python mpi
VENV=.venv
JOBSCRIPTS=jobscripts
LAUNCH=(mpiexec -n "$(wc -l <"$PBS_NODEFILE")")
OPTIONS=(runs/chain --time 4 --scale runs/scale.csv --plot runs/plots)
# ---- End of the settings. ----

set -e
cd "$PBS_O_WORKDIR"
PATH=$(cd "$VENV" && pwd)/bin:$PATH
# shellcheck source=jobscripts/launch.sh
source "$JOBSCRIPTS/launch.sh"
launch flow "${OPTIONS[@]}"
