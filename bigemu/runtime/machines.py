"""Place a job that uses all the threads of one machine on a cluster's worker."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from functools import partial
from typing import Any, NamedTuple, TypeVar

from dask.delayed import Delayed

from bigemu.runtime.schedulers import OnCluster
from bigemu.runtime.tasks import Places, Wave, build_map
from bigemu.runtime.threads import with_threads
from bigemu.runtime.workers import Roster, Worker

T = TypeVar("T")


class Needs(NamedTuple):
    """What a job needs of the worker that runs it."""

    memory: float = 0  # the least limit on its memory, in bytes
    # Says whether the machine that calls it has something more, such as a GPU. It must pickle.
    test: Callable[[], bool] | None = None


def workers_with(client: Any, needs: Needs) -> list[Worker]:
    """Wait for a worker, and return those that meet these needs."""
    workers = [w for w in Roster(client).wait() if not w.memory or w.memory >= needs.memory]
    if needs.test is None or not workers:
        return workers
    replies = client.run(needs.test, workers=[w.address for w in workers], on_error="ignore")
    return [worker for worker in workers if replies.get(worker.address)]


def on_a_worker(
    client: Any, name: str, job: Callable[[], T], needs: Needs, meanwhile: Callable[[], Any]
) -> list[T]:
    """Run the job on a worker that meets its needs, and call `meanwhile` until it ends.

    Returns a list of its one result, or an empty list if there is no such worker.
    """
    while workers := workers_with(client, needs):
        build = partial(_build, name, job, _machines_threads(workers))
        with closing(OnCluster(name, _run_if_chosen, client)) as cluster:
            (results,) = cluster.run(build, lambda _: meanwhile())
        if results:
            return results
    return []


def _machines_threads(workers: Sequence[Worker]) -> dict[str, int]:
    """Return, by each worker's address, the threads of all these workers on its machine."""
    by_host: Counter[str] = Counter()
    for worker in workers:
        by_host[worker.host] += worker.threads
    return {worker.address: by_host[worker.host] for worker in workers}


def _build(
    name: str, job: Callable[[], Any], threads: Mapping[str, int], constants: Delayed, _: Places
) -> Wave:
    """Build the job's one task, with a preference for the worker that can use the most threads."""
    return build_map(name, [(threads, job)], constants, [max(threads, key=threads.__getitem__)])


def _run_if_chosen(task: tuple[Mapping[str, int], Callable[[], T]]) -> list[T]:
    """Run the job, unless Dask has moved it to a worker that is not known to meet its needs."""
    from distributed import get_worker, secede

    threads, job = task
    address = get_worker().address
    if address not in threads:
        return []
    secede()  # or a pass that runs meanwhile would wait for this thread
    return [with_threads(threads[address], job)]
