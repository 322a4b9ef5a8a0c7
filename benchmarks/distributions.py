"""How well the whole distribution of a new run is predicted, and how its error is split.

    python benchmarks/distributions.py epidemic coalescent protein --tables FOLDER
    python benchmarks/distributions.py replicated split deterministic --tables FOLDER

Every figure is the saved model's, on fresh runs.
"""

import argparse
import warnings

import numpy as np
import stochastic_simulators as simulators
from harness import read_table, row, start_table, timed
from public_simulators import SIMULATORS

import bigemu
from bigemu.simulators import BOREHOLE

# Every method's CRPS is the integral of its quantile loss by these Gauss-Legendre nodes.
NODES, WEIGHTS = np.polynomial.legendre.leggauss(20)
LEVELS = (1 + NODES) / 2
MINOR = 100  # the most cases in a minor outbreak


def crps(quantiles, y):
    errors = y[:, None] - np.sort(quantiles, axis=1)
    return float((errors * (LEVELS - (errors < 0))).mean(axis=0) @ WEIGHTS)


def boosted(X, y, new):
    """LightGBM's quantile regression, stopped early on a tenth of the rows."""
    import lightgbm

    cut = len(X) // 10
    found = []
    for level in LEVELS:
        settings = {"objective": "quantile", "alpha": level, "num_leaves": 63, "verbose": -1}
        model = lightgbm.train(
            settings,
            lightgbm.Dataset(X[cut:], y[cut:]),
            1000,
            [lightgbm.Dataset(X[:cut], y[:cut])],
            callbacks=[lightgbm.early_stopping(30, verbose=False)],
        )
        found.append(model.predict(new))
    return np.transpose(found)


def forest(X, y, new):
    """A quantile regression forest, with the size of leaf that suits a tenth of the rows."""
    from quantile_forest import RandomForestQuantileRegressor

    def quantiles(leaf, trees, rows, at):
        model = RandomForestQuantileRegressor(
            trees, min_samples_leaf=leaf, max_samples_leaf=None, max_features=0.5, n_jobs=-1
        )
        model.set_params(random_state=0).fit(X[rows], y[rows])
        return model.predict(at, list(LEVELS), weighted_leaves=True)

    cut = len(X) // 10
    scores = {
        leaf: crps(quantiles(leaf, 30, slice(cut, None), X[:cut]), y[:cut])
        for leaf in (1, 5, 25, 100)
    }
    return quantiles(min(scores, key=scores.get), 200, slice(None), new)


def compare(name, X, y, new, truth):
    emu, seconds, _ = timed(bigemu.Emulator().fit, X, y)
    start_table(name, "CRPS", "seconds")
    row("bigemu", f"{crps(emu.predict_quantiles(new, LEVELS), truth):.4g}", round(seconds))
    for peer in (boosted, forest):
        quantiles, seconds, _ = timed(peer, X, y, new)
        row(peer.__name__, f"{crps(quantiles, truth):.4g}", round(seconds))
    print(f"\n{bigemu.validate(emu, new, truth).verdict}")
    return emu


def simulated(name, n=30_000):
    rng = np.random.default_rng(1)
    X = getattr(simulators, f"{name}_design")(2 * n, rng)
    y = getattr(simulators, name)(X, rng)
    return X[:n], y[:n], X[n:], y[n:]


def epidemic():
    *_, X, y = runs = simulated("epidemic")
    emu = compare("30,000 epidemics", *runs)
    rng = np.random.default_rng(2)
    points = simulators.epidemic_design(100, rng)
    true = simulators.epidemic(np.repeat(points, 2000, axis=0), rng).reshape(100, -1) <= MINOR
    missed = np.abs(emu.predict_cdf(points, MINOR) - true.mean(axis=1))
    print(
        f"The chance of a minor outbreak is off by {missed.mean():.4f}, at most {missed.max():.3f}."
    )
    lower, upper = emu.predict_interval(X)
    print(f"The intervals reach from {lower.min():g} to {upper.max():g}.")
    below, at_most = emu.predict_cdf(X, np.column_stack([y - 1, y])).T
    untied = np.abs(below + rng.random(len(y)) * (at_most - below) - 0.5) <= 0.475
    tenths = ((X[:, 0] - 0.5) / 0.35).astype(int)
    start_table("95% coverage by tenth of R₀", *range(1, 11))
    for name, inside in {"allowing for ties": untied, "all": (lower <= y) & (y <= upper)}.items():
        row(name, *(f"{share:.1%}" for share in np.bincount(tenths, inside) / np.bincount(tenths)))


def replicated(designs=((20, 500), (50, 200), (200, 50), (1000, 10), (10_000, 1))):
    """10,000 epidemics, at a few points or at many. The fresh runs are at other points."""
    new, truth = simulated("epidemic", 6000)[2:]
    start_table("points", "runs at each", "CRPS", "the forest's", "coverage", "outside")
    for points, each in designs:
        found = []
        for rng in map(np.random.default_rng, range(3)):
            X = rng.permutation(np.repeat(simulators.epidemic_design(points, rng), each, axis=0))
            y = simulators.epidemic(X, rng)
            emu = bigemu.Emulator().fit(X, y)
            lower, upper = emu.predict_interval(new)
            own, peer = emu.predict_quantiles(new, LEVELS), forest(X, y, new)
            inside = (lower <= truth) & (truth <= upper)
            scores = crps(own, truth), crps(peer, truth)
            found.append([*scores, inside.mean(), emu.is_outside(new).mean()])
        row(points, each, *np.mean(found, axis=0))


def split(sizes=((200, 10), (2000, 5), (30_000, 9))):
    """The std without noise, over the mean's true error. Both are root mean squares."""

    def wave(X):
        return np.sin(3 * X[:, 0]) + X[:, 1]

    problems = {
        "even": (wave, lambda X: 0.39),
        "uneven": (wave, lambda X: 0.02 + X[:, 0] ** 3),
        "flat": (lambda X: 42 + 0 * X[:, 0], lambda X: 0.45),
    }
    fresh = np.random.default_rng(1000).random((4000, 2))
    start_table("noise", "rows", "seeds", "median ratio", "least", "greatest")
    for n, seeds in sizes:
        for name, (function, noise) in problems.items():
            ratios = []
            for rng in map(np.random.default_rng, range(seeds)):
                X = rng.random((n, 2))
                emu = bigemu.Emulator().fit(X, function(X) + noise(X) * rng.standard_normal(n))
                mean, std = emu.predict(fresh, return_std=True, include_noise=False)
                ratios.append(np.linalg.norm(std) / np.linalg.norm(mean - function(fresh)))
            row(name, n, seeds, np.median(ratios), min(ratios), max(ratios))


def deterministic(tables):
    """Run this under two versions of bigemu, to see what the shapes cost those who need none."""
    lens = SIMULATORS["lens"]
    problems = {
        "Borehole, 1,000": (*BOREHOLE.run(1000, 0), BOREHOLE.run(4000, 1)[0]),
        "lens, 1,500": (*lens.sample(1500, 0), lens.sample(4000, 1)[0]),
        "lens, 5,000": (*lens.sample(5000, 0), lens.sample(4000, 1)[0]),
        "lens, 20,000": (*lens.sample(20_000, 0), lens.sample(4000, 1)[0]),
        "kin40k": read_table(tables, "kin40k")[:3],
    }
    start_table(f"bigemu {bigemu.__version__}", "CPU seconds", "mean width of 95% intervals")
    for name, (X, y, fresh) in problems.items():
        emu, _, seconds = timed(bigemu.Emulator().fit, X, y)
        row(name, seconds, f"{np.diff(emu.predict_interval(fresh), axis=0).mean():.6g}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    choices = ["epidemic", "coalescent", "protein", "replicated", "split", "deterministic"]
    parser.add_argument("parts", nargs="+", choices=choices)
    parser.add_argument("--tables", help="the folder that holds protein/ and kin40k/")
    args = parser.parse_args()
    warnings.simplefilter("ignore", bigemu.BigemuWarning)
    parts = {
        "epidemic": epidemic,
        "coalescent": lambda: compare("10,000 genealogies", *simulated("coalescent", 10_000)),
        "protein": lambda: compare("protein", *map(np.squeeze, read_table(args.tables, "protein"))),
        "replicated": replicated,
        "split": split,
        "deterministic": lambda: deterministic(args.tables),
    }
    for part in args.parts:
        parts[part]()
