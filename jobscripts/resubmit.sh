# shellcheck shell=bash
# Sourced by the job scripts that go on until their work is done. They set LAUNCH, the launcher's words.
#
#   run_until_done slurm|pbs PROGRAM OPTION...
#
# runs `denseqcd PROGRAM` for the time that the job has left. If it stops early, the script is submitted again.
# If it finishes, fails, or the job is cancelled, it is not.

slurm_time_left() { squeue --noheader --jobs "$SLURM_JOB_ID" --format %L; }

# What was given on sbatch's command line is not in the script, so the usual options are passed on.
slurm_submit() {
    local limit
    limit=$(squeue --noheader --jobs "$SLURM_JOB_ID" --format %l) || limit=
    sbatch ${limit:+"--time=$limit"} \
        ${SLURM_NTASKS:+"--ntasks=$SLURM_NTASKS"} \
        ${SLURM_JOB_NAME:+"--job-name=$SLURM_JOB_NAME"} \
        ${SLURM_JOB_PARTITION:+"--partition=$SLURM_JOB_PARTITION"} \
        ${SLURM_JOB_ACCOUNT:+"--account=$SLURM_JOB_ACCOUNT"} \
        ${SLURM_JOB_QOS:+"--qos=$SLURM_JOB_QOS"} \
        "$0"
}

pbs_limit() { qstat -f "$PBS_JOBID" | awk '$1 == "Resource_List.walltime" { print $3 }'; }

pbs_time_left() {
    local limit=${PBS_WALLTIME:-$(pbs_limit)} # Torque sets it, in seconds
    awk -F: -v used="$SECONDS" 'NF { for (i = 1; i <= NF; i++) s = 60 * s + $i; print (s > used ? s - used : 1) }' \
        <<<"$limit"
}

pbs_submit() {
    local limit=${PBS_WALLTIME:-$(pbs_limit)}
    qsub ${limit:+-l "walltime=$limit"} ${PBS_O_QUEUE:+-q "$PBS_O_QUEUE"} ${PBS_JOBNAME:+-N "$PBS_JOBNAME"} "$0"
}

run_until_done() {
    local system=$1 left report launcher_status=0 status cancelled=
    shift
    left=$("${system}_time_left") || left=
    if [[ $left != [0-9]* ]]; then
        echo "warning: the job's time limit is unknown, so denseqcd cannot stop ahead of it" >&2
        left=
    fi
    # A launcher may kill the other ranks as soon as one exits with a status, and report that instead. So the
    # status that the ranks have agreed on comes through a file.
    report=$(mktemp "$PWD/.denseqcd-status.XXXXXX") || return
    trap 'cancelled=yes' TERM INT
    trap : USR1
    "${LAUNCH[@]}" env "DENSEQCD_STATUS_FILE=$report" denseqcd "$@" ${left:+--walltime "$left"} || launcher_status=$?
    status=$(<"$report")
    rm -f "$report"
    status=${status:-$((launcher_status ? launcher_status : 1))}

    if ((status == 0)); then
        echo "finished"
    elif [[ $cancelled ]]; then
        echo "cancelled: submit the script again to go on" >&2
        return "$status"
    elif ((status == 75)); then
        echo "stopped early: submitting the next job"
        "${system}_submit"
    else
        echo "failed with the status $status: no further job is submitted" >&2
        return "$status"
    fi
}
