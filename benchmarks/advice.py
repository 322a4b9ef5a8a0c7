"""Is a fit's last line right? What it says limits it, beside what more rows or effort then gain.

Each table is fitted on a quarter of its rows, and then on all of them. TABLES is as in accuracy.py.
The generated table is a smooth function plus noise, which limits it.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
from harness import pooled_error, read_table, row, start_table

import bigemu


def noisy(rows, seed):
    rng = np.random.default_rng(seed)
    X = rng.random((rows, 5))
    y = np.sin(3 * X[:, :2].sum(axis=1)) + X[:, 2] * X[:, 3] + 0.3 * rng.standard_normal(rows)
    return X, y


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", type=Path, metavar="TABLES")
    parser.add_argument("--names", nargs="+", default=("protein", "pol", "kin40k", "generated"))
    parser.add_argument("--efforts", nargs="+", type=float, default=(0.3, 1))
    args = parser.parse_args()
    warnings.simplefilter("ignore", bigemu.BigemuWarning)
    start_table("table", "effort", "rows", "route", "error", "limit")
    for name in args.names:
        generated = (*noisy(40_000, 0), *noisy(20_000, 1))
        X, y, X_test, y_test = generated if name == "generated" else read_table(args.tables, name)
        order = np.random.default_rng(0).permutation(len(X))
        for effort in args.efforts:
            for rows in (order[: len(X) // 4], order):
                emu = bigemu.Emulator(effort=effort).fit(X[rows], y[rows])
                error = pooled_error(*(v.reshape(-1, 1) for v in (emu.predict(X_test), y_test, y)))
                route = "trend" if emu._fit.has_learned_trend else "kernels"
                row(name, effort, f"{len(rows):,}", route, error, emu._fit.decisions.limit)


if __name__ == "__main__":
    main()
