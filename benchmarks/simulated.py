"""Default fits to the analytic simulators: error, coverage, size and time as the rows grow."""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
from harness import coverage, in_fresh_process, normalised_error, row, start_table, write_runs

import bigemu
from bigemu import simulators

PROBLEMS = [
    "multiscale:20000",
    "multiscale:200000",
    "multiscale:2000000",
    "borehole:200000",
    "ishigami:200000",
    "needles:20000",
    "uneven_noise:50000",
]


def measure(name, store, folder):
    started = time.perf_counter()
    emu = bigemu.Emulator().fit(store)
    seconds = time.perf_counter() - started
    emu.save(f"{folder}/model.zarr")
    size = sum(file.stat().st_size for file in Path(folder, "model.zarr").rglob("*"))
    X, y = getattr(simulators, name.upper()).run(50_000, 1)
    half, most = (np.array(emu.predict_interval(X, level)) for level in (0.5, 0.95))
    fifths = [coverage(most[:, rows], y[rows]) for rows in np.split(np.argsort(X[:, 0]), 5)]
    return (
        float(normalised_error(emu.predict(X), y, y)),
        f"{coverage(half, y):.1%}",
        f"{coverage(most, y):.1%}",
        f"{min(fifths):.1%}–{max(fifths):.1%}",
        emu._fit.summary()["n_patches"],
        round(size / 1e6),
        round(seconds),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=PROBLEMS, metavar="NAME:ROWS")
    problems = [problem.split(":") for problem in parser.parse_args().problems]
    figures = ("normalised error", "50% covers", "95% covers", "95% by fifths of x₁", "patches")
    start_table("simulator", "rows", *figures, "model MB", "seconds", "peak MB")
    for name, rows in problems:
        with tempfile.TemporaryDirectory() as folder:
            run = getattr(simulators, name.upper()).run
            store = write_runs(f"{folder}/runs.zarr", run, int(rows))
            found, peak = in_fresh_process(measure, name, store, folder)
        row(name, f"{int(rows):,}", *found, round(peak))


if __name__ == "__main__":
    main()
