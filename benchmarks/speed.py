"""The time of a fit from Zarr, as a multiple of the bare float64 products P.T @ P of its size.

8 inputs, 512 given centres, a well-conditioned Gaussian kernel, no patches. Every run is a fresh
process, contenders take turns, and imports and cluster start-up are outside the clock.
"""

import argparse
import sys
import tempfile
import time
from functools import partial

import dask
import dask.array as da
import numpy as np
import zarr
from dask.system import CPU_COUNT
from harness import in_fresh_process, normalised_error, row, start_table, stolen_seconds, write_runs
from threadpoolctl import threadpool_limits

R, P, LENGTH = 512, 8, 0.5
SMALL_ROWS = 1_000_000  # scikit-learn and plain Dask hold Φ whole: 41 GB at 10 million rows
CENTERS = np.random.default_rng(1).random((R, P))


def simulate(n, seed):
    rng = np.random.default_rng(seed)
    X = rng.random((n, P))
    return X, np.sin(3 * X).sum(axis=1) + X[:, 0] * X[:, 1] + 0.1 * rng.standard_normal(n)


def features(X):
    squared = (X**2).sum(axis=1)[:, None] - 2 * X @ CENTERS.T + (CENTERS**2).sum(axis=1)
    return np.exp(squared * (-0.5 / LENGTH**2))


def bare(store):
    """One BLAS thread on each core, on blocks that stay in cache: the fastest way to do them."""
    block = np.random.default_rng(0).random((8192, R))
    count = round(zarr.open_group(store, mode="r")["y"].shape[0] / len(block) / CPU_COUNT)

    def lane():
        for _ in range(count):
            block.T @ block

    started = time.perf_counter()
    with threadpool_limits(1):
        dask.compute(*(dask.delayed(lane)() for _ in range(CPU_COUNT)))
    return time.perf_counter() - started, None


def plain_dask(store):
    started = time.perf_counter()
    X, y = (da.from_zarr(store, name).rechunk({0: 50_000}) for name in ("X", "y"))
    Phi = X.map_blocks(features, chunks=(X.chunks[0], R), dtype=float)
    with threadpool_limits(1):
        weights = np.linalg.solve(*dask.compute(Phi.T @ Phi, Phi.T @ y))
    return time.perf_counter() - started, error_of(lambda X: features(X) @ weights)


def nystroem(store):
    from sklearn.kernel_approximation import Nystroem
    from sklearn.linear_model import Ridge

    started, group = time.perf_counter(), zarr.open_group(store, mode="r")
    transform = Nystroem(gamma=0.5 / LENGTH**2, n_components=R).fit(CENTERS).transform
    ridge = Ridge(1e-6, copy_X=False).fit(transform(group["X"][:]), group["y"][:])
    return time.perf_counter() - started, error_of(lambda X: ridge.predict(transform(X)))


def emulator(store, precision, kernel="gaussian", workers=None):
    import bigemu.training.stages
    from bigemu.runtime.cluster import connect

    emu = bigemu.Emulator(
        centers=CENTERS, kernel=kernel, length_scale=LENGTH, refine=False, precision=precision
    )
    with connect(workers=workers) as client:
        if client:
            client.run(exec, "import bigemu.training.stages")
        started = time.perf_counter()
        emu.fit(store)
        return time.perf_counter() - started, error_of(emu.predict)


def error_of(predict):
    X, y = simulate(50_000, 2)
    return float(normalised_error(predict(X), y, y))


CONTENDERS = {  # name: (function, whether it runs on the small store)
    "bare": (bare, False),
    "float64": (partial(emulator, precision="float64"), False),
    "float64-small": (partial(emulator, precision="float64"), True),
    "exact": (partial(emulator, precision="exact"), False),
    "auto": (partial(emulator, precision="auto"), False),
    "matern52": (partial(emulator, precision="float64", kernel="matern52"), False),
    "cluster": (partial(emulator, precision="float64", workers=CPU_COUNT), False),
    "plain-dask-small": (plain_dask, True),
    "nystroem-small": (nystroem, True),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--only", nargs="+", choices=CONTENDERS, default=CONTENDERS)
    args = parser.parse_args()
    runs = {name: [] for name in ("bare", *args.only)}
    sizes = {False: args.rows, True: min(args.rows, SMALL_ROWS)}
    with tempfile.TemporaryDirectory() as folder:
        stores = {k: write_runs(f"{folder}/{k}.zarr", simulate, n) for k, n in sizes.items()}
        for _ in range(args.repeats):
            for name, found in runs.items():
                function, small = CONTENDERS[name]
                before, started = stolen_seconds(), time.perf_counter()
                result = in_fresh_process(function, stores[small])
                stolen = (stolen_seconds() - before) / (time.perf_counter() - started)
                found.append((*result, stolen))
                print(f"{name}: {result[0][0]:.1f} s, {stolen:.0%} stolen", file=sys.stderr)
    seconds = {name: [run[0][0] for run in found] for name, found in runs.items()}
    others = ("peak MB", "normalised error", "most stolen by the host")
    start_table("", "rows", "median s", "range", "× bare, per row", *others)
    for name, found in runs.items():
        rows, median = sizes[CONTENDERS[name][1]], float(np.median(seconds[name]))
        ratio = median / rows / (np.median(seconds["bare"]) / args.rows)
        span = f"{min(seconds[name]):.1f}–{max(seconds[name]):.1f}"
        peak = round(max(run[1] for run in found))
        stolen = f"{max(run[2] for run in found):.0%}"
        row(name, f"{rows:,}", median, span, ratio, peak, found[0][0][1] or "", stolen)


if __name__ == "__main__":
    main()
