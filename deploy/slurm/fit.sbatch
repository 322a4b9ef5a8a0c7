#!/bin/bash
# A fit in one allocation, with a worker on each node:  sbatch fit.sbatch
# Near the time limit the job requeues itself, and the fit resumes from MODEL.checkpoint.
#SBATCH --job-name=bigemu-fit
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=16
#SBATCH --mem=48G
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append

VENV=/shared/venv        # every node must see these three paths
DATA=/shared/runs.zarr
MODEL=/shared/model.zarr
OPTIONS=()               # for the fit, such as (--inputs "mach,altitude" --outputs thrust)
INTERFACE=ib0            # the network between the nodes: see `ip link` on one
WORKER_MEMORY=24GB       # less than --mem: the first node also runs the scheduler and the client
MAX_RESTARTS=10

set -u
export PATH=$VENV/bin:$PATH
restarts=${SLURM_RESTART_COUNT:-0}
# A name for each attempt, so that nothing reads the address of a dead scheduler.
scheduler_file=$PWD/scheduler-$SLURM_JOB_ID-$restarts.json
trap 'jobs -p | xargs -r kill 2>/dev/null; rm -f "$scheduler_file"' EXIT

dask scheduler --scheduler-file "$scheduler_file" --interface "$INTERFACE" --port 0 \
    --dashboard-address 127.0.0.1:8787 &
# srun does not inherit --cpus-per-task in every release of Slurm.
srun --cpus-per-task "$SLURM_CPUS_PER_TASK" \
    dask worker --scheduler-file "$scheduler_file" --interface "$INTERFACE" \
    --nthreads "$SLURM_CPUS_PER_TASK" --memory-limit "$WORKER_MEMORY" --death-timeout 120 \
    --no-dashboard --dashboard-address 127.0.0.1:0 &

# In the background, because bash runs no trap until a foreground command has ended.
bigemu fit "$DATA" -o "$MODEL" --scheduler "$scheduler_file" ${OPTIONS[@]+"${OPTIONS[@]}"} &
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
