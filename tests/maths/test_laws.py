"""Which linear laws are found, and the correction that keeps them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from bigemu.maths.physics.bounds import Bounds
from bigemu.maths.physics.laws import Laws
from bigemu.maths.rows.law_finding import find_laws


def conserving(n, seed=0):
    """Six outputs of unlike size. Three sum to one, and two balance an input."""
    X = np.random.default_rng(seed).uniform(size=(n, 3))
    a, b, c = X.T
    u, v, w = np.sin(5 * a), 1e-6 * np.cos(4 * b * c), 300 * np.exp(a * b)
    return X, np.c_[u, v, 1 - u - v, w, 50 * c - 2 * w, np.tanh(a - c)]


@pytest.mark.parametrize(("precision", "tolerance"), [(np.float64, 1e-12), (np.float32, 1e-6)])
def test_laws_hold_on_fresh_rows(precision, tolerance):
    laws = find_laws(*(v.astype(precision).astype(float) for v in conserving(300)))
    assert len(laws) == 2
    assert np.abs(laws.residuals(*conserving(100, seed=1))).max() < tolerance
    assert not laws.of_inputs[0].any()


def test_a_law_of_the_outputs_ignores_an_equation_of_the_inputs():
    X, Y = conserving(300)
    laws = find_laws(np.c_[X, 1 - X.sum(axis=1)], Y[:, :3])
    assert len(laws) == 1 and not laws.of_inputs.any()


@pytest.mark.parametrize("cells", [6, 12, 30, 200])
@pytest.mark.parametrize("width", [0.03, 0.3, 3])
def test_a_smooth_field_has_no_laws(cells, width):
    X = np.random.default_rng(0).uniform(1, 1 + width, (2000, 2))
    t = np.linspace(0.1, 1, cells)
    a, b = X[:, :1], X[:, 1:]
    for Y in (np.exp(-a * t) * b, np.exp(-np.square(t - a / 3) * b), np.sin(5 * t + a) * b):
        assert find_laws(X, Y) is None


def test_too_few_rows_or_runs_make_no_laws():
    rng = np.random.default_rng(0)
    X, Y = rng.normal(size=(2, 7, 8))
    assert find_laws(X, Y) is None
    assert find_laws(np.tile(X, (50, 1)), np.tile(Y, (50, 1))) is None
    setting, time = rng.integers(0, 6, 500), rng.uniform(size=500)
    assert find_laws(np.c_[setting, time], Y[setting] * np.sin(3 * time)[:, None]) is None


def test_an_input_that_is_nearly_always_at_its_cap_hides_no_law():
    X, Y = conserving(3000)
    assert len(find_laws(np.c_[X, np.minimum(np.arange(3000), 3)], Y)) == 2


@pytest.mark.parametrize("steepness", [15, 20, 30])
@pytest.mark.parametrize("n_inputs", [3, 30])
def test_a_total_and_its_dominant_part_make_no_law(steepness, n_inputs):
    X = np.random.default_rng(0).uniform(size=(500, n_inputs if steepness < 30 else 3))
    part = np.exp(steepness * X[:, 0])
    assert find_laws(X, np.c_[part, part + 50 * (1.1 + np.sin(6 * X[:, 1]))]) is None


def test_one_row_that_breaks_a_law_is_enough():
    X, Y = conserving(100_000)
    Y[777, 0] += 0.01
    assert find_laws(X, Y[:, :3]) is None


@pytest.mark.parametrize("seed", range(5))
def test_the_correction_is_the_least_that_keeps_laws_and_bounds(seed):
    rng = np.random.default_rng(seed)
    A = rng.uniform(0.5, 2, (1 + seed % 2, 7))
    X, Y, leeway = np.ones((1, 1)), rng.uniform(0, 1, (1, 7)), rng.uniform(0.3, 3, (1, 7))
    totals = A @ (Y[0] / 3)
    laws = Laws(np.arange(7), A, -totals[:, None], 0 * totals, 0 * totals)
    found, left = laws.kept_by(X, Y, leeway, Bounds(0 * Y, Y + np.inf))
    best = minimize(
        lambda y: np.square((y - Y[0]) / leeway[0]).sum(),
        Y[0] / 3,
        bounds=[(0, None)] * 7,
        constraints={"type": "eq", "fun": lambda y: A @ y - totals},
        tol=1e-14,
    )
    assert found.min() == 0 and np.array_equal(found == 0, left == 0)
    assert_allclose(laws.residuals(X, found), 0, atol=1e-14)
    assert_allclose(found[0], best.x, atol=1e-6)


def test_leeways_that_span_decades_lose_no_digits():
    rng = np.random.default_rng(0)
    laws = Laws(np.arange(9), rng.normal(size=(3, 9)), np.zeros((3, 1)), np.zeros(3), np.zeros(3))
    X, Y = np.ones((200, 1)), rng.normal(size=(200, 9))
    limits = Bounds(Y - np.inf, Y + np.inf)
    found = laws.kept_by(X, Y, 10 ** rng.uniform(-5, 0, Y.shape), limits)[0]
    assert np.abs(laws.residuals(X, found)).max() < 1e-9
