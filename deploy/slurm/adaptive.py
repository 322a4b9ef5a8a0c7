"""`bigemu fit`, with the same arguments, on Slurm jobs that come and go. See adaptive.sbatch."""

import signal
import sys

from distributed import Client

import bigemu.cli

QUEUE = None  # a partition; None is the default one
ACCOUNT = None
INTERFACE = "ib0"  # the network between the nodes: see `ip link` on one
CORES = 16  # of each job
MEMORY = "32GB"
MAX_JOBS = 20
WALLTIME = "01:00:00"
# A worker hands over its results and retires after LIFETIME, give or take STAGGER, so that not
# all go at once. Keep the sum of the two under WALLTIME.
LIFETIME = "55m"
STAGGER = "4m"


def main() -> int:
    from dask_jobqueue import SLURMCluster

    # That import makes Ctrl-C exit with status 0, which would pass for a finished fit.
    signal.signal(signal.SIGINT, signal.default_int_handler)

    with (
        SLURMCluster(
            queue=QUEUE,
            account=ACCOUNT,
            interface=INTERFACE,
            cores=CORES,
            processes=1,
            memory=MEMORY,
            walltime=WALLTIME,
            job_name="bigemu-worker",
            job_extra_directives=["--no-requeue"],  # the cluster replaces a lost job itself
            log_directory="worker-logs",
            worker_extra_args=["--lifetime", LIFETIME, "--lifetime-stagger", STAGGER],
            scheduler_options={"dashboard_address": "127.0.0.1:8787"},
        ) as cluster,
        Client(cluster),
    ):
        # Workers idle while the client tunes or solves. Each keeps its place for five minutes
        # (60 looks), and one always does, rather than go back to the queue before every pass.
        cluster.adapt(minimum_jobs=1, maximum_jobs=MAX_JOBS, interval="5s", wait_count=60)
        return bigemu.cli.main(["fit", *sys.argv[1:]])


if __name__ == "__main__":
    sys.exit(main())
