"""The input transform, with a map of the test's own that changes the number of columns."""

import numpy as np
import pytest

import bigemu
from bigemu.maths.columns.input_maps import InputMap, InputTransform, Log

pytestmark = pytest.mark.filterwarnings("ignore::bigemu.BigemuWarning")


class Angle(InputMap):
    name, width = "angle", 2

    def coordinates(self, x):
        return np.column_stack([np.cos(x), np.sin(x)])

    def values(self, Z):
        return np.arctan2(Z[:, 1], Z[:, 0])

    def slopes(self, x):
        return np.column_stack([-np.sin(x), np.cos(x)])

    def bounds(self, low, high):
        return np.array([[-1, -1], [1, 1]])


TRANSFORM = InputTransform(3, {0: Angle(), 2: Log()})


def runs(n, seed):
    X = np.random.default_rng(seed).uniform([-np.pi, 0, 1], [np.pi, 1, 5], (n, 3))
    return X, np.cos(X[:, 0]) + X[:, 1] * np.log(X[:, 2])


def differences(function, X):
    return np.stack([(function(X + h) - function(X - h)) / 2e-5 for h in 1e-5 * np.eye(3)], -1)


def test_the_inverse_and_the_derivative_are_those_of_the_map():
    X = runs(20, 0)[0]
    Z = TRANSFORM(X)
    np.testing.assert_allclose(Z, np.c_[np.cos(X[:, 0]), np.sin(X[:, 0]), X[:, 1], np.log(X[:, 2])])
    np.testing.assert_allclose(TRANSFORM.inverse(Z), X)
    jacobian = TRANSFORM.pull_back(X, np.tile(np.eye(4), (20, 1, 1)))
    np.testing.assert_allclose(jacobian, differences(TRANSFORM, X), atol=1e-8)


def test_a_refused_value_is_named():
    with pytest.raises(bigemu.BigemuError, match="'c' has -2"):
        TRANSFORM.checked(np.array([[0, -1, 1.0], [0, -1, -2]]), "abc")


@pytest.mark.parametrize(
    ("rows", "arguments"),
    [(150, {}), (1500, {"n_centers": 30, "refine": True, "max_model_size": "2MB"})],
)
@pytest.mark.long
def test_nothing_else_needs_to_know_the_number_of_coordinates(monkeypatch, rows, arguments):
    monkeypatch.setattr(InputTransform, "of_logs", lambda mapped: TRANSFORM)
    emu = bigemu.Emulator(kernel="matern52", **arguments).fit(*runs(rows, 0))
    emu.update(dict(zip("Xy", runs(40, 1), strict=True)))
    X, y = runs(200, 2)
    np.testing.assert_allclose(emu.predict(X), y, atol=0.05)
    np.testing.assert_allclose(emu.predict(X + np.array([2 * np.pi, 0, 0])), y, atol=0.05)
    np.testing.assert_allclose(emu.gradient(X), differences(emu.predict, X), atol=2e-3)
    assert emu.centers_.shape[1] == bigemu.suggest(emu, 2).shape[1] == 3
    assert emu.sample_y(X[:4], 2).shape == (4, 2)
    assert bigemu.validate(emu, X, y).normalised_error < 0.02
    assert len(bigemu.sobol(emu).first_order) == 3
