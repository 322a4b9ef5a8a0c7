"""A small model of every kind, and points inside and outside its region."""

import warnings
from contextlib import nullcontext
from functools import cache
from unittest import mock

import numpy as np
import pandas as pd
import xarray as xr

from bigemu import Emulator, open_data
from bigemu.maths.kernels import KERNELS
from bigemu.maths.neural import sizes
from bigemu.training.columns import choice
from tests import systems


def outputs(X):
    a, b = X[:, 0], X[:, 1]
    return np.c_[np.sin(9 * a) * b, np.cos(7 * a * b) + 2, np.abs(a - 1.5) + b]


def scattered(n, noise=0.01, p=2):
    rng = np.random.default_rng(0)
    X = rng.uniform(1, 2, (n, p))
    return X, outputs(X) + noise * rng.standard_normal((n, 3))


def field():
    X, _ = scattered(130)
    Y = np.exp(-np.outer(np.exp(3 * X[:, 0]) / 50 + X[:, 1], np.linspace(0, 1, 70)))
    Y[:, 5] = np.nan
    return X, Y


def swept():
    levels = [1, 1.03, 1.06, 1.1, 1.4, 1.7, 2]
    X = np.array([(a, b) for a in levels for b in levels])
    return X, np.tanh(30 * (X - 1.05)).sum(axis=1)


def constrained():
    X, Y = scattered(60)
    return np.c_[X, X[:, 0] * X[:, 1], 4 - X.sum(axis=1)], Y


def labelled():
    X, Y = scattered(90, p=3)
    X = pd.DataFrame({"a": X[:, 0], "soil": np.resize(["clay", "sand"], 90), "lon": 360 * X[:, 1]})
    return X.assign(grade=np.resize([0.1, 7, -2], 90)), Y + (X.soil == "clay").to_numpy()[:, None]


def masked():
    X, Y = scattered(90)
    Y[::2, 1] = Y[::3, 0] = np.nan
    return X, Y


def with_gaps(X, Y):
    Y[::3, 1] = np.nan
    return X, Y


def with_labels(X, Y):
    soil = np.resize(["clay", "sand"], len(X))
    return pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "soil": soil}), Y + (soil == "clay")[:, None]


def skewed(n):
    """Two inputs and two outputs that span decades, and an output that is often exactly zero."""
    U = np.random.default_rng(0).uniform(size=(n, 3))
    a, b, c = U.T
    X = np.c_[10 ** (4 * a - 3), b, 10 ** (3 * c)]
    Y = np.c_[np.exp(6 * a + 3 * b), np.maximum(a + b * c - 0.6, 0), -np.exp(5 * c + 4 * a * b)]
    return X, np.c_[Y, 2 + np.sin(3 * a) * c]


def with_product(X, Y):
    return np.c_[X, X[:, 0] * X[:, 1]], Y


def shares(n):
    """Three shares that add up to an input. One is often zero, and one often at its most."""
    X, Y = scattered(n, noise=0)
    first, second = np.maximum(Y[:, 0], 0) / 4, np.minimum(np.exp(3 * Y[:, 1]) / 5000, 0.5)
    return X, np.c_[first, second, X[:, 0] - first - second, Y[:, 2]]


def to_next_values(X, Y):
    return X, X[:, :4] + systems.DT * Y


LEVELS = 8


def layered(n):
    """Light that is absorbed on its way through levels: two profiles and a scalar, in and out."""
    rng = np.random.default_rng(0)
    kelvin, wetness = rng.uniform(size=(2, n, LEVELS))
    sun = rng.uniform(1, 2, (n, 1))
    absorbed = 0.6 * wetness * kelvin
    light = sun * np.cumprod(1 - absorbed, axis=1)
    rain = np.maximum(wetness[:, :1] - 0.5, 0)
    X = np.c_[kelvin, 10 ** (4 * wetness - 6), sun]
    return X, np.c_[light, np.exp(6 * light[:, -1:] + 5 * kelvin[:, :1]), rain]


def as_profiles(X, Y):
    """The rows of `layered`, as variables that name their levels."""
    along = ("row", "level")
    inputs = {
        "kelvin": (along, X[:, :LEVELS]),
        "vapour": (along, X[:, LEVELS:-1]),
        "sun": ("row", X[:, -1]),
    }
    outputs = {"light": (along, Y[:, :-2]), "glow": ("row", Y[:, -2]), "rain": ("row", Y[:, -1])}
    return open_data(xr.Dataset(inputs | outputs), list(inputs), list(outputs), row_dims="row")


GIVEN = {"length_scale": 0.3, "refine": False}
PATCHED = {"kernel": "matern32", "refine": True}
LEARNED = {"trend": "learned", "effort": 0.2}
KINDS = {
    "exact": ({}, scattered(70)),
    "exact, without noise": ({}, scattered(70, noise=0)),
    "exact, with many inputs": ({"kernel": "matern52"}, scattered(40, p=18)),
    **{name: ({"n_centers": 20, "kernel": name, **GIVEN}, scattered(200)) for name in KERNELS},
    "quadratic": (
        {"n_centers": 9, "trend": "quadratic", "kernel": "gaussian", **GIVEN},
        scattered(200),
    ),
    "weights' prior": (
        {"n_centers": 9, "prior": "weights", "variance": "posterior", **GIVEN},
        scattered(200),
    ),
    "cluster GP": (Emulator.cluster_gp(12, 3.0).get_params(), scattered(200)),
    "log": ({"kernel": "matern52", "log": ["X[1]", "y[1]"]}, scattered(60)),
    "patched": ({"n_centers": 6, **PATCHED}, scattered(1500)),
    "learned": ({"trend": "learned", "refine": False}, scattered(4500)),
    "learned, patched": ({**LEARNED, **PATCHED}, scattered(600, noise=0)),
    "zoned": ({"trend": "learned", "refine": False, "effort": 2.5}, scattered(300)),
    "field": ({"log": ["y"]}, field()),
    "swept": ({"kernel": "gaussian"}, swept()),
    "constrained": ({"kernel": "matern52"}, constrained()),
    "labelled": (
        {"kernel": "matern52", "periodic": {"lon": 360}, "categorical": ["soil", "grade"]},
        labelled(),
    ),
    "masked": ({"kernel": "matern52", "on_missing": "mask"}, masked()),
    "learned, labelled": (
        {**LEARNED, "categorical": ["soil"], "periodic": {"b": 3.0}},
        with_labels(*scattered(600)),
    ),
    "learned, log": ({**LEARNED, "log": ["X[0]", "y[1]"]}, scattered(600)),
    "learned field": (LEARNED, field()),
    "masked, patched": (
        {"n_centers": 6, "on_missing": "mask", **PATCHED},
        with_gaps(*scattered(1500)),
    ),
    "masked, learned": ({**LEARNED, "on_missing": "mask"}, with_gaps(*scattered(600))),
    "patched, labelled": (
        {"n_centers": 6, "categorical": ["soil"], "log": ["y[1]"], **PATCHED},
        with_labels(*scattered(1500)),
    ),
    "skewed": ({"log": ["y[3]"]}, skewed(50)),
    "skewed, constrained": ({}, with_product(*skewed(60))),
    "skewed, masked": ({"on_missing": "mask"}, with_gaps(*skewed(45))),
    "column": ({"trend": "learned", "effort": 0.02, "refine": False}, layered(2400)),
    "skewed, bounded, lawful": (
        {"output_bounds": {"y[1]": (None, 0.5)}, "log": ["y[3]"]},
        shares(70),
    ),
    "stepped": (
        {**LEARNED, **systems.STATE, "output_bounds": {"y[1]": (None, 0)}},
        systems.reactions(40),
    ),
    "stepped to next values": (
        {"n_centers": 30, "refine": False, "state": systems.STATE["state"], "log": ["X[0]"]},
        to_next_values(*systems.reactions(20)),
    ),
}


def dearer(X, Y):
    """A few runs of a simulator that is close to the one that gave these."""
    X, Y = X[:25], Y[:25]
    return X, Y * (1.2 + 0.05 * np.sin(np.asarray(X)[:, 1:2].astype(float)))


# For each kind with a baseline: the kind of its cheap emulator.
CHEAPER = {
    "dear, skewed": "skewed",
    "dear field": "field",
    "dear, on a learned model": "learned",
    "dearest": "dear, skewed",
}
for dear, cheap in CHEAPER.items():
    KINDS[dear] = ({}, dearer(*KINDS[cheap][1]))


def every_map_kept():
    """Make a fit keep each soft power that it proposes, whether or not that predicts better."""
    return mock.patch.object(choice, "_preferred", lambda _, inputs, outputs, __: (inputs, outputs))


@cache
def fitted(kind):
    """The emulator, points as the user and as a host gives them, and the outputs' spread."""
    arguments, (X, Y) = KINDS[kind]
    arguments = arguments | ({"trend": fitted(CHEAPER[kind])[0]} if kind in CHEAPER else {})
    with warnings.catch_warnings(), mock.patch.multiple(sizes, _ROWS_PER_ZONE=50, MOST_STEPS=1500):
        warnings.simplefilter("ignore")
        data = (as_profiles(X, Y),) if kind == "column" else (X, Y)
        with every_map_kept() if kind.startswith(("skewed", "column")) else nullcontext():
            emu = Emulator(**arguments).fit(*data)
    rng, schema = np.random.default_rng(1), emu._fit.schema
    seen = np.asarray(X.assign(soil=1.0 * (X.soil == "sand")) if "labelled" in kind else X, float)
    points = seen[rng.integers(0, len(seen), 200)]
    free = [j for j in range(points.shape[1]) if not schema.labels_of(j)]
    steps = np.repeat([0, 0.02, 0.3, 3], 50)[:, None] * seen[:, free].std(axis=0)
    points[:, free] += steps * rng.standard_normal((200, len(free)))
    points[7, 0], points[8, 0] = np.nan, np.inf
    return (
        emu,
        schema.spelt(points),
        points,
        np.nan_to_num(np.reshape(Y, (len(Y), -1)).T).std(axis=1),
    )


def assert_rows_are_independent(kind, predict):
    """Check that rows with a NaN, an infinite or a huge input change no other row of their batch.

    `predict` takes points as a host gives them, and returns the mean and any further results.
    """
    emu, _, points, _ = fitted(kind)
    schema = emu._fit.schema
    values = [np.nan, -np.nan, np.inf, -np.inf, 1e39, 1e155, 1e200, -1e200, 1.7e308, -1.7e308]
    free = [j for j in range(points.shape[1]) if not schema.labels_of(j)][:2]
    wild = np.repeat(points[:1], 2 * len(values), axis=0)
    wild[np.arange(len(wild)), np.repeat(free, len(values))] = values * 2
    with np.errstate(all="ignore"):
        together = predict(np.r_[wild, points])
        expected = emu.predict(schema.spelt(wild)).reshape(len(wild), -1)
    for found, alone in zip(together, predict(points), strict=True):
        np.testing.assert_allclose(found[len(wild) :], alone, 1e-4, 1e-5)
        assert np.isnan(found[: len(wild)][~np.isfinite(wild).all(axis=1)]).all()
    # A mean that overflows in Python is no number here either. At the very largest inputs Python
    # overflows where the exports need not.
    overflows = ~np.isfinite(expected) & (np.abs(wild) < 1e300).all(axis=1)[:, None]
    assert not np.isfinite(together[0][: len(wild)].reshape(expected.shape)[overflows]).any()


def assert_agrees(kind, mean, std=None):
    """The mean to 1e-6 of the outputs' spread, and the std to that or 1e-4 of itself."""
    emu, points, _, spread = fitted(kind)
    spread = np.maximum(spread, 1e-6 * spread.max())
    expected = [values.reshape(mean.shape) / spread for values in emu.predict(points, True)]
    np.testing.assert_allclose(mean / spread, expected[0], 1e-9, 1e-6)
    if std is not None:
        np.testing.assert_allclose(std / spread, expected[1], 1e-4, 1e-6)
