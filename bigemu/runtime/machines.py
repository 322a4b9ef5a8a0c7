"""Place a job that uses all the threads of one machine on a cluster's worker."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

from dask.delayed import Delayed

from bigemu.runtime.tasks import Places, Wave, build_map
from bigemu.runtime.threads import with_threads
from bigemu.runtime.workers import Roster, Worker

T = TypeVar("T")
# Says whether the machine that calls it has what a job needs, such as a GPU. It must pickle.
Need = Callable[[], bool]


def workers_with(client: Any, need: Need | None) -> list[Worker]:
    """Wait for a worker, and return those that have what is needed."""
    workers = Roster(client).wait()
    if need is None:
        return workers
    replies = client.run(need, workers=[w.address for w in workers], on_error="ignore")
    return [worker for worker in workers if replies.get(worker.address)]


def build_on_machine(
    name: str,
    job: Callable[[], Any],
    candidates: Callable[[], Sequence[Worker]],
    constants: Delayed,
    _: Places,
) -> Wave:
    """Build the job's one task, for a worker of the machine that has the most threads.

    If that worker is lost, Dask gives the task to another.
    """
    workers = candidates()
    by_host: Counter[str] = Counter()
    for worker in workers:
        by_host[worker.host] += worker.threads
    threads = {worker.address: by_host[worker.host] for worker in workers}
    best = sorted(threads, key=threads.__getitem__, reverse=True)[:1]
    return build_map(name, [(threads, job)], constants, best)


def run_on_machine(task: tuple[Mapping[str, int], Callable[[], T]]) -> T:
    """Run a job on a worker, with as many threads as all the workers of its machine have."""
    from distributed import get_worker, secede

    threads, job = task
    worker = get_worker()
    secede()  # or a pass that runs meanwhile would wait for this thread
    return with_threads(threads.get(worker.address, worker.state.nthreads), job)
