"""Designs that run a few points many times each, judged at points that they never ran."""

import numpy as np
import pytest

from bigemu import Emulator
from bigemu.maths.rows.reservoir import points_of
from bigemu.maths.rows.sample import Sample
from bigemu.maths.uncertainty import assessment
from bigemu.training import assembly

FRESH = np.random.default_rng(99).uniform(0.1, 0.9, (4000, 2))


def wave(X):
    return np.sin(3 * X[:, 0]) + 0.3 * np.cos(7 * X[:, 1])


def noisy(X, rng, size=0.2):
    return wave(X) + size * rng.standard_normal(len(X))


def design(points, each, rng):
    return np.repeat(rng.random((points, 2)), each, axis=0)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def assert_calibrated(emu, rng):
    mean, std = emu.predict(FRESH, return_std=True)
    own = emu.predict(FRESH, return_std=True, include_noise=False)[1]
    lower, upper = emu.predict_interval(FRESH)
    y = noisy(FRESH, rng)
    assert not emu.is_outside(FRESH).any()
    assert rms(std) == pytest.approx(rms(y - mean), rel=0.1)
    assert emu._fit.scores.rmse[0] == pytest.approx(rms(y - mean), rel=0.1)
    assert 0.5 < rms(own) / rms(mean - wave(FRESH)) < 2
    assert 0.93 < np.mean((lower <= y) & (y <= upper)) < 0.97


@pytest.mark.long
@pytest.mark.parametrize(("points", "each"), [(60, 50), (540, 5)])
def test_the_std_between_the_points_is_true_before_and_after_an_update(points, each):
    rng = np.random.default_rng(0)
    X = design(points, each, rng)
    emu = Emulator().fit(X, noisy(X, rng))
    assert_calibrated(emu, rng)
    assert_calibrated(emu.partial_fit(X[::3], noisy(X[::3], rng)), rng)


@pytest.mark.parametrize("change", ["noise", "points"])
def test_an_update_keeps_its_calibration_only_while_that_holds(change):
    rng = np.random.default_rng(1)
    X = design(60, 20, rng)
    emu = Emulator(max_model_size="2MB").fit(X, noisy(X, rng))
    before = emu._fit.scores
    assert before.count > 1000 and not emu._fit.exact
    for rows in (X, X[:1], X):
        assert emu.partial_fit(rows, noisy(rows, rng))._fit.scores is before
    if change == "noise":
        emu.partial_fit(X, noisy(X, rng, 1.0))
        assert emu._fit.scores.rmse[0] == pytest.approx(np.sqrt(0.28), rel=0.15)
    else:
        X = design(1500, 10, rng)
        assert emu.partial_fit(X, noisy(X, rng))._fit.scores is not before
        fresh = rms(emu.predict(FRESH) - noisy(FRESH, rng))
        assert rms(emu.predict(FRESH, return_std=True)[1]) == pytest.approx(fresh, rel=0.15)


@pytest.mark.long
@pytest.mark.parametrize("each", [20, 60])
@pytest.mark.parametrize("layout", ["seeds", "one point"])
def test_the_figures_are_for_new_points_however_the_runs_are_shared_out(layout, each):
    rng = np.random.default_rng(6)
    points = rng.random((40, 2))

    def rough(X):
        return np.sin(9 * X[:, 0]) * np.cos(8 * X[:, 1]) + 0.01 * rng.standard_normal(len(X))

    X, groups = np.tile(points, (each, 1)), np.repeat(np.arange(each), 40)
    if layout == "one point":
        X, groups = np.vstack([points, np.tile(points[0], (2000 + each, 1))]), None
    emu = Emulator().fit(X, rough(X), groups=groups)
    fresh = rng.random((2000, 2))
    assert 0.4 < emu._fit.scores.rmse[0] / rms(emu.predict(fresh) - rough(fresh)) < 2.5


@pytest.mark.long
def test_the_order_of_unequal_replicates_does_not_move_the_std():
    rng = np.random.default_rng(0)
    X = design(80, rng.integers(1, 60, 80), rng)
    y = rng.poisson(np.exp(wave(X))).astype(float)
    first, second = (
        Emulator().fit(X[rows], y[rows]).predict(FRESH, return_std=True)[1]
        for rows in (slice(None), rng.permutation(len(X)))
    )
    np.testing.assert_allclose(first, second, rtol=1e-6)


@pytest.mark.long
@pytest.mark.parametrize("each", [1, 60])
def test_the_std_of_a_rare_event_is_its_true_one(each):
    rng = np.random.default_rng(1)
    X = design(6000 // each, each, rng)
    emu = Emulator().fit(X, 1.0 * (rng.random(6000) < 0.1 * X[:, 0] ** 2))
    chance = 0.1 * FRESH[:, 0] ** 2
    true = np.sqrt(np.mean(chance * (1 - chance)))
    assert rms(emu.predict(FRESH, return_std=True)[1]) == pytest.approx(true, rel=0.25)
    emu.partial_fit([[0.5, 0.5]], [0.0])
    assert rms(emu.predict(FRESH, return_std=True)[1]) == pytest.approx(true, rel=0.25)


@pytest.mark.long
def test_many_precise_replicates_do_as_well_as_their_means():
    rng = np.random.default_rng(0)
    X = design(40, 100, rng)
    y = noisy(X, rng, 0.001)
    whole, of_means = Emulator().fit(X, y), Emulator().fit(X[::100], y.reshape(40, 100).mean(1))
    errors = [rms(emu.predict(FRESH) - wave(FRESH)) for emu in (whole, of_means)]
    assert errors[0] < 2 * errors[1]


def test_an_exact_gp_of_replicates_keeps_to_its_size():
    rng = np.random.default_rng(0)
    X = design(30, 10, rng)
    Y = np.sin(np.arange(1, 7) * X[:, [0, 1] * 3]) + 0.02 * rng.standard_normal((300, 6))
    fitted = Emulator(max_model_size="2MB").fit(X, Y)._fit
    assert fitted.exact
    assert sum(network.modes.nbytes for network in fitted.model.mixture.networks) < 2e6


@pytest.mark.long
def test_the_offset_between_two_batches_counts_as_error():
    rng = np.random.default_rng(0)
    X, batch = np.tile(design(60, 20, rng), (2, 1)), np.repeat([0, 1], 1200)
    emu = Emulator(max_model_size="2MB").fit(X, noisy(X, rng, 0.05) + batch, groups=batch)
    assert emu._fit.scores.rmse[0] == pytest.approx(1, rel=0.1)


def test_a_group_for_each_row_calibrates_at_the_points_themselves():
    rng = np.random.default_rng(0)
    X = design(6, 30, rng)
    emu = Emulator().fit(X, 10 * wave(X) + rng.normal(0, 0.1, 180), groups=np.arange(180))
    np.testing.assert_allclose(emu.predict(X[::30], return_std=True)[1], 0.1, rtol=0.35)


def test_copies_of_a_few_rows_do_not_sway_the_fit():
    rng = np.random.default_rng(1)
    X = rng.random((60, 2))
    y, rows = noisy(X, rng), np.r_[:60, np.repeat([0, 1, 2], 50)]
    means = [Emulator().fit(X[own], y[own]).predict(FRESH) for own in (rows, slice(None))]
    np.testing.assert_allclose(*means, atol=1e-3)


@pytest.mark.long
@pytest.mark.parametrize("weight", [1, 7])
def test_detail_that_the_centres_miss_is_not_taken_for_noise(weight):
    rng = np.random.default_rng(0)
    X = design(900, 4, rng)
    y = noisy(X, rng, 0.05) + 0.3 * np.sin(40 * X[:, 0]) * np.cos(37 * X[:, 1])
    emu = Emulator(max_model_size="1MB", refine=False)
    emu.fit(X, y, sample_weight=np.full(3600, weight))
    share = emu._fit.model.error_model.noise_share[0]
    assert np.sqrt(share) * emu._fit.scores.rmse[0] == pytest.approx(0.05, rel=0.2)


def test_held_out_rows_on_centres_do_not_inflate_the_std():
    rng = np.random.default_rng(2)
    X = rng.random((700, 2))
    emu = Emulator(centers=X, kernel="matern52", length_scale=0.5).fit(X, noisy(X, rng))
    assert rms(emu.predict(FRESH, return_std=True)[1]) == pytest.approx(0.2, rel=0.2)


@pytest.mark.long
def test_a_yes_or_no_output_counts_the_points_whose_runs_all_agree():
    rng = np.random.default_rng(3)

    def chance(X):
        return 1 / (1 + np.exp(-8 * (wave(X) - 0.6)))

    X = design(150, 16, rng)
    emu = Emulator().fit(X, 1.0 * (rng.random(len(X)) < chance(X)))
    assert rms(emu.predict(FRESH) - chance(FRESH)) < 0.07
    noise = np.sqrt(np.mean(chance(X) * (1 - chance(X))))
    assert emu._fit.scores.rmse[0] == pytest.approx(noise, rel=0.08)


@pytest.mark.long
def test_a_mass_at_zero_is_learnt_between_the_points():
    rng = np.random.default_rng(4)
    X = design(80, 40, rng)
    rain = np.where(rng.random(len(X)) < X[:, 0], 0, rng.gamma(2, size=len(X)))
    emu = Emulator().fit(X, rain)
    assert np.abs(emu.predict_cdf(FRESH, 0) - FRESH[:, 0]).mean() < 0.05


def test_each_point_is_left_out_as_a_fit_without_it_would(monkeypatch):
    rng = np.random.default_rng(5)
    X = design(14, 6, rng)
    y = np.round(noisy(X, rng), 1)  # so that some replicates are equal
    weights = rng.integers(1, 3, len(X))
    fixed = {"kernel": "gaussian", "length_scale": 0.5, "nugget": 0.1, "centers": X[::6]}
    found = []
    in_turn = assembly.Assessor.in_turn
    monkeypatch.setattr(assessment.OutOfSample, "allowing_for", lambda own, _: own)
    monkeypatch.setattr(
        assembly.Assessor, "in_turn", lambda *args: found.append(in_turn(*args)) or found[-1]
    )
    coding = Emulator(**fixed).fit(X, y, sample_weight=weights)._fit.model.coding
    monkeypatch.undo()
    unseen = found[0]
    trained = np.isin(X[:, 0], unseen.rows.X[:, 0])
    assert len(unseen.rows) == trained.sum()
    for row in range(3):
        point = unseen.rows.X[row]
        others = trained & (X[:, 0] != point[0])
        rival = Emulator(**fixed).fit(X[others], y[others], sample_weight=weights[others])
        mean = unseen.terms.mean[row] * coding.scale + coding.shift
        assert mean == pytest.approx(rival.predict([point]), abs=1e-6)


def test_replicates_merge_into_their_weighted_mean():
    X = np.array([[5.0], [2], [5], [5]])
    labels = points_of(X, np.array([7, 7, 7, 8]))
    assert labels.tolist() == [0, 1, 0, 2]
    merged = Sample(X, np.array([[1.0], [2], [5], [9]]), np.array([3.0, 1, 1, 2])).merged(labels)
    assert (merged.N.ravel().tolist(), merged.weights.tolist()) == ([2, 2, 9], [4, 1, 2])
