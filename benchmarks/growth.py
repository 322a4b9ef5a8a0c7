"""What more rows buy, and more effort. FOLDER keeps the runs, about 2 GB of them.

`rows` makes default fits of ever more rows. `effort` fits one set of atmosphere's on a local
cluster, then gives the MLP of networks.py the same CPU seconds.
"""

import argparse
import time
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import nullcontext
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import psutil
import public_simulators
import rivals
import zarr
from distributed import get_task_stream
from harness import CHUNK_ROWS, coverage, in_fresh_process, row, start_table

import bigemu
from bigemu.runtime.cluster import connect
from bigemu.simulators import MULTISCALE

NAMES = ("atmosphere", "lens", "multiscale")
PERIODS = {"atmosphere": {0: 365, 1: 24, 2: 360}}  # the day, the hour and the longitude


def run(name, rows, seed):
    simulate = MULTISCALE.run if name == "multiscale" else partial(public_simulators.run, name)
    X, y = simulate(rows, seed)
    return X, y.reshape(rows, -1)


def store_of(folder, name, rows):
    """Written once, a chunk at a time. A smaller store's full chunks begin a larger one."""
    path = folder / name / f"{rows}.zarr"
    if not path.exists():
        counts = [min(CHUNK_ROWS, rows - start) for start in range(0, rows, CHUNK_ROWS)]
        group = zarr.open_group(unfinished := path.with_suffix(".partial"), mode="w")
        with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
            for chunk in pool.map(partial(run, name), counts, range(2, 2 + len(counts))):
                for key, values in zip("Xy", chunk, strict=True):
                    if key in group:
                        group[key].append(values)
                    else:
                        group.create_array(key, data=values, chunks=values.shape)
        unfinished.rename(path)
    return str(path)


def errors_of(predicted, truth):
    errors = (predicted - truth) / truth.std(axis=0)
    return float(np.sqrt(np.square(errors).mean())), float(np.median(np.abs(errors)))


def estimated_seconds(tasks, wall, workers):
    """Time in which no task ran stays. A stage's tasks go, longest first, to the idlest worker."""
    stages, spans = defaultdict(list), []
    for task in tasks:
        own = [(s["start"], s["stop"]) for s in task["startstops"]]
        stage = key if isinstance(key := task["key"], str) else key[:-1]  # less its index
        if "-train-" in str(stage):  # a batch of zones grows with the cluster
            stage = "zones"
        stages[stage].append(sum(stop - start for start, stop in own))
        spans += own
    seconds, reached = wall, 0.0
    for start, stop in sorted(spans):
        seconds -= max(0.0, stop - max(start, reached))
        reached = max(reached, stop)
    for durations in stages.values():
        loads = np.zeros(workers)
        for duration in sorted(durations, reverse=True):
            loads[loads.argmin()] += duration
        seconds += loads.max()
    return round(seconds)


def emulator(store, name, workers, arguments):
    """The client's CPU seconds include the scheduler's."""

    def on_workers():
        return sum(sum(child.cpu_times()[:2]) for child in psutil.Process().children(True))

    with connect(workers=workers) as client, get_task_stream() if client else nullcontext() as log:
        started = np.array([time.perf_counter(), time.process_time(), on_workers()])
        emu = bigemu.Emulator(**arguments).fit(store)
        seconds = [time.perf_counter(), time.process_time(), on_workers()] - started
    X, y = run(name, 50_000, 1)
    figures = (*errors_of(emu.predict(X), y), f"{coverage(emu.predict_interval(X), y):.1%}")
    estimates = [estimated_seconds(log.data if log else [], seconds[0], n) for n in (2, 8, 64)]
    return (*figures, emu._fit.decisions.limit), seconds, estimates


def network(store, name, seconds, width):
    X, y = (zarr.open_group(store, mode="r")[key][:] for key in "Xy")
    (shift, scale), (level, spread) = ((v.mean(axis=0), v.std(axis=0)) for v in (X, y))
    predict, _ = rivals.mlp((X - shift) / scale, (y - level) / spread, seconds, width)
    X, y = run(name, 50_000, 1)
    return errors_of(predict((X - shift) / scale) * spread + level, y)


def by_rows(args):
    start_table("simulator", "rows", "error", "median", "95% covers", "limit", "seconds", "peak MB")
    for name in args.names:
        periods = PERIODS.get(name) if args.periodic else None
        arguments = {"trend": args.trend, "periodic": periods, "random_state": args.seed}
        for rows in args.rows:
            store = store_of(args.folder, name, rows)
            (figures, seconds, _), peak = in_fresh_process(emulator, store, name, None, arguments)
            row(name, f"{rows:,}", *figures, round(seconds[0]), round(peak))


def by_effort(args):
    name, spent = args.names[0], []
    store = store_of(args.folder, name, args.rows[-1])
    costs = ("seconds", "CPU seconds", "on the workers", "client's peak MB")
    start_table(
        "effort", "error", "median", "95% covers", "limit", *costs, "estimates for 2, 8, 64"
    )
    for effort in args.efforts:
        found, peak = in_fresh_process(
            emulator, store, name, args.workers or None, {"effort": effort}
        )
        figures, (wall, here, there), estimates = found
        spent.append(here + there)
        share = f"{there / spent[-1]:.0%}"
        row(effort, *figures, round(wall), round(spent[-1]), share, round(peak), estimates)
    start_table("MLP's CPU seconds", "width", "error", "median")
    jobs = [(seconds, width) for seconds in spent[::-1] for width in args.widths]
    with ThreadPoolExecutor(2) as pool:  # each takes one core
        found = pool.map(lambda job: in_fresh_process(network, store, name, *job)[0], jobs)
        for (seconds, width), errors in zip(jobs, found, strict=True):
            row(round(seconds), width, *errors)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("vary", choices=("rows", "effort"))
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("--names", nargs="+", choices=NAMES, default=NAMES)
    parser.add_argument("--rows", nargs="+", type=int, default=(10**5, 10**6, 10**7))
    parser.add_argument("--efforts", nargs="+", type=float, default=(1, 4, 16))
    parser.add_argument("--workers", type=int, default=2, help="for `effort`; 0 for threads")
    parser.add_argument("--widths", nargs="*", type=int, default=(128, 256), help="of the MLP")
    parser.add_argument("--trend", default="auto", help="for `rows`; constant for kernels alone")
    parser.add_argument("--periodic", action="store_true", help="for `rows`: name the angles")
    parser.add_argument("--seed", type=int, default=0, help="for `rows`: the fits' random_state")
    args = parser.parse_args()
    (by_rows if args.vary == "rows" else by_effort)(args)


if __name__ == "__main__":
    main()
