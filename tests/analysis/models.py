"""Small models of known functions, each fitted once."""

from functools import cache

import numpy as np
import pandas as pd

import bigemu
from bigemu.simulators import BOREHOLE

ODD_NAMES = ["<script>alert(1)</script>", r"$\nonsense{$ 温度", "_\x1b[31m&amp;"]


def points(n, p=3, seed=0):
    return np.random.default_rng(seed).random((n, p))


def frame(X):
    return pd.DataFrame(X, columns=["a", "b", "c"])


def lift_and_drag(X):
    a, b, c = np.asarray(X).T
    return pd.DataFrame({"lift": a + 2 * b, "drag": 1000 * a * c})


def field_of(X):
    """100 cells that turn from input 0 to input 1. Cell 3 has no value, and cell 4 is constant."""
    share = np.linspace(0, 1, 100)
    Y = X[:, :1] * (1 - share) + X[:, 1:2] * share
    Y[:, 3], Y[:, 4] = np.nan, 0.7
    return Y


@cache
def two_outputs():
    X = frame(points(80))
    return bigemu.Emulator(kernel="gaussian").fit(X, lift_and_drag(X))


@cache
def field():
    X = points(60)
    return bigemu.Emulator(kernel="gaussian", length_scale=2.0).fit(X, field_of(X))


@cache
def mapped(noise=0.0):
    """y = a·b, with a spread over two decades."""
    a, b, c = points(150).T
    X = pd.DataFrame({"a": 100**a, "b": 1 + b})
    y = (X.a * X.b * np.exp(noise * np.random.default_rng(1).standard_normal(len(c)))).rename("y")
    return bigemu.Emulator(kernel="gaussian", log=["a", "y"]).fit(X, y)


@cache
def borehole():
    X, y = BOREHOLE.run(120)
    return bigemu.Emulator(kernel="gaussian").fit(pd.DataFrame(X, columns=list(BOREHOLE.bounds)), y)


@cache
def oddly_named():
    X = pd.DataFrame(points(60, 2), columns=ODD_NAMES[:2])
    y = (X.iloc[:, 0] + X.iloc[:, 1] ** 2).rename(ODD_NAMES[2])
    return bigemu.Emulator(kernel="gaussian").fit(X, y), X, y
