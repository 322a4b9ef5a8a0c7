"""Refuse a fit that needs too much memory before it reads a row, and suggest a smaller one."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from bigemu import text
from bigemu.data.dataset import Dataset
from bigemu.errors import InputError, warn
from bigemu.maths.settings import Settings
from bigemu.runtime import ram
from bigemu.runtime.threads import local_threads
from bigemu.runtime.workers import Roster, active_client
from bigemu.training.plan import Plan
from bigemu.training.sizing.footprint import Footprint

# An estimate may be this many times the true need. So a fit is refused only if it exceeds the
# available memory by more than this factor, and otherwise gets a warning.
_DOUBT = 1.5
# By default, a Dask worker stops taking tasks at this share of its memory limit.
_PAUSE = 0.8


class Machines(NamedTuple):
    """The workers, threads and memory (in bytes) that are available to a fit."""

    workers: int  # 0 when the passes run on this process's threads
    threads: int  # in all
    worker_threads: int  # of the worker with the least memory per thread
    worker_memory: int
    client_memory: int


def check_memory(data: Dataset, settings: Settings) -> None:
    """Refuse a fit that the active workers or this machine cannot hold; warn if it is close."""
    footprint = Footprint.of(data, settings)
    machines = find_machines()
    on_worker, on_client = _shares(footprint, machines)
    if not _is_tight(on_worker, on_client):
        return
    worker, client = map(text.size, memory_needs(footprint, machines))
    if on_worker / _PAUSE > on_client:
        problem = f"{worker} on each worker, and one has {text.size(machines.worker_memory)}"
        problem += f" (Dask pauses it at {_PAUSE:.0%} of that)"
        remedy = "Give the workers more memory (--memory-limit)"
        if machines.worker_threads > 1:
            remedy += " or fewer threads"
    else:
        problem = f"{client} on this machine, which has {text.size(machines.client_memory)}"
        remedy = "Run it where there is more"
        if local_threads() > 1:
            remedy += ", or on fewer threads (DASK_NUM_WORKERS)"
    fitting = (
        setting
        for setting, smaller in _smaller(footprint.plan)
        if not _is_tight(*_shares(Footprint.of(data, smaller), machines))
    )
    if setting := next(fitting, None):
        remedy += f", or set {setting}"
    if max(on_worker, on_client) > _DOUBT:
        raise InputError(f"This fit needs about {problem}. {remedy}.")
    warn(f"This fit may run out of memory: it needs up to {problem}. {remedy}.")


def _is_tight(on_worker: float, on_client: float) -> bool:
    return on_worker > _PAUSE or on_client > 1


def find_machines() -> Machines:
    limit = ram.memory_limit()
    if (client := active_client()) is None:
        return Machines(0, local_threads(), 1, limit, limit)
    workers = Roster(client).wait()
    poorest = min(workers, key=lambda w: (w.memory or limit) / w.threads)
    threads = sum(w.threads for w in workers)
    memory = poorest.memory or limit
    return Machines(len(workers), threads, poorest.threads, memory, limit)


def memory_needs(footprint: Footprint, machines: Machines) -> tuple[int, int]:
    """Return the bytes that the fit needs on a worker and on the client."""
    client = footprint.client_bytes(local_threads(), runs_passes=not machines.workers)
    return footprint.worker_bytes(machines.worker_threads), client


def _shares(footprint: Footprint, machines: Machines) -> tuple[float, float]:
    """Return the shares of a worker's memory and of the client's that the fit needs."""
    worker, client = memory_needs(footprint, machines)
    on_worker = worker / machines.worker_memory if machines.workers else 0.0
    return on_worker, client / machines.client_memory


def _smaller(plan: Plan) -> Iterator[tuple[str, Settings]]:
    """Yield settings for ever smaller models, each after the words that would ask for it."""
    settings = plan.settings
    if settings.every_row:
        settings = replace(settings, n_centers=None)
        yield "n_centers='auto' (--n-centers auto)", settings
    megabytes = settings.budget // 2_000_000
    while megabytes >= 8 and megabytes * 1e6 > plan.network_bytes(settings.asked_centers):
        words = f"max_model_size='{megabytes}MB' (--max-model-size {megabytes}MB)"
        yield words, replace(settings, budget=megabytes * 10**6)
        megabytes //= 2
    for count in (plan.centers >> halvings for halvings in range(1, 8)):
        if count >= 32:
            fewer = replace(settings, n_centers=count, centers=None)
            yield f"n_centers={count} (--n-centers {count})", fewer
            words = f"n_centers={count} and refine=False (--n-centers {count} --no-refine)"
            yield words, replace(fewer, refine=False)
