"""Patches must earn their size."""

from types import SimpleNamespace

import numpy as np
import pytest

import bigemu
from bigemu.maths.gains import Gain
from bigemu.maths.neural import sizes
from bigemu.maths.rows.sample import Sample
from bigemu.maths.tuning.pruning import fits_only_noise, is_clear_gain


@pytest.mark.parametrize(
    ("rmse", "median", "clear"),
    [(0.7, 1.0, True), (0.95, 0.8, False), (1.01, 0.1, True), (1.2, 0.1, False)],
)
def test_a_gain_is_clear_in_the_rmse_or_at_no_cost_in_the_median(rmse, median, clear):
    assert is_clear_gain(Gain("", 1, 1), Gain("", rmse, median)) is clear


@pytest.mark.long
def test_they_stay_only_where_the_trend_misses_and_still_learn(monkeypatch, tmp_path):
    def runs(n, seed):
        """Noise, on a slope with fine ripples in one corner."""
        rng = np.random.default_rng(seed)
        X = rng.random((n, 2))
        ripples = np.sin(90 * X[:, 0]) * np.sin(90 * X[:, 1]) * np.exp(-30 * (X**2).sum(axis=1))
        return X, X[:, 0] + 0.3 * ripples + 0.002 * rng.standard_normal(n)

    monkeypatch.setattr(sizes, "MOST_STEPS", 200)
    emu = bigemu.Emulator(trend="learned", max_model_size="16MB").fit(*runs(12_000, 0))
    patches = emu._fit.model.mixture.patches.networks
    kept = [patch.basis.centers for patch in patches if len(patch.basis.centers) > 1]
    assert 0 < len(kept) <= len(patches) / 2
    assert all(np.linalg.norm(centers, axis=1).min() < 0.4 for centers in kept)
    emu.save(tmp_path / "m")
    X, y = runs(5000, 1)
    before = np.std(emu.predict(X) - y)
    assert before < 0.9 * emu._fit.decisions.gains[-2].error * y.std()
    after = np.std(bigemu.load(tmp_path / "m").partial_fit(*runs(3000, 2)).predict(X) - y)
    assert after < 1.02 * before


@pytest.mark.parametrize(("slope", "noise_only"), [(0.15, False), (0.0, False), (-0.5, True)])
def test_a_weak_signal_is_not_taken_for_noise(slope, noise_only):
    """Only a network that is clearly worse than the mean is."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((250, 1))
    held = Sample(X, 0.15 * X + rng.standard_normal(X.shape), np.ones(250))
    network = SimpleNamespace(mean=lambda X: slope * X)
    assert fits_only_noise(network, held, np.ones(1)) is noise_only
