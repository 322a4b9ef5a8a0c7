#!/bin/bash
# A fit whose workers are jobs of their own. Beside adaptive.py:  sbatch adaptive.sbatch
# This job holds the scheduler and the client, which tunes and solves on these cores.
# Near the time limit it requeues itself, and the fit resumes from MODEL.checkpoint.
#SBATCH --job-name=bigemu-fit
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=8
#SBATCH --mem=24G
#SBATCH --time=12:00:00
#SBATCH --signal=B:USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append

VENV=/shared/venv        # with the jobqueue extra; every node must see these three paths
DATA=/shared/runs.zarr
MODEL=/shared/model.zarr
OPTIONS=()               # for the fit, such as (--inputs "mach,altitude" --outputs thrust)
MAX_RESTARTS=10

set -u
export PATH=$VENV/bin:$PATH
export DASK_BIGEMU__WORKER_TIMEOUT=4h # how long the workers may all be in the queue

# In the background, because bash runs no trap until a foreground command has ended.
python adaptive.py "$DATA" -o "$MODEL" ${OPTIONS[@]+"${OPTIONS[@]}"} &
fit=$!

# SIGTERM is not trapped: Slurm itself requeues a pre-empted job, and scancel should be final.
out_of_time=false
trap 'out_of_time=true; kill "$fit"' USR1
wait "$fit"
status=$?
if $out_of_time; then
    wait "$fit" # the signal cut the first wait short
    status=$?
    if ((status != 0 && ${SLURM_RESTART_COUNT:-0} < MAX_RESTARTS)); then
        echo "Out of time: requeueing job $SLURM_JOB_ID." >&2
        scontrol requeue "$SLURM_JOB_ID"
    fi
fi
exit "$status"
