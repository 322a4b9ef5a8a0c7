"""Posteriors against exact ones, and the warnings when they cannot be trusted."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import bigemu
from bigemu import BigemuWarning, Emulator, calibrate, optimize
from bigemu.analysis.inverse import sampling
from bigemu.analysis.inverse.likelihoods import Likelihood
from bigemu.analysis.inverse.observations import Observations
from bigemu.errors import InputError
from bigemu.simulators import BOREHOLE
from tests.analysis import models

pytestmark = pytest.mark.filterwarnings("error::bigemu.BigemuWarning")
A = np.array([[1.0, 0.5, -0.3], [0.2, -1.0, 0.8]])  # from two inputs to three outputs


@cache
def linear():
    X = 10 * models.points(60, 2) - 5
    return Emulator(kernel="gaussian", trend="linear").fit(X, X @ A)


@pytest.mark.parametrize("prior_std", [np.inf, 0.3])
def test_a_linear_simulator_gives_the_exact_posterior(prior_std):
    observed, priors = np.array([0.9, -0.4, 0.5]), {"X": stats.norm(0.5, 0.3)}
    options = {"discrepancy_std": 0.4, "priors": priors if prior_std < 1 else None}
    found = calibrate(linear(), observed, 0.3, **options)
    covariance = np.linalg.inv(A @ A.T / 0.25 + np.eye(2) / prior_std**2)
    mean = covariance @ (A @ observed / 0.25 + 0.5 / prior_std**2)
    error = np.sqrt(covariance.diagonal() / min(found.effective_size.values()))
    assert found.converged and found.samples.shape == (4000, 2)
    assert (np.abs(found.samples.mean(axis=0) - mean) < 3.5 * error).all()
    assert_allclose(np.cov(found.samples.T), covariance, atol=0.1 * covariance.diagonal().min())


@pytest.mark.slow
def test_credible_intervals_hold_the_true_inputs_of_the_borehole():
    held, rng, unsettled = [], np.random.default_rng(0), 0
    for seed, (truth, flow) in enumerate(zip(*BOREHOLE.run(100, 7), strict=True)):
        with warnings.catch_warnings(action="ignore"):
            found = calibrate(
                models.borehole(),
                flow + 2 * rng.normal(),
                2,
                bounds=BOREHOLE.bounds,
                random_state=seed,
            )
        low, high = np.quantile(found.samples, [0.05, 0.95], axis=0)
        held.append((low <= truth) & (truth <= high))
        unsettled += not found.converged
    print(f"held: {np.sum(held, axis=0)}, in all {np.mean(held):.1%}; {unsettled} not converged")
    assert 0.85 <= np.mean(held) <= 0.95 and 85 <= np.sum(held, axis=0)[0] <= 95


@pytest.mark.long
def test_two_peaks_keep_their_shares():
    X = models.points(80, 2)
    emu = Emulator(kernel="gaussian").fit(X, np.c_[np.square(X[:, 0] - 0.5), X[:, 1]])
    prior = {0: stats.beta(2, 1)}  # which weighs the peaks at 0.2 and 0.8 as one to four
    x = calibrate(emu, [0.09, 0.5], 0.002, priors=prior).samples[:, 0]
    assert np.abs(np.abs(x - 0.5) - 0.3).max() < 0.02
    assert np.mean(x < 0.5) == pytest.approx(0.2, abs=0.06)


def test_warnings(monkeypatch):
    with pytest.warns(BigemuWarning, match="No input explains the observations"):
        calibrate(linear(), [1, 1, 1], 0.05, n_samples=100)
    monkeypatch.setattr(sampling, "_FIRST_STEPS", 10)
    monkeypatch.setattr(sampling, "_MOST_STEPS", 10)
    with pytest.warns(BigemuWarning, match="have not converged"):
        assert not calibrate(linear(), [0, 0, 0], 1, n_samples=100).converged


@pytest.mark.filterwarnings("ignore::bigemu.BigemuWarning")
def test_a_field_errs_by_its_components():
    X = models.points(14, 2)
    Y = np.sin(3 * X[:, :1] + 4 * X[:, 1:] * np.linspace(0, 1, 70))
    members, at = Emulator(kernel="matern52").fit(X, Y)._members, models.points(5, 2, seed=1)
    observed = np.where(np.arange(70) % 3, Y[0] + 0.01, np.nan)
    found = Likelihood.of(members, Observations.of(members, observed, 0.02, 0)).log_density(at)
    model, seen = members.model, np.isfinite(observed)
    terms, coding = model.surface.terms(at), model.coding
    V, expected = (coding.components * coding.scale)[:, seen], []
    own = np.diag(0.02**2 + (coding.truncation * coding.scale**2)[seen])
    for mean, variance in zip(
        model.mean(at)[0], model.modelled_variance(at, terms, True), strict=True
    ):
        normal = stats.multivariate_normal(mean[seen], V.T * variance @ V + own)
        expected.append(normal.logpdf(observed[seen]))
    assert_allclose(found - found[0], np.array(expected) - expected[0], 1e-6, 1e-6)


def test_faint_cells_of_a_logged_field_keep_their_normal_errors():
    def decay(X):
        return (1 + X[:, :1]) * np.exp(-(5 + 4 * X[:, 1:]) * np.linspace(0, 1, 80))

    X, at = models.points(40, 2), 0.5 + models.points(6, 2, seed=1) / 10
    members = Emulator(kernel="gaussian", length_scale=3.0, log=["y"]).fit(X, decay(X))._members
    observed = np.abs(decay(at[:1])[0] + np.random.default_rng(0).normal(0, 0.01, 80))
    found = Likelihood.of(members, Observations.of(members, observed, 0.01, 0)).misfit(at)
    assert_allclose(found, np.square((decay(at) - observed) / 0.01).sum(axis=1), 0.1)


def test_a_periodic_input_is_summarised_across_its_ends(monkeypatch):
    monkeypatch.setattr(sampling, "_FIRST_STEPS", 50)
    monkeypatch.setattr(sampling, "_MOST_STEPS", 50)
    X = np.linspace(0, 359.9, 25)[:, None]
    emu = Emulator(kernel="gaussian", periodic={"X[0]": 360}).fit(X, np.cos(np.radians(X[:, 0])))
    with warnings.catch_warnings(action="ignore"):
        found = calibrate(emu, 1, 0.05, n_samples=300)
    mean, std = found.summary().iloc[0][["mean", "std"]]
    assert abs((mean + 180) % 360 - 180) < 4 and std < 20 and found.samples.min() >= 0


@pytest.mark.parametrize(
    ("angles", "peak", "found"),
    [
        (np.arange(0, 360, 30), 345, 345),
        (np.arange(-165, 180, 30), -175, -175),
        (np.arange(100, 460, 30), 450, 450),
        (np.arange(0, 200, 30), 200, 180),  # runs on half of the circle keep their range
    ],
)
def test_the_box_of_runs_that_go_round_has_no_gap(angles, peak, found):
    y = np.cos(np.radians(angles - peak))
    emu = Emulator(kernel="gaussian", periodic={"X[0]": 360}).fit(angles[:, None], y)
    assert optimize(emu, maximize=True).x == pytest.approx([found], abs=0.5)


def test_the_result_is_repeatable_and_speaks_in_the_users_terms(tmp_path):
    emu, options = models.mapped(), {"bounds": {"b": 1.5}, "n_samples": 300}
    found = calibrate(emu, 30, 0.3, **options)
    assert_array_equal(found.samples, calibrate(emu, {"y": 30}, 0.3, **options).samples)
    assert found.summary().loc["a", "mean"] == pytest.approx(20, abs=0.1)
    assert (found.samples[:, 1] == 1.5).all() and "converged" in repr(found) + found._repr_html_()
    assert found.plot().axes[0].get_xlabel() == "a"
    with warnings.catch_warnings(action="ignore"):
        assert found.to_arviz().posterior["a"].mean() == pytest.approx(20, abs=0.1)


@pytest.mark.parametrize(
    "table",
    [
        pd.DataFrame({"output": ["drag", "lift"], "value": [200, 1.5], "std": [9, 0.1]}),
        pd.DataFrame({"lift": [1.5], "lift_std": 0.1, "drag": 200, "drag_std": 9}),
    ],
)
def test_observations_come_from_a_table(tmp_path, table):
    table.to_csv(tmp_path / "seen.csv", index=False)
    for given in (table, tmp_path / "seen.csv"):
        found = Observations.of(models.two_outputs()._members, given, None, 0)
        assert_allclose([found.values, np.sqrt(found.variance)], [[1.5, 200], [0.1, 9]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": {"a": stats.norm}}, "continuous SciPy distribution"),
        ({"priors": {"a": stats.poisson(3)}}, "continuous SciPy distribution"),
        ({"priors": {"a": stats.uniform(5, 1)}, "bounds": {"a": (0, 1)}}, "some weight within"),
        ({"priors": {"lift": stats.norm()}}, "no 'lift' in the model's inputs"),
        ({"priors": {"a": stats.norm(), "X": stats.norm()}}, "'a' more than once"),
        ({"n_samples": 0}, "n_samples"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(InputError, match=message):
        bigemu.calibrate(models.two_outputs(), {"lift": 1}, 0.1, **options)
