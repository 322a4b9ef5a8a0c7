"""Sweeps over a few levels of each input: the error between the levels, beside multilinear's.

Each seed draws a smooth function and unevenly spaced levels. A "crossed" design sweeps one input
over the same random rows of the others; its peer knows the true function at each level.
"""

import argparse
import itertools
import time
import warnings

import numpy as np
from harness import coverage, row, start_table
from scipy.interpolate import RegularGridInterpolator

import bigemu

KINDS = {  # the count of designs, the least and the most rows, and the arguments
    "exact": (24, 9, 2000, {}),
    "streamed": (4, 2001, 12_000, {}),
    "patches": (2, 2001, 8000, {"trend": "constant", "refine": True}),
    "learned": (3, 1000, 8000, {"trend": "learned"}),
    "crossed, exact": (6, 400, 1200, {}),
    "crossed, streamed": (2, 3000, 12_000, {}),
    "crossed, learned": (1, 3000, 12_000, {"trend": "learned"}),
}


def smooth_function(rng, p, family):
    a, b, c = rng.uniform(1, 4, p), rng.uniform(0, 6, p), rng.uniform(0.2, 0.8, p)
    return (
        lambda X: np.sin(a * X + b).sum(axis=1) + X[:, 0] * X[:, -1],
        lambda X: np.sin(3 * X[:, 0]) + X[:, 1] ** 2 + 0.5 * X[:, 0] * X[:, 2:].sum(axis=1),
        lambda X: np.cos(b[0] + X @ a / np.sqrt(p)),
        lambda X: np.exp(-np.square(a * (X - c)).sum(axis=1) / p),
        lambda X: np.exp(X @ a / p) + np.log(0.3 + X[:, 0]),
        lambda X: np.tanh((X - c) @ a) + np.prod(1 / (1 + np.square(X - c)), axis=1),
    )[family % 6]


def uneven_levels(rng, count):
    steps = np.cumsum(np.r_[0, rng.uniform(0.4, 1.6, count - 1)])
    return steps / steps[-1]


def design(kind, seed):
    """The rows, the function, points between the levels, and the peer's values there."""
    rng = np.random.default_rng([seed, list(KINDS).index(kind)])
    _, least, most, _ = KINDS[kind]
    counts = []
    while not least <= np.prod(counts) <= most:
        counts = rng.integers(3, 11, rng.integers(2, 6))
    p, axes = len(counts), [uneven_levels(rng, count) for count in counts]
    f, T = smooth_function(rng, p, seed), rng.random((2000, p))
    if not kind.startswith("crossed"):
        X = np.array(list(itertools.product(*axes)))
        return X, f, T, RegularGridInterpolator(axes, f(X).reshape(counts))(T)
    levels = uneven_levels(rng, rng.integers(3, 7))
    others = rng.random((np.prod(counts) // len(levels), p - 1))
    X = np.vstack([np.insert(others, 0, level, axis=1) for level in levels])
    at_levels = np.array([f(np.insert(T[:, 1:], 0, level, axis=1)) for level in levels])
    shares = np.array([np.interp(T[:, 0], levels, unit) for unit in np.eye(len(levels))])
    return X, f, T, (shares * at_levels).sum(axis=0)


def figures(emu, f, T, peer):
    truth = f(T)
    own, theirs = (np.sqrt(np.mean((m - truth) ** 2)) / truth.std() for m in (emu.predict(T), peer))
    return float(own), float(own / theirs), coverage(emu.predict_interval(T), truth)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    parser.add_argument("--first-seed", type=int, default=0)
    args, found = parser.parse_args(), []
    warnings.simplefilter("ignore", bigemu.BigemuWarning)
    start_table("design", "rows × inputs", "error", "× multilinear", "95% covers", "seconds")
    for kind in args.kinds:
        for seed in range(args.first_seed, args.first_seed + KINDS[kind][0]):
            X, f, T, peer = design(kind, seed)
            started = time.perf_counter()
            emu = bigemu.Emulator(**KINDS[kind][3]).fit(X, f(X))
            found.append(figures(emu, f, T, peer))
            size = "{} × {}".format(*X.shape)
            row(kind, size, *found[-1], round(time.perf_counter() - started))
    start_table(f"of {len(found)}", "error", "× multilinear", "95% covers")
    for summary in (np.min, np.median, np.max):
        row(summary.__name__, *summary(found, axis=0).tolist())


if __name__ == "__main__":
    main()
