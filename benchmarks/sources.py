"""What reading costs: memory on a large grid, many stores or runs, and the rate of a table.

    python benchmarks/sources.py [--cells 100_000_000] [--stores 2000] [--rows 5_000_000]

Each figure is printed beside its peer, measured in the same run. The data is deleted afterwards.
"""

import argparse
import resource
import statistics
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
import zarr

import bigemu

SIDE = 500  # of one time step of the grid


def write_grid(path: Path, cells: int) -> None:
    steps, axis = max(1, cells // SIDE**2), np.linspace(0, 1, SIDE)
    group = zarr.open_group(path, mode="w")
    times = np.linspace(0, 1, steps)
    for name, values in {"time": times, "lat": axis, "lon": axis}.items():
        group.create_array(name, data=values, dimension_names=[name], fill_value=np.nan)
    field = group.create_array(
        "T",
        shape=(steps, SIDE, SIDE),
        chunks=(1, SIDE, SIDE),
        dtype="f4",
        fill_value=np.nan,
        dimension_names=["time", "lat", "lon"],
    )
    for step, t in enumerate(times):
        field[step] = np.sin(3 * axis[:, None] + t) * np.cos(2 * axis)


def fit_grid(path: Path) -> tuple[int, float, float]:
    """Rows, seconds and peak megabytes of one fit."""
    warnings.simplefilter("ignore", bigemu.BigemuWarning)
    start = time.perf_counter()
    data = bigemu.open_data(path, ["time", "lat", "lon"], "T")
    emulator = bigemu.Emulator(n_centers=64, refine=False).fit(data)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    megabytes = peak / (1e6 if sys.platform == "darwin" else 1e3)
    return emulator.n_rows_, time.perf_counter() - start, megabytes


def grid_memory(folder: Path, cells: int) -> None:
    peaks = []
    for size in (cells // 10, cells):
        write_grid(folder / "grid.zarr", size)
        with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
            rows, seconds, peak = fresh.submit(fit_grid, folder / "grid.zarr").result()
        print(f"grid of {rows:,} cells: fitted in {seconds:.1f} s, peak {peak:.0f} MB")
        peaks.append(peak)
    print(f"  ten times the cells took {peaks[1] / peaks[0]:.2f} times the memory")


def write_table(path: Path, rows: int, chunk: int, seed: int = 0) -> None:
    rng, group = np.random.default_rng(seed), zarr.open_group(path, mode="w")
    X = group.create_array("X", shape=(rows, 8), chunks=(chunk, 8), dtype="f8")
    y = group.create_array("y", shape=(rows,), chunks=(chunk,), dtype="f8")
    for start in range(0, rows, chunk):
        values = rng.random((min(chunk, rows - start), 8))
        X[start : start + chunk], y[start : start + chunk] = values, np.sin(values).sum(axis=1)


def timed(action) -> float:
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def read_all(data) -> None:
    for span in data.spans():
        data.parts[span.part].read(span.start, span.stop)


def many_stores(folder: Path, count: int) -> None:
    paths = [folder / "jobs" / f"job_{job}.zarr" for job in range(count)]
    for seed, path in enumerate(paths):
        write_table(path, 500, 500, seed)
    data = bigemu.open_data(folder / "jobs")
    ours = timed(lambda: bigemu.open_data(folder / "jobs"))
    peer = timed(lambda: [zarr.open_group(path, mode="r").members() for path in paths])
    blocks = sum(1 for _ in data.blocks())
    print(f"{count:,} stores of 500 rows: opened in {ours:.2f} s, as {blocks} block(s)")
    print(f"  {ours / peer:.2f} times the time zarr takes to open them and list their arrays")
    print(f"  one pass reads them in {timed(lambda: read_all(data)):.2f} s on one thread")


def many_runs(folder: Path, count: int) -> None:
    root, rng, t = folder / "campaign", np.random.default_rng(0), np.linspace(0, 1, 50)
    design = pd.DataFrame(rng.random((count, 5)), columns=list("abcde")).rename_axis("run")
    files = [root / f"run_{run:05}" / "out.csv" for run in design.index]
    for path, a in zip(files, design.a, strict=True):
        path.parent.mkdir(parents=True)
        np.savetxt(path, np.c_[t, np.sin(a + t)], delimiter=",", header="t,lift", comments="")
    design.to_csv(root / "design.csv")
    data = bigemu.open_data(root)
    ours = timed(lambda: bigemu.open_data(root))
    peer = timed(lambda: [pd.read_csv(path) for path in root.glob("*/out.csv")])
    print(f"a design and {count:,} runs of {len(t)} rows: opened in {ours:.2f} s")
    print(f"  {ours / peer:.2f} times the time pandas takes to read the runs' files")
    print(f"  one pass reads them in {timed(lambda: read_all(data)):.2f} s on one thread")


def read_rate(folder: Path, rows: int) -> None:
    write_table(folder / "table.zarr", rows, 2**17)
    data = bigemu.open_data(folder / "table.zarr")
    arrays = [zarr.open_array(folder / "table.zarr" / name, mode="r") for name in ("X", "y")]

    def bare() -> None:
        for span in data.spans():
            for array in arrays:
                array[span.start : span.stop]

    runs = [(timed(lambda: read_all(data)), timed(bare)) for _ in range(5)]
    ours, peer = map(statistics.median, zip(*runs, strict=True))
    print(f"{rows:,} rows of 9 float64 columns: {1e6 * ours / rows:.3f} µs a row")
    print(f"  {ours / peer:.2f} times the time of reading the same chunks with zarr alone")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cells", type=int, default=100_000_000, help="0 leaves the grid out")
    parser.add_argument("--stores", type=int, default=2000)
    parser.add_argument("--runs", type=int, default=10_000, help="each a folder with a CSV file")
    parser.add_argument("--rows", type=int, default=5_000_000)
    parser.add_argument("--scratch", help="where to write the data; by default a temporary folder")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=arguments.scratch) as folder:
        sizes = (arguments.rows, arguments.stores, arguments.runs, arguments.cells)
        measures = (read_rate, many_stores, many_runs, grid_memory)
        for measure, size in zip(measures, sizes, strict=True):
            if size:
                measure(Path(folder), size)


if __name__ == "__main__":
    main()
