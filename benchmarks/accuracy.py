"""Test error, coverage and time with default arguments, beside three peers.

TABLES is a folder of NAME/train.zarr and NAME/test.zarr with arrays X and y.
Install the peers with `make benchmark-peers`.
"""

import argparse
import time
from pathlib import Path

import numpy as np
from harness import coverage, in_fresh_process, normalised_error, read_table, row, start_table
from scipy.stats import norm

LEVELS = (0.5, 0.95)


def emulator(X, y, X_test):
    import bigemu

    emu = bigemu.Emulator().fit(X, y)
    return emu.predict(X_test), [emu.predict_interval(X_test, level) for level in LEVELS]


def nystroem(X, y, X_test):
    """512 centres; the width and the ridge are chosen on a tenth of the rows."""
    from sklearn.kernel_approximation import Nystroem
    from sklearn.linear_model import Ridge
    from sklearn.model_selection import GridSearchCV, ShuffleSplit
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    steps = make_pipeline(StandardScaler(), Nystroem(n_components=512, random_state=0), Ridge())
    grid = {"nystroem__gamma": np.geomspace(0.1, 10, 5) / X.shape[1], "ridge__alpha": [1e-5, 1e-2]}
    search = GridSearchCV(steps, grid, cv=ShuffleSplit(1, test_size=0.1, random_state=0))
    return search.fit(X, y).predict(X_test), None


def lightgbm(X, y, X_test):
    """Up to 2,000 trees of 127 leaves, stopped early on a tenth of the rows."""
    import lightgbm as lgb

    held = np.random.default_rng(0).random(len(X)) < 0.1
    booster = lgb.train(
        {"objective": "regression", "num_leaves": 127, "learning_rate": 0.05, "verbose": -1},
        lgb.Dataset(X[~held], y[~held]),
        2000,
        [lgb.Dataset(X[held], y[held])],
        callbacks=[lgb.early_stopping(50, verbose=False)],
    )
    return booster.predict(X_test), None


def vecchia(X, y, X_test):
    """Matérn 3/2 with a length scale per input, learned on 5,000 rows; 20 neighbours, then 100."""
    import gpboost

    middle, spread, level = X.mean(axis=0), X.std(axis=0), y.mean()
    Z, rows = (X - middle) / spread, np.random.default_rng(0).permutation(len(X))[:5000]
    options = {"cov_function": "matern_ard", "cov_fct_shape": 1.5, "gp_approx": "vecchia"}
    tuned = gpboost.GPModel(gp_coords=Z[rows], num_neighbors=20, **options)
    tuned.fit(y[rows] - level, params={"maxit": 30})
    model = gpboost.GPModel(gp_coords=Z, num_neighbors=20, **options)
    model.set_prediction_data(num_neighbors_pred=100)
    found = model.predict(
        y=y - level,
        gp_coords_pred=(X_test - middle) / spread,
        cov_pars=np.asarray(tuned.get_cov_pars(format_pandas=False)).ravel(),
        predict_var=True,
    )
    mean = found["mu"] + level
    return mean, [norm.interval(level, mean, np.sqrt(found["var"])) for level in LEVELS]


METHODS = {method.__name__: method for method in (emulator, nystroem, lightgbm, vecchia)}


def measure(method, X, y, X_test, y_test):
    started = time.perf_counter()
    mean, intervals = METHODS[method](X, y, X_test)
    seconds = time.perf_counter() - started
    covered = [f"{coverage(bounds, y_test):.1%}" for bounds in intervals] if intervals else ["", ""]
    return float(normalised_error(mean, y_test, y)), *covered, round(seconds)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", type=Path, metavar="TABLES")
    parser.add_argument("--names", nargs="+", default=["kin40k", "protein", "pol"])
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    args = parser.parse_args()
    start_table("table", "method", "normalised error", "50% covers", "95% covers", "seconds")
    for name in args.names:
        for method in args.methods:
            row(name, method, *in_fresh_process(measure, method, *read_table(args.tables, name))[0])


if __name__ == "__main__":
    main()
