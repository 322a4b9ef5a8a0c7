import numpy as np
import pytest

from bigemu import Emulator


def ripples(X):
    return np.sin(9 * X[:, 0] * (1 + X[:, 1])) + np.cos(14 * X[:, 1] ** 2)


@pytest.fixture(scope="session")
def rippled():
    """Rows of a function that 20 centres cannot fit, and the function."""
    X = np.random.default_rng(0).random((3000, 2))
    return X, ripples(X), ripples


@pytest.fixture(scope="session")
def patched(rippled):
    return Emulator(20, kernel="matern52", max_model_size="2MB").fit(*rippled[:2])
