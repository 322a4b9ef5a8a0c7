"""What the benchmarks share: stores of runs, jobs in fresh processes, and tables."""

import multiprocessing
import platform
import resource
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import version
from typing import TYPE_CHECKING, Any, TypeVar

import dask
import numpy as np
import psutil
import zarr
from dask.system import CPU_COUNT
from threadpoolctl import threadpool_info, threadpool_limits

if TYPE_CHECKING:
    from bigemu import Emulator

Result = TypeVar("Result")
CHUNK_ROWS = 250_000


def write_runs(path, run, rows, dtype="float64", compressors="auto"):
    """A Zarr store of `run(n, seed)`, written a chunk at a time."""
    group, p = zarr.open_group(path, mode="w"), run(1, 0)[0].shape[1]
    options = {"dtype": dtype, "compressors": compressors}
    X = group.create_array("X", shape=(rows, p), chunks=(CHUNK_ROWS, p), **options)
    y = group.create_array("y", shape=(rows,), chunks=(CHUNK_ROWS,), **options)

    def write(start):
        stop = min(start + CHUNK_ROWS, rows)
        X[start:stop], y[start:stop] = run(stop - start, (0, start))

    with threadpool_limits(1):
        dask.compute(*(dask.delayed(write)(start) for start in range(0, rows, CHUNK_ROWS)))
    return str(path)


def read_table(folder, name):
    """X and y of `folder/name/train.zarr`, then of `test.zarr`."""
    groups = [zarr.open_group(f"{folder}/{name}/{s}.zarr", mode="r") for s in ("train", "test")]
    return [group[array][:] for group in groups for array in ("X", "y")]


def in_fresh_process(function, *arguments):
    """The result, and the process's peak resident memory in MB."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, *arguments).result()


def _with_peak(function, *arguments):
    return function(*arguments), peak_megabytes()


def peak_megabytes():
    """Of this process. On Linux getrusage would count the parent's peak too."""
    try:
        with open("/proc/self/status") as status:
            return next(int(s.split()[1]) for s in status if s.startswith("VmHWM")) * 1024 / 1e6
    except FileNotFoundError:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6  # macOS, in bytes


def stolen_seconds():
    """For each core, since boot: the time that a virtual machine's host gave to others."""
    return getattr(psutil.cpu_times(), "steal", 0.0) / CPU_COUNT


def normalised_error(predicted, truth, training):
    return np.sqrt(np.mean((predicted - truth) ** 2, axis=0)) / np.std(training, axis=0)


def pooled_error(predicted: np.ndarray, truth: np.ndarray, training: np.ndarray) -> float:
    """Return the root mean square of the normalised errors of the outputs that vary."""
    varies = np.ptp(training, axis=0) > 0
    errors = normalised_error(predicted[:, varies], truth[:, varies], training[:, varies])
    return float(np.sqrt(np.square(errors).mean()))


def printed_error(emu: "Emulator") -> float:
    """Return the pooled held-out error that a model's own report gives."""
    return emu._members.summary()["normalised_error"]


def timed(function: Callable[..., Result], *arguments: Any) -> tuple[Result, float, float]:
    """Return the function's result, and the wall and CPU seconds that it took."""
    wall = time.perf_counter()
    cpu = time.process_time()
    result = function(*arguments)
    return result, time.perf_counter() - wall, time.process_time() - cpu


def coverage(bounds, truth):
    return float(np.mean((bounds[0] <= truth) & (truth <= bounds[1])))


def start_table(*columns):
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "dask", "zarr"))
    kernels = ", ".join({pool.get("architecture") or "" for pool in threadpool_info()} - {""})
    print(f"\n{CPU_COUNT} cores, Python {platform.python_version()}, {libraries}, BLAS {kernels}\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells):
    print(
        "|",
        " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells),
        "|",
        flush=True,
    )
