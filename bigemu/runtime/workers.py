"""List a cluster's workers, wait for them, and check that they can run bigemu."""

import sys
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple
from weakref import WeakSet

import dask
from dask.utils import parse_timedelta

import bigemu
from bigemu.errors import InputError, RunError, warn
from bigemu.runtime.tasks import version_error

PATIENCE_SETTING = "bigemu.worker-timeout"
# How long to wait for a worker when nothing suggests that one will ever come.
FIRST_PATIENCE = "60s"
# How long to wait if there were workers before or some were requested, as they may be in a batch
# queue.
QUEUE_PATIENCE = "30 minutes"
# The wait before a warning that there are no workers. A longer one warns less often of an ordinary
# start, and explains a real wait later.
_QUIET_SECONDS = 5.0
# How long workers have to report their version. A longer time hears from a busier worker, and waits
# longer on a dying one.
_PROBE_SECONDS = 15.0
_had_workers: WeakSet = WeakSet()


class Worker(NamedTuple):
    """The address and the resources of one running Dask worker."""

    address: str
    threads: int
    memory: int  # bytes; 0 if it has no limit
    host: str = ""


def active_client() -> Any:
    """Return the `Client` that Dask would compute on, or None."""
    if "distributed" not in sys.modules and not dask.config.get("scheduler", None):
        return None
    from distributed import Client

    if is_in_a_task():
        return None  # a task that waited for other tasks could block the whole cluster
    try:
        client = getattr(dask.base.get_scheduler(), "__self__", None)
    except RuntimeError:  # Dask is still set to use a client, which has gone
        raise lost_scheduler() from None
    return client if isinstance(client, Client) else None


def is_in_a_task() -> bool:
    """Return whether this thread is running a task on a cluster's worker."""
    if "distributed" in sys.modules:
        from distributed import get_worker

        with suppress(ValueError):
            get_worker()
            return True
    return False


class Roster:
    """The running workers of one client's cluster."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self._checked: set[str] = set()
        self._empty_since: float | None = None
        self._warned = False

    def wait(self) -> list[Worker]:
        """Wait until at least one worker is running, and return the workers."""
        demand = None
        while not (workers := self.look()):
            if demand is None:  # an adaptive cluster starts workers only when it has tasks
                demand = self._client.submit(int, pure=False)
            time.sleep(0.1)
        return workers

    def look(self) -> list[Worker]:
        """Return the workers that are running now.

        Raises if one lacks this version of bigemu, or if there has been none for too long.
        """
        if self._client.status == "closed":
            raise lost_scheduler()
        try:
            listed = self._client.scheduler_info(n_workers=-1).get("workers", {})
        except OSError:
            raise lost_scheduler() from None
        workers = [
            Worker(address, info["nthreads"], info["memory_limit"] or 0, info["host"])
            for address, info in sorted(listed.items())
            if info.get("status", "running") == "running"
        ]
        if workers:
            _had_workers.add(self._client)
            self._empty_since = None
            self._warned = False
            self._check([w.address for w in workers if w.address not in self._checked])
        else:
            self._keep_waiting(paused=any(i.get("status") == "paused" for i in listed.values()))
        return workers

    def _keep_waiting(self, paused: bool) -> None:
        self._empty_since = self._empty_since or time.monotonic()
        waited = time.monotonic() - self._empty_since
        patience = self._patience()
        state = "only workers paused for lack of memory" if paused else "no workers"
        if waited >= patience:
            remedy = "Give them more memory" if paused else "Start some with `dask worker`"
            raise RunError(
                f"The cluster has had {state} for {patience:g} seconds. {remedy}, or wait longer "
                f"by setting {PATIENCE_SETTING} in Dask (DASK_BIGEMU__WORKER_TIMEOUT=2h)."
            )
        if waited > _QUIET_SECONDS and not self._warned:
            self._warned = True
            warn(f"The cluster has {state}. Waiting for up to {patience:g} seconds.")

    def _patience(self) -> float:
        expected = self._client in _had_workers or getattr(self._client.cluster, "plan", None)
        setting = dask.config.get(PATIENCE_SETTING, QUEUE_PATIENCE if expected else FIRST_PATIENCE)
        try:
            return float(parse_timedelta(setting))
        except (KeyError, IndexError, TypeError, ValueError):
            raise InputError(
                f"{PATIENCE_SETTING} must be a time such as 90s or 2h, not {setting!r}."
            ) from None

    def _check(self, addresses: list[str]) -> None:
        """Raise if these workers, or the scheduler, lack this version of bigemu."""
        client = self._client
        first = not self._checked

        async def ask() -> dict[str, Any]:
            replies = await client.run(_version_probe(), workers=addresses, on_error="ignore")
            found = {f"The worker at {address}": reply for address, reply in replies.items()}
            if first:  # the scheduler needs bigemu too, as it unpickles every graph
                found["The scheduler"] = await client.run_on_scheduler(_version_probe())
            return found

        if addresses:
            # A worker that does not answer is dying, or will say so when it is given a task.
            with suppress(OSError):
                for who, version in client.sync(ask, callback_timeout=_PROBE_SECONDS).items():
                    if version != bigemu.__version__:
                        raise version_error(who, version, bigemu.__version__)
            self._checked.update(addresses)


def lost_scheduler() -> RunError:
    return RunError(
        "The connection to the Dask scheduler was lost. Start it again and repeat the command; "
        "a fit with a checkpoint resumes."
    )


def _version_probe() -> Callable[[], str | None]:
    def bigemu_version() -> str | None:  # nested, so that it is pickled by value
        try:
            import bigemu
        except ImportError:
            return None
        return getattr(bigemu, "__version__", None)

    return bigemu_version
