"""Functions that suit a learned trend, and how a fit to them is scored."""

import numpy as np


def arm(n, seed=0):
    """How far the hand of a four-jointed arm is from its shoulder."""
    X = np.random.default_rng(seed).random((n, 8))
    angles = np.cumsum(2 * np.pi * X[:, :4] * 0.5, axis=1)
    return X, np.abs((X[:, 4:] * np.exp(1j * angles)).sum(axis=1))


def front(n, seed=0):
    X = np.random.default_rng(seed).uniform(1, 2, (n, 3))
    step = np.tanh(10 * (X[:, 0] - X[:, 1]))
    return X, np.column_stack([step * X[:, 2], np.exp(step + X[:, 2])])


def error(emu, X, y):
    return np.sqrt(np.mean(np.square((emu.predict(X) - y) / y.std(axis=0))))


def covered(emu, X, y):
    lower, upper = emu.predict_interval(X)
    return (lower <= y) & (y <= upper)
