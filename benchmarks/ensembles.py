"""Small ensembles: many outputs beside scikit-learn's GP, and a whole field.

FLYER is a folder with the flyer-plate runs of LANL's SEPIA: Al.trial5.design.txt and
features_cdf*.csv. The first 800 runs train and the last 200 test.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
from harness import coverage, in_fresh_process, normalised_error, row, start_table
from sklearn.utils.parallel import Parallel, delayed

import bigemu


def emulator(X, Y, X_test):
    emu = bigemu.Emulator().fit(X, Y)
    return emu.predict(X_test), emu.predict_interval(X_test)


def one_gp_per_output(X, Y, X_test):
    """In one process for each core."""
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel

    Z, Z_test = ((values - X.mean(axis=0)) / X.std(axis=0) for values in (X, X_test))
    kernel = ConstantKernel() * RBF(np.full(X.shape[1], 3.0)) + WhiteKernel(0.01)
    gp = GaussianProcessRegressor(kernel, normalize_y=True)

    def one(y):
        with warnings.catch_warnings(action="ignore"):
            return gp.fit(Z, y).predict(Z_test, return_std=True)

    found = Parallel(n_jobs=-1)(delayed(one)(y) for y in Y.T)
    mean, std = np.transpose(found, (1, 2, 0))
    return mean, (mean - 1.96 * std, mean + 1.96 * std)


def measure(method, X, Y, split):
    started = time.perf_counter()
    mean, bounds = method(X[:split], Y[:split], X[split:])
    seconds = round(time.perf_counter() - started)
    error = float(np.median(normalised_error(mean, Y[split:], Y[:split])))
    return error, f"{coverage(bounds, Y[split:]):.1%}", seconds


def measure_field():
    """2,000 runs of a plume on 100 × 100 cells, and 200 to test."""
    X = np.random.default_rng(0).random((2200, 4))
    u, v = (axis.ravel() for axis in np.meshgrid(*[np.linspace(0, 1, 100)] * 2))
    Y = np.array(
        [
            (1 + a)
            * np.exp(-((u - 0.3 - 0.4 * b) ** 2 + (v - 0.3 - 0.4 * c) ** 2) / (0.05 + 0.1 * d))
            for a, b, c, d in X
        ]
    )
    return measure(emulator, X, Y, 2000)


def read_flyer(folder):
    X = np.loadtxt(folder / "Al.trial5.design.txt", skiprows=1)
    files = sorted(folder.glob("features_cdf*.csv"))
    return X, np.hstack([np.loadtxt(file, delimiter=",", skiprows=1) for file in files])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("flyer", type=Path, metavar="FLYER")
    parser.add_argument("--no-peer", action="store_true", help="skip scikit-learn, which is slow")
    args = parser.parse_args()
    start_table("data", "method", "median error", "95% covers", "seconds", "peak MB")
    for method in (emulator,) if args.no_peer else (emulator, one_gp_per_output):
        found, peak = in_fresh_process(measure, method, *read_flyer(args.flyer), 800)
        row("flyer", method.__name__, *found, round(peak) if method is emulator else "")
    found, peak = in_fresh_process(measure_field)
    row("field", "emulator", *found, round(peak))


if __name__ == "__main__":
    main()
