"""The default fit beside both routes forced: a constant trend with patches, and a learned trend.

The default should be about as accurate as the better route. One table is climate model output: A1B
is the Met Office's A1B_north_america.nc, from the package iris-sample-data. The other is generated,
and has nearly collinear inputs. A random tenth of each table's rows tests.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
from harness import coverage, in_fresh_process, pooled_error, printed_error, row, start_table, timed

import bigemu
from bigemu.simulators import MULTISCALE

TRENDS = ("constant", "learned", "auto")
TEST_SHARE = 0.1


def read_a1b(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Return each cell's time as it is stored, its latitude and longitude, and its temperature."""
    import xarray

    with xarray.open_dataset(path, decode_times=False) as dataset:
        table = dataset["air_temperature"].to_dataframe().reset_index()
    X = table[["time", "latitude", "longitude"]].to_numpy(float)
    return X, table["air_temperature"].to_numpy(float)


def collinear(rows: int, scatter: float) -> tuple[np.ndarray, np.ndarray]:
    """Return eight inputs that mix three hidden ones, and the multiscale field of those three.

    Each input also has noise of its own, of `scatter` times its standard deviation.
    """
    hidden, y = MULTISCALE.run(rows)
    rng = np.random.default_rng(1)
    X = hidden @ rng.normal(size=(hidden.shape[1], 8))
    return rng.normal(X, scatter * X.std(axis=0)), y


def measure(X: np.ndarray, y: np.ndarray, trend: str, effort: float) -> dict[str, float | str]:
    """Fit with this trend, and return the figures by the titles of their columns."""
    warnings.simplefilter("ignore", bigemu.BigemuWarning)
    test, train = np.split(np.random.default_rng(0).permutation(len(X)), [int(TEST_SHARE * len(X))])
    train.sort()  # The rows keep their stored order, in which a fit looks for runs.
    emu, wall, cpu = timed(bigemu.Emulator(trend=trend, effort=effort).fit, X[train], y[train])
    return {
        "error": pooled_error(emu.predict(X[test])[:, None], y[test, None], y[train, None]),
        "printed": printed_error(emu),
        "95% covers": f"{coverage(emu.predict_interval(X[test]), y[test]):.1%}",
        "route taken": "learned" if emu._fit.has_learned_trend else "constant",
        "seconds": round(wall),
        "CPU seconds": round(cpu),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--a1b", type=Path, metavar="A1B", help="without this, only the generated table is fitted")
    add("--rows", type=int, default=100_000, help="of the generated table; 0 skips it")
    add("--scatter", type=float, default=1e-3, help="how far its inputs are from collinear")
    add("--trends", nargs="+", choices=TRENDS, default=TRENDS)
    add("--effort", type=float, default=1.0, help="of the fits, for a quick look")
    args = parser.parse_args()
    tables = {"A1B": read_a1b(args.a1b)} if args.a1b else {}
    if args.rows:
        tables["collinear"] = collinear(args.rows, args.scatter)
    columns = ("error", "printed", "95% covers", "route taken", "seconds", "CPU seconds")
    start_table("table", "trend", *columns, "× the better route forced")
    for name, (X, y) in tables.items():
        forced = []
        for trend in sorted(args.trends, key=TRENDS.index):
            figures, _ = in_fresh_process(measure, X, y, trend, args.effort)
            ratio = figures["error"] / min(forced) if trend == "auto" and forced else ""
            forced.append(figures["error"])
            row(name, trend, *(figures[title] for title in columns), ratio)


if __name__ == "__main__":
    main()
