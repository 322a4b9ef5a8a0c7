"""Large fits from Zarr on disk, and an update, through the command line.

billion: 10⁹ rows of Ishigami, 128 centres and no patches, on two workers of 1 GB each.
billion-defaults: the same rows by the default method, on two workers.
defaults: 10⁸ rows of the multiscale field with no arguments; then 1% more, by an update.
large-model: 10⁷ rows of that field with room for a model of 2 GB, on two workers.
All read three float32 inputs and one output, 16 bytes a row, and delete them afterwards.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import zarr
from harness import (
    CHUNK_ROWS,
    coverage,
    normalised_error,
    row,
    start_table,
    stolen_seconds,
    write_runs,
)

import bigemu
from bigemu.simulators import ISHIGAMI, MULTISCALE


def multiscale(n, seed):
    X = np.random.default_rng(seed).random((n, 3), np.float32)
    return X, MULTISCALE.function(X)


SMALL = "--n-centers 128 --no-refine --workers 2 --memory-limit 1GB"
CASES = {
    "billion": (10**9, SMALL, ISHIGAMI.run),
    "billion-defaults": (10**9, "--workers 2", ISHIGAMI.run),
    "defaults": (10**8, "", multiscale),
    "large-model": (10**7, "--max-model-size 2GB --workers 2", multiscale),
}


def watched(words, spill_folder):
    """A command's JSON and seconds; its peak MB and its largest child's; and the MB spilled."""
    environment = {**os.environ, "DASK_TEMPORARY_DIRECTORY": str(spill_folder)}
    command = [sys.executable, "-m", "bigemu", *map(str, words), "--json"]
    started, peaks = time.perf_counter(), [0, 0, 0]
    with psutil.Popen(command, stdout=subprocess.PIPE, env=environment) as process:
        while process.poll() is None:
            with suppress(OSError, psutil.Error, StopIteration):
                children = max(map(peak_bytes, process.children(recursive=True)), default=0)
                spilled = sum(f.stat().st_size for f in spill_folder.glob("**/storage/*"))
                peaks = list(map(max, peaks, (peak_bytes(process), children, spilled)))
            time.sleep(0.25)
        facts = json.load(process.stdout)
    if process.returncode:
        sys.exit(facts["error"])
    return facts, time.perf_counter() - started, [round(peak / 1e6) for peak in peaks]


def peak_bytes(process):
    """Linux keeps each process's high-water mark, so no peak falls between two looks."""
    lines = Path(f"/proc/{process.pid}/status").read_text().splitlines()
    return 1024 * next(int(line.split()[1]) for line in lines if line.startswith("VmHWM"))


def append(store, run, rows):
    group = zarr.open_group(store, mode="r+")
    for start in range(0, rows, CHUNK_ROWS):
        X, y = run(min(CHUNK_ROWS, rows - start), (2, start))
        group["X"].append(X)
        group["y"].append(y)


def measure(name, words, model, run, folder):
    before = stolen_seconds()
    _, seconds, peaks = watched(words, Path(folder, "dask"))
    stolen = f"{(stolen_seconds() - before) / seconds:.0%}"
    emu, (X, y) = bigemu.load(model), run(100_000, 1)
    error = float(normalised_error(emu.predict(X), y, y))
    covered, patches = coverage(emu.predict_interval(X), y), emu._fit.summary()["n_patches"]
    size = round(sum(file.stat().st_size for file in Path(model).rglob("*")) / 1e6)
    costs = (round(seconds), *peaks, size)
    row(name, f"{emu.n_rows_:,}", *costs, patches, error, f"{covered:.1%}", stolen)
    return seconds


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("case", choices=CASES)
    parser.add_argument("--rows", type=int)
    parser.add_argument("--scratch", help="where to write; by default a temporary folder")
    args = parser.parse_args()
    rows, flags, run = CASES[args.case]
    rows = args.rows or rows
    with tempfile.TemporaryDirectory(dir=args.scratch) as folder:
        store, model = f"{folder}/runs.zarr", f"{folder}/model.zarr"
        write_runs(store, run, rows, "float32", compressors=None)
        memory = ("client MB", "worker MB", "spilled MB", "stored MB")
        start_table(
            "", "rows", "seconds", *memory, "patches", "normalised error", "95% covers", "stolen"
        )
        fit = ["fit", store, "-o", model, *flags.split()]
        facts = watched([*fit, "--dry-run"], Path(folder, "dask"))[0]
        needs = (round(facts[f"{side}_memory_bytes"] / 1e6) for side in ("client", "worker"))
        row("dry run", f"{rows:,}", f"{facts['least_seconds']:.0f}–{facts['seconds']:.0f}", *needs)
        whole = measure("fit", fit, model, run, folder)
        if args.case == "defaults":
            append(store, run, rows // 100)
            part = measure("update", ["update", model], model, run, folder)
            print(f"\nThe update took {part / whole:.1%} of the fit's time.")


if __name__ == "__main__":
    main()
