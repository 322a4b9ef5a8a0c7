#!/bin/bash
# A fit on one node, which trains its neural network on one GPU:  sbatch gpu.sbatch
# Near the time limit the job requeues itself, and the fit resumes from MODEL.checkpoint.
# Many sites also need a line that names their GPU partition, such as --partition=gpu.
#SBATCH --job-name=bigemu-gpu
#SBATCH --nodes=1
#SBATCH --ntasks=1
#SBATCH --gres=gpu:1
#SBATCH --cpus-per-task=16
#SBATCH --mem=64G
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append

VENV=/shared/venv        # with the extra for GPUs: pip install "bigemu[gpu]"
DATA=/shared/runs.zarr
MODEL=/shared/model.zarr # on shared storage, since a requeued job may start on another node
OPTIONS=()               # for the fit, such as (--inputs "mach,altitude" --outputs thrust)
MAX_RESTARTS=10

set -u
export PATH=$VENV/bin:$PATH
restarts=${SLURM_RESTART_COUNT:-0}

# Slurm shows the job only its own GPU, so "cuda" names that one. No cluster is started: the passes
# over the data run on this process's threads.
# In the background, because bash runs no trap until a foreground command has ended.
bigemu fit "$DATA" -o "$MODEL" --device cuda --effort 16 ${OPTIONS[@]+"${OPTIONS[@]}"} &
fit=$!

# SIGTERM is not trapped: Slurm itself requeues a pre-empted job, and scancel should be final.
out_of_time=false
trap 'out_of_time=true; kill "$fit"' USR1
wait "$fit"
status=$?
if $out_of_time; then
    wait "$fit" # the signal cut the first wait short
    status=$?
    if ((status != 0 && restarts < MAX_RESTARTS)); then
        echo "Out of time: requeueing job $SLURM_JOB_ID." >&2
        scontrol requeue "$SLURM_JOB_ID"
    fi
fi
exit "$status"
