"""Bins, histograms and widths agree with the values and the formulas that they stand for."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from bigemu.maths.uncertainty import noise_split
from bigemu.maths.uncertainty.distribution import crps
from bigemu.maths.uncertainty.histograms import Bins, Histograms, snapped
from bigemu.maths.uncertainty.widths import Widths

RNG = np.random.default_rng(0)
SAMPLES = {
    "normal": RNG.normal(size=20_000),
    "heavy": RNG.standard_t(2, 20_000),
    "zeros": np.maximum(RNG.normal(size=20_000), 0),
    "inner atom": np.where(RNG.random(20_000) < 0.3, 0.25, RNG.normal(size=20_000)),
    "negative": -RNG.gamma(0.3, size=20_000),
    "counts": RNG.poisson(3, 20_000).astype(float),
    "large counts": RNG.poisson(RNG.uniform(0, 3000, 20_000)).astype(float),
    "coin": RNG.integers(0, 2, 20_000).astype(float),
    "constant": np.full(20_000, 0.5),
}


def histograms_of(values, n):
    is_whole = bool((values == values.round()).all())
    bins, labels = Bins.of(values, np.ones(len(values)), is_whole)
    cumulative = bins.cumulative(np.bincount(labels)[None] / len(labels))
    return Histograms(np.tile(bins.knots, (n, 1)), np.tile(cumulative, (n, 1)), is_whole)


@pytest.mark.parametrize("name", SAMPLES)
def test_the_shares_of_the_bins_give_back_the_values_distribution(name):
    values = SAMPLES[name]
    y = values[:500]
    found = histograms_of(values, 500)
    assert_allclose(found.at_most(y), np.mean(values <= y[:, None], axis=1), atol=0.005)
    assert_allclose(found.below(y), np.mean(values < y[:, None], axis=1), atol=0.005)
    levels = np.r_[1e-9, np.linspace(0.001, 0.999, 498), 1 - 1e-9]
    quantiles = found.quantile(levels)
    assert (np.diff(quantiles) >= 0).all()
    assert (found.below(quantiles) <= levels + 1e-9).all()
    assert (found.at_most(quantiles) >= levels - 1e-9).all()
    assert values.min() < 0 or quantiles[0] >= 0
    assert values.max() > 0 or quantiles[-1] <= 0
    assert_array_equal(found.at_most(np.resize([-np.inf, np.inf, np.nan], 500))[:3], [0, 1, np.nan])


@pytest.mark.parametrize("dof", [None, 5, "table"])
def test_widths_and_levels_undo_each_other(dof):
    levels = np.linspace(0, 0.99, 50)
    table = stats.norm.ppf((1 + levels) / 2)[:, None] * [1, 2]
    widths = Widths.of_table(levels, table) if dof == "table" else Widths.of_student(dof)
    asked = np.tile([[0], [0.3], [0.99], [0.9999]], 2)
    found = widths.at(asked)
    assert_allclose(found, [np.broadcast_to(widths.at(level), 2) for level in asked[:, 0].tolist()])
    assert_allclose(widths.level_of(found), asked, atol=1e-9)


def test_the_crps_is_that_of_the_closed_form():
    y = 1.3 * SAMPLES["normal"] + 0.2
    exact = y * (2 * stats.norm.cdf(y) - 1) + 2 * stats.norm.pdf(y) - np.pi**-0.5
    assert crps(stats.norm.ppf, y).mean() == pytest.approx(exact.mean(), rel=1e-3)


def test_snapping_undoes_rounding_and_nothing_more():
    values = np.array([0, 1, 997, 0.1, float(np.float32(0.1)), 1000 / 3, 1000 * np.pi])[:, None]
    rounded = (values - 412.345) / 377.7 * 377.7 + 412.345
    found = snapped(rounded, values.min(axis=0), values.max(axis=0))
    assert_array_equal(np.delete(found, 5), np.delete(values, 5))
    tiny = np.geomspace(1e-30, 1, 50)[:, None] * np.pi
    assert_allclose(snapped(tiny, tiny[0], tiny[-1]), tiny, rtol=1e-8)


def test_neighbours_show_a_slight_misfit_and_see_none_in_uneven_noise():
    X = RNG.random((20_000, 2))
    noise = RNG.standard_t(4, (20_000, 40)) * (0.02 + X[:, :1] ** 3)
    assert not noise_split.shared_between_neighbours(X, noise).any()
    misfit = 0.1 * np.sin(20 * X[:, 1:])
    found = noise_split.shared_between_neighbours(X, noise[:, :3] + 2 * misfit)
    assert_allclose(found, 0.02 / (0.02 + noise.var()), rtol=0.5)
