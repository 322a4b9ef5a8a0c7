"""What more rows buy, and more effort, and what a refit saves. FOLDER keeps the runs.

`rows` makes fits of ever more rows. `effort` fits one set of rows with ever more effort, and then
gives a rival the same CPU seconds: the MLP of networks.py, or on a wide simulator the stronger
network of expert.py. `refit` doubles the rows of a fitted model, and compares it with a fresh fit.
"""

import argparse
import shutil
import tempfile
import time
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import nullcontext
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import expert
import numpy as np
import psutil
import public_simulators
import wide_simulators
import zarr
from dask.system import CPU_COUNT
from distributed import get_task_stream
from harness import CHUNK_ROWS, coverage, in_fresh_process, peak_megabytes, row, start_table, timed

import bigemu
from bigemu.runtime.cluster import connect
from bigemu.runtime.threads import local_threads
from bigemu.simulators import MULTISCALE

NARROW, WIDE = ("atmosphere", "lens", "multiscale"), ("radiation", "windfarm")
PERIODS = {"atmosphere": {0: 365, 1: 24, 2: 360}}  # the day, the hour and the longitude
WIDE_CHUNK_ROWS = 10_000
TEST_SEED = 1  # the training rows' chunks have the seeds after it
FIGURES = ("error", "median", "95% covers", "limit")
RADIATION = wide_simulators.Radiation


def run(name, rows, seed):
    if name in WIDE:
        return wide_simulators.SIMULATORS[name].sample(rows, seed)
    simulate = MULTISCALE.run if name == "multiscale" else partial(public_simulators.run, name)
    X, y = simulate(rows, seed)
    return X, y.reshape(rows, -1)


def chunk_rows(name):
    return WIDE_CHUNK_ROWS if name in WIDE else CHUNK_ROWS


def chunk_file(folder, name, seed):
    """Return the file that has one chunk of runs, and simulate them if it is absent."""
    path = folder / name / f"chunk-{seed}.npz"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        X, y = run(name, chunk_rows(name) * (2 if seed == TEST_SEED else 1), seed)
        np.savez(unfinished := path.with_suffix(".partial.npz"), X=X, y=y)
        unfinished.rename(path)
    return path


def chunks_of(folder, name, rows):
    """Yield X and y of each chunk of the first `rows` training rows."""
    starts = range(0, rows, chunk_rows(name))
    seeds = range(TEST_SEED, TEST_SEED + 1 + len(starts))
    with ProcessPoolExecutor(local_threads(), mp_context=get_context("spawn")) as pool:
        _, *paths = pool.map(partial(chunk_file, folder, name), seeds)
    for start, path in zip(starts, paths, strict=True):
        with np.load(path) as chunk:
            yield chunk["X"][: rows - start], chunk["y"][: rows - start]


def fresh_runs(folder, name):
    with np.load(chunk_file(folder, name, TEST_SEED)) as chunk:
        return chunk["X"], chunk["y"]


def append(group, name, X, y):
    """Add runs to a store. Those of radiation are stored as named variables along levels."""
    arrays, dimensions = {"X": X, "y": y}, {}
    if name == "radiation":
        variables = RADIATION.inputs + RADIATION.outputs
        arrays = wide_simulators.by_name(np.hstack([X, y]), variables)
        dimensions = {v.name: ["row", *filter(None, [v.dimension])] for v in variables}
    for key, values in arrays.items():
        if key in group:
            group[key].append(values)
        else:
            options = {"fill_value": np.nan, "dimension_names": dimensions.get(key)}
            group.create_array(key, data=values, chunks=values.shape, **options)


def store_of(folder, name, rows):
    """Written once, a chunk at a time. A smaller store's rows begin a larger one."""
    path = folder / name / f"{rows}.zarr"
    if not path.exists():
        group = zarr.open_group(unfinished := path.with_suffix(".partial"), mode="w")
        for X, y in chunks_of(folder, name, rows):
            append(group, name, X, y)
        unfinished.rename(path)
    return str(path)


def opened(store, name):
    if name != "radiation":
        return store
    inputs, outputs = ([v.name for v in own] for own in (RADIATION.inputs, RADIATION.outputs))
    return bigemu.open_data(store, inputs=inputs, outputs=outputs, row_dims="row")


def judged(emu, folder, name):
    X, y = fresh_runs(folder, name)
    mean, *bounds = (v.reshape(y.shape) for v in (emu.predict(X), *emu.predict_interval(X)))
    return *errors_of(mean, y), f"{coverage(bounds, y):.1%}", emu._fit.decisions.limit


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


def emulator(args, name, rows, arguments):
    """The client's CPU seconds include the scheduler's."""

    def on_workers():
        return sum(sum(child.cpu_times()[:2]) for child in psutil.Process().children(True))

    store = store_of(args.folder, name, rows)
    emu = bigemu.Emulator(trend=args.trend, random_state=args.seed, device=args.device, **arguments)
    cluster = connect(workers=args.workers or None)
    with cluster as client, get_task_stream() if client else nullcontext() as log:
        started = np.array([time.perf_counter(), time.process_time(), on_workers()])
        emu.fit(opened(store, name), checkpoint=args.checkpoint)
        seconds = [time.perf_counter(), time.process_time(), on_workers()] - started
    peak = peak_megabytes()
    estimates = [estimated_seconds(log.data, seconds[0], n) for n in (8, 64)] if log else ""
    return judged(emu, args.folder, name), seconds, peak, estimates


def network(folder, name, rows, seconds, width):
    X, y = map(np.vstack, zip(*chunks_of(folder, name, rows), strict=True))
    predict, _ = (expert.soap_mlp if name in WIDE else expert.plain_mlp)(X, y, seconds, width)
    X, y = fresh_runs(folder, name)
    return errors_of(predict(X), y)


def by_rows(args):
    start_table("simulator", "rows", *FIGURES, "seconds", "CPU seconds", "peak MB")
    for name in args.names:
        arguments = {"periodic": PERIODS.get(name) if args.periodic else None}
        arguments["effort"] = args.efforts[0]
        for rows in args.rows:
            store_of(args.folder, name, rows)
            (figures, seconds, peak, _), _ = in_fresh_process(emulator, args, name, rows, arguments)
            row(name, f"{rows:,}", *figures, round(seconds[0]), round(seconds[1]), round(peak))


def by_effort(args):
    name, rows, spent = args.names[0], args.rows[-1], []
    store_of(args.folder, name, rows)
    costs = ("seconds", "CPU seconds", "on the workers", "client's peak MB")
    start_table("effort", *FIGURES, *costs, "estimates for 8 and 64 workers")
    for effort in args.efforts:
        found, _ = in_fresh_process(emulator, args, name, rows, {"effort": effort})
        figures, (wall, here, there), peak, estimates = found
        spent.append(here + there)
        share = f"{there / spent[-1]:.0%}"
        row(effort, *figures, round(wall), round(spent[-1]), share, round(peak), estimates)
    start_table("rival's CPU seconds", "width", "error", "median")
    jobs = [(seconds, width) for seconds in spent[::-1] for width in args.widths]
    rival = partial(in_fresh_process, network, args.folder, name, rows)
    with ThreadPoolExecutor(CPU_COUNT) as pool:  # each takes one core
        for (seconds, width), (errors, _) in zip(
            jobs, pool.map(lambda job: rival(*job), jobs), strict=True
        ):
            row(round(seconds), width, *errors)


def fit_and_save(args, name, store, model):
    emu = bigemu.Emulator(effort=args.efforts[0], random_state=args.seed, device=args.device)
    _, seconds, _ = timed(emu.fit, opened(store, name))
    emu.save(model)
    return *judged(emu, args.folder, name), round(seconds)


def refit(args, name, model):
    emu = bigemu.load(model).set_params(device=args.device)
    _, seconds, _ = timed(partial(emu.update, refit="always"))
    return *judged(emu, args.folder, name), round(seconds)


def by_refit(args):
    """Each fit has a process of its own, so each pays for its imports and its compilation."""
    start_table("simulator", "rows", "how", *FIGURES, "seconds")
    for name, rows in zip(args.names, args.rows, strict=False):
        with tempfile.TemporaryDirectory(dir=args.folder) as scratch:
            store, model, fresh = (f"{scratch}/{part}.zarr" for part in ("runs", "model", "fresh"))
            shutil.copytree(store_of(args.folder, name, rows // 2), store)
            figures, _ = in_fresh_process(fit_and_save, args, name, store, model)
            row(name, f"{rows // 2:,}", "fit", *figures)
            X, y = map(np.vstack, zip(*chunks_of(args.folder, name, rows), strict=True))
            append(zarr.open_group(store), name, X[rows // 2 :], y[rows // 2 :])
            row(name, f"{rows:,}", "refit", *in_fresh_process(refit, args, name, model)[0])
            figures, _ = in_fresh_process(fit_and_save, args, name, store, fresh)
            row(name, f"{rows:,}", "fresh fit", *figures)


def main():
    commands = {"rows": by_rows, "effort": by_effort, "refit": by_refit}
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("vary", choices=commands)
    add("folder", type=Path, metavar="FOLDER")
    add("--names", nargs="+", choices=NARROW + WIDE, default=NARROW)
    add(
        "--rows",
        nargs="+",
        type=int,
        default=(10**5, 10**6, 10**7),
        help="for `refit`: each name's, once doubled",
    )
    add("--efforts", nargs="+", type=float, default=(1, 4, 16), help="only `effort` takes them all")
    add("--workers", type=int, default=0, help="of a local cluster; 0 for threads")
    add("--widths", nargs="*", type=int, default=(128, 256), help="of the rival")
    add("--trend", default="auto", help="constant for kernels alone")
    add("--periodic", action="store_true", help="for `rows`: name the angles")
    add("--seed", type=int, default=0, help="the fits' random_state")
    add("--device", default="cpu")
    add("--checkpoint", help="a folder, from which a stopped fit resumes")
    args = parser.parse_args()
    commands[args.vary](args)


if __name__ == "__main__":
    main()
