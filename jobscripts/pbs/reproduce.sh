#!/bin/bash
# The figures of arXiv:1509.00087 with publication statistics. It resubmits itself until it is done.
# Submit it with qsub. For Torque, put nodes=2:ppn=32 in place of select=...

# ---- Settings. Paths start at the folder from which the job is submitted. ----
#PBS -N reproduce
#PBS -l select=2:ncpus=32:mpiprocs=32
#PBS -l walltime=12:00:00
#PBS -j oe
##PBS -q NAME -A NAME
# module load python mpi
VENV=.venv
JOBSCRIPTS=jobscripts
LAUNCH=(mpiexec -n "$(wc -l <"$PBS_NODEFILE")")
OPTIONS=(--preset paper --out runs/reproduce-paper)
# ---- End of the settings. ----

set -e
cd "$PBS_O_WORKDIR"
PATH=$(cd "$VENV" && pwd)/bin:$PATH
# shellcheck source=jobscripts/resubmit.sh
source "$JOBSCRIPTS/resubmit.sh"
run_until_done pbs reproduce "${OPTIONS[@]}"
