#!/bin/bash
# Hadron correlators and masses on the fields that a chain has saved. It resubmits itself until it is done.
# Submit it with qsub. For Torque, put nodes=2:ppn=32 in place of select=...

# ---- Settings. Paths start at the folder from which the job is submitted. ----
#PBS -N hadrons
#PBS -l select=2:ncpus=32:mpiprocs=32
#PBS -l walltime=04:00:00
#PBS -j oe
##PBS -q NAME -A NAME
# module load python mpi
VENV=.venv
JOBSCRIPTS=jobscripts
LAUNCH=(mpiexec -n "$(wc -l <"$PBS_NODEFILE")")
OPTIONS=(runs/cold --sources 4 --smearing-radius 3 --masses masses.csv --plot plots)
# ---- End of the settings. ----

set -e
cd "$PBS_O_WORKDIR"
PATH=$(cd "$VENV" && pwd)/bin:$PATH
# shellcheck source=jobscripts/resubmit.sh
source "$JOBSCRIPTS/resubmit.sh"
run_until_done pbs hadrons "${OPTIONS[@]}"
