"""Warped inputs, with which an exact GP of a field follows outputs that settle."""

import numpy as np
import pytest

import bigemu
from bigemu.maths import exact
from bigemu.maths.columns import warps


@pytest.mark.parametrize("b", [0.0, 1e-7, -0.8, 2.0])
def test_the_slopes_are_those_of_the_warp(b):
    x, h = np.linspace(-2, 2, 9), 1e-6
    by_x = (warps.warped(x + h, b) - warps.warped(x - h, b)) / (2 * h)
    by_b = (warps.warped(x, b + h) - warps.warped(x, b - h)) / (2 * h)
    np.testing.assert_allclose(warps.by_coordinate(x, b), by_x, rtol=1e-7)
    np.testing.assert_allclose(warps.by_warp(x, b), by_b, rtol=1e-7, atol=1e-9)


def absorbed(n, seed):
    """Light in 80 bands that is left after a layer, which is opaque unless it is thin."""
    X = np.random.default_rng(seed).uniform(0.02, 1, (n, 4))
    bands = np.linspace(0, 1, 80)
    depth = 8 * X[:, :1] * (1 + X[:, 1:2] * np.sin(5 * bands) ** 2)
    return X, np.exp(-depth) * (1 + X[:, 2:3] * bands) + 0.1 * X[:, 3:] * bands**2


def test_a_small_ensemble_of_spectra(monkeypatch, tmp_path):
    X, Y = absorbed(2000, 1)
    emu = bigemu.Emulator().fit(*absorbed(200, 0))
    lower, upper = emu.predict_interval(X)
    assert 0.9 < np.mean((lower <= Y) & (upper >= Y)) < 0.99
    slopes = [(emu.predict(X[:9] + h) - emu.predict(X[:9] - h)) / 2e-4 for h in 1e-4 * np.eye(4)]
    np.testing.assert_allclose(emu.gradient(X[:9]), np.stack(slopes, axis=-1), atol=1e-4)
    assert np.isfinite(emu.predict(np.full((2, 4), [[-1e6], [1e6]]), return_std=True)).all()
    emu.save(tmp_path / "m")
    np.testing.assert_allclose(bigemu.load(tmp_path / "m").predict(X), emu.predict(X), atol=1e-9)

    monkeypatch.setattr(exact.Settings, "method_is_open", False)
    unwarped = bigemu.Emulator().fit(*absorbed(200, 0))
    # The median, since a few corners of the box decide the RMSE, and warps may raise that.
    typical = [np.median(np.abs(model.predict(X) - Y)) for model in (emu, unwarped)]
    assert typical[0] < 0.6 * typical[1]
