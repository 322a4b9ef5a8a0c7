"""A batch of radiation columns through an exported model in C, and through RRTMG itself.

FOLDER holds the runs of wide_simulators.py, and MODEL is a fit to radiation that `wide.py --models`
kept. Both get the same test columns on one core, in interleaved repeats. RRTMG works out the
shortwave of dark columns too, which a host would skip.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import zarr
from exported import in_c
from harness import row, start_table

import bigemu


def in_climt(python: str, X: np.ndarray, folder: Path) -> Callable[[], list[float]]:
    """Return a function that gives the two timings of rrtmg_calls.py, from another process."""
    np.save(points := folder / "columns.npy", X)
    command = [python, Path(__file__).with_name("rrtmg_calls.py"), points]
    one_thread = os.environ | {"OMP_NUM_THREADS": "1"}
    return lambda: list(map(float, subprocess.check_output(command, env=one_thread).split()[-2:]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("model", type=Path, metavar="MODEL")
    parser.add_argument("--python", default=sys.executable, help="an interpreter that has climt")
    parser.add_argument("--columns", type=int, default=1000, help="in the batch")
    parser.add_argument("--repeats", type=int, default=5)
    args = parser.parse_args()
    X = zarr.open_array(args.folder / "radiation/test.zarr/X", mode="r")[: args.columns]
    with tempfile.TemporaryDirectory() as folder:
        exported = in_c(bigemu.load(args.model), X, Path(folder))
        original = in_climt(args.python, X, Path(folder))
        runs = [exported() + original() for _ in range(args.repeats)]
    single, batch, _, with_std, whole, inner = (1e6 * np.median(runs, axis=0)).tolist()
    start_table(f"{len(X):,} columns through", "µs a column", "times as quick as RRTMG on arrays")
    row("RRTMG, climt's whole call", whole, inner / whole)
    row("RRTMG on arrays", inner, 1.0)
    row("C, means in a batch", batch, inner / batch)
    row("C, one mean at a time", single, inner / single)
    row("C, a batch with its std", with_std, inner / with_std)


if __name__ == "__main__":
    main()
