"""Choose where a command computes: a remote cluster, a local one, or this machine's threads."""

import json
import logging
import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib.util import find_spec
from typing import Any

import dask
from dask.utils import parse_bytes, parse_timedelta

from bigemu.data.locations import redact
from bigemu.errors import InputError, RunError
from bigemu.runtime import progress, ram
from bigemu.runtime.stops import undisturbed
from bigemu.runtime.threads import local_threads

LOOPBACK = "127.0.0.1"
SMALLEST_WORKER = 300e6  # bytes: about what the libraries take before any work
# How long to wait for a client to close. A longer wait lets a slow scheduler finish, and delays the
# exit if the scheduler is dead.
_CLOSE_SECONDS = 3
# Dask sets glibc to return every freed array to the system at once, and the page faults of the next
# array can cost more than the arithmetic on it. With these settings a worker keeps up to 128 MB for
# reuse.
_ENVIRONMENT = "distributed.nanny.pre-spawn-environ"
_MALLOC = {"MALLOC_TRIM_THRESHOLD_": 2**27, "MALLOC_MMAP_THRESHOLD_": 2**25}
# A local scheduler shares its cores with the workers, so Dask monitors and profiles itself less
# often than by default.
_WATCHES = {
    "distributed.admin.tick.interval": "250ms",
    "distributed.admin.system-monitor.interval": "2s",
    "distributed.worker.profile.interval": "100ms",
}
# Local workers ignore Ctrl-C: a terminal sends it to them too, but it is for this process to stop
# them. They also do not log a heartbeat that is cut off as the cluster closes, which is no error.
_PRELOAD = """
import logging, signal
signal.signal(signal.SIGINT, signal.SIG_IGN)
logging.getLogger("distributed.worker").addFilter(
    lambda record: "communicate with scheduler during heartbeat" not in str(record.msg)
)
"""


@contextmanager
def connect(
    scheduler: str | os.PathLike | None = None,
    workers: int | None = None,
    memory_limit: str | int | None = None,
) -> Iterator[Any]:
    """Start or join a cluster and yield its `Client`, or yield None to compute on threads.

    `scheduler` is an address or a scheduler file. `workers` and `memory_limit`, which is for each
    worker, ask for a local cluster. With none of them, DASK_SCHEDULER_ADDRESS is used if set.
    """
    local = workers is not None or memory_limit is not None
    if scheduler is not None and local:
        raise InputError(
            "--scheduler joins a cluster that exists, while --workers and --memory-limit start "
            "one here. Give one or the other."
        )
    if scheduler is None and not local:
        scheduler = os.environ.get("DASK_SCHEDULER_ADDRESS") or dask.config.get(
            "scheduler-address", None
        )
    with ExitStack() as stack:
        callbacks = logging.getLogger("tornado.application")
        callbacks.addFilter(_is_worth_logging)
        stack.callback(callbacks.removeFilter, _is_worth_logging)
        if local:
            # Dask cannot close a cluster that is half started.
            yield undisturbed(lambda: stack.enter_context(_local_client(workers, memory_limit)))
        elif scheduler is not None:
            # A client whose scheduler has died may never put this setting back.
            stack.enter_context(dask.config.set(scheduler=dask.config.get("scheduler", None)))
            yield stack.enter_context(_remote_client(os.fspath(scheduler)))
        else:
            yield None


def _is_worth_logging(record: logging.LogRecord) -> bool:
    """Hide the error that Dask logs when Ctrl-C cancels a call that has not yet begun."""
    error = record.exc_info[1] if record.exc_info else None
    return not (isinstance(error, NameError) and error.name == "future")


@contextmanager
def _local_client(workers: int | None, memory_limit: str | int | None) -> Iterator[Any]:
    if workers is not None and workers < 1:
        raise InputError(f"--workers must be 1 or more, not {workers}.")
    limit = None if memory_limit is None else _parse_memory(memory_limit)
    from distributed import Client, LocalCluster

    workers = workers or local_threads()
    has_dashboard = find_spec("bokeh") is not None
    with (
        dask.config.set({f"{_ENVIRONMENT}.{name}": size for name, size in _MALLOC.items()}),
        dask.config.set(_WATCHES),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            memory_limit=ram.memory_limit() // workers if limit is None else limit,
            host=LOOPBACK,
            dashboard_address=f"{LOOPBACK}:0",
            scheduler_kwargs={"dashboard": has_dashboard},
            preload=[_PRELOAD],
            silence_logs=logging.ERROR,
        ) as cluster,
        Client(cluster) as client,
    ):
        dashboard = f"; dashboard at {cluster.dashboard_link}" if has_dashboard else ""
        progress.say(f"Started a local cluster of {workers}{dashboard}")
        yield client


def _parse_memory(limit: str | int) -> int:
    with suppress(ValueError):
        if (size := parse_bytes(limit)) >= SMALLEST_WORKER:
            return size
    raise InputError(
        f"--memory-limit must be a size for each worker, of {SMALLEST_WORKER / 1e6:.0f}MB or more, "
        f"not {limit!r}. Try 2GB."
    )


@contextmanager
def _remote_client(scheduler: str) -> Iterator[Any]:
    from distributed import Client

    timeout = parse_timedelta(dask.config.get("distributed.comm.timeouts.connect"))
    is_file = ":" not in scheduler or os.path.exists(scheduler)
    address = _address_in(scheduler, timeout) if is_file else scheduler
    # The client is created before it connects, so that it can be closed if connecting fails. Left
    # to the garbage collector, it would stay Dask's default, and could deadlock with the next
    # client's start.
    client = Client.__new__(Client)
    try:
        _join(client, address, timeout)
        progress.say(f"Connected to the scheduler at {address}")
        yield client
    finally:
        with suppress(OSError, AttributeError):  # the scheduler may be gone, or it never started
            client.close(timeout=_CLOSE_SECONDS)


def _join(client: Any, address: str, timeout: float) -> None:
    """Connect an uninitialised `client` to the scheduler, and explain any failure."""
    from distributed.comm import get_address_host

    try:
        get_address_host(address)  # refuses a malformed one at once
        client.__init__(address, timeout=timeout)
    except (OSError, RuntimeError) as error:
        raise RunError(
            f"Could not reach a Dask scheduler at {redact(address)} ({redact(str(error))}). "
            "Check the address, that the scheduler is running, and any TLS settings."
        ) from None
    except (TypeError, ValueError) as error:
        raise InputError(
            f"Cannot use {redact(address)!r} as a scheduler's address ({redact(str(error))}). "
            "Give tcp://HOST:PORT, tls://HOST:PORT with Dask's TLS settings, or a scheduler file."
        ) from None


def _address_in(path: str, timeout: float) -> str:
    """Read the address from a scheduler file, waiting up to `timeout` seconds for it.

    A scheduler that was started together with this job may not have written its file yet.
    """
    deadline = time.monotonic() + timeout
    while True:
        try:
            with open(path, "rb") as file:
                return str(json.load(file)["address"])
        except (OSError, KeyError, TypeError, ValueError) as error:
            if time.monotonic() > deadline:
                raise RunError(
                    f"Found no scheduler's address in the file {path} within {timeout:g} seconds "
                    f"({error}). Give the path that `dask scheduler --scheduler-file` was given, "
                    "or an address such as tcp://HOST:8786."
                ) from None
        time.sleep(0.1)
