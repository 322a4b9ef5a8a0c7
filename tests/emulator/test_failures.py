"""Failed runs teach the model where runs fail, and the analyses keep away from there or say so."""

import pickle

import dask.array as da
import numpy as np
import pytest
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import ndtr

import bigemu
from bigemu import BigemuWarning, Emulator
from bigemu.maths.uncertainty.probit import Probit

pytestmark = pytest.mark.filterwarnings("ignore::bigemu.BigemuWarning")
FRESH = np.random.default_rng(99).random((3000, 2))
SMALL = {"n_centers": 20, "kernel": "gaussian", "length_scale": 0.4, "refine": False}


def fails(X):
    return X[:, 0] + X[:, 1] > 1.45


def run(X):
    return np.where(fails(X), np.nan, np.sin(3 * X[:, 0]) - 2 * X[:, 1] - 2 * X[:, 0])


def points(n, seed=0):
    return np.random.default_rng(seed).random((n, 2))


@pytest.fixture(scope="module")
def emu():
    return Emulator().fit(points(150), run(points(150)))


def test_expectation_propagation_agrees_with_quadrature():
    rng = np.random.default_rng(0)
    F = 2 * rng.standard_normal((12, 1))
    labels = F[:, 0] + rng.standard_normal(12) > 0
    w = np.linspace(-6, 6, 4001)
    each = ndtr(np.where(labels, 1, -1)[:, None] * F * w)
    posterior = each.prod(axis=0) * np.exp(-w * w / 2)
    found = Probit.fit(F, labels)
    exact = ndtr(F * w) @ posterior / posterior.sum()
    assert_allclose(found.probability(F), exact, atol=0.02)
    left_out = posterior.sum() / (posterior / np.maximum(each, 1e-300)).sum(axis=1)
    assert_allclose(np.exp(found.log_scores), left_out, atol=0.03)


def test_the_region_is_found_and_survives_saving(emu, tmp_path):
    chances = emu.failure_probability(FRESH)
    assert np.mean((chances > 0.5) == fails(FRESH)) > 0.96
    emu.save(tmp_path / "m.zarr")
    for twin in bigemu.load(tmp_path / "m.zarr"), pickle.loads(pickle.dumps(emu)):
        assert_array_equal(twin.failure_probability(FRESH), chances)
    assert_allclose(emu.failure_probability(da.from_array(FRESH, 1000)).compute(), chances)
    assert np.isnan(emu.failure_probability([[np.nan, 0.5]])).all()


@pytest.mark.parametrize("n", [40, 200, 5000])
def test_values_missing_at_random_are_no_region(n):
    for seed in range(5):
        X = points(n, seed)
        y = np.where(np.random.default_rng(seed + 50).random(n) < 0.2, np.nan, X.sum(axis=1))
        chances = Emulator(**{**SMALL, "n_centers": 9}).fit(X, y).failure_probability(FRESH)
        assert_allclose(chances, np.isnan(y).mean())


def test_missing_inputs_and_weights_of_zero_are_no_failures():
    X = points(200)
    weights = np.where(fails(X), 0, 1.0)
    X[:5, 0] = np.nan
    y = np.where(weights > 0, X.sum(axis=1), np.nan)
    assert not Emulator().fit(X, y, sample_weight=weights).failure_probability(FRESH).any()


def test_many_runs_are_sampled_alike_in_any_chunks_and_give_true_chances():
    X = points(60_000)
    chance = 0.1 * X[:, 0] ** 2
    Y = np.where(np.random.default_rng(1).random(len(X)) < chance, np.nan, X[:, 1])[:, None]
    order = np.argsort(Y[:, 0])  # so that some chunks hold nothing but failures
    fits = [
        Emulator(**SMALL, max_model_size="20MB").fit(*(da.from_array(a, size) for a in arrays))
        for size, arrays in ((60_000, (X, Y)), (700, (X[order], Y[order])))
    ]
    assert len(fits[0]._fit.outcomes.sound.kept) < 2000
    found = [fit.failure_probability(FRESH) for fit in fits]
    assert_array_equal(*found)
    assert np.abs(found[0] - 0.1 * FRESH[:, 0] ** 2).mean() < 0.005


def test_a_loop_of_suggestions_advances_and_repeats_nothing():
    X = points(20)
    for _ in range(6):
        X = np.r_[X, bigemu.suggest(Emulator().fit(X, run(X)), 6, [(0, 1), (0, 1)])]
    assert len(np.unique(X, axis=0)) == len(X)
    assert fails(X[20:]).mean() < 0.25


def test_candidates_that_have_been_run_are_left_out(emu):
    new = points(30, 5) / 2
    found = bigemu.suggest(emu, 30, candidates=np.r_[points(150), new])
    assert_array_equal(np.unique(found, axis=0), np.unique(new, axis=0))
    with pytest.raises(ValueError, match="0 usable candidates that have not been run"):
        bigemu.suggest(emu, 1, candidates=points(150))
    with pytest.warns(BigemuWarning, match="3 of these 3 runs are likely to fail"):
        bigemu.suggest(emu, 3, [(0.9, 1), (0.9, 1)])


def test_an_optimum_stays_where_runs_succeed(emu):
    with pytest.warns(BigemuWarning, match="better values where runs may fail"):
        best = bigemu.optimize(emu)
    assert best.failure_probability < 0.11
    assert run(best.x[None])[0] < np.nanquantile(run(FRESH), 0.02)


def test_inverse_problems_say_that_their_answers_would_fail(emu):
    with pytest.warns(BigemuWarning, match="not ruled out lie where runs are likely to fail"):
        bigemu.history_match(emu, -3.3, 0.05, candidates=2000)
    with pytest.warns(BigemuWarning, match="samples lie where runs are likely to fail"):
        bigemu.calibrate(emu, -3.3, 0.05, n_samples=200)


@pytest.mark.parametrize("arguments", [{}, SMALL])
def test_batches_teach_it_even_if_they_all_fail(arguments, tmp_path):
    X = points(300)
    sound, failed = X[~fails(X)], X[fails(X)]
    grown = Emulator(**arguments).fit(sound, run(sound)).partial_fit(failed, run(failed))
    group = zarr.open_group(tmp_path / "runs.zarr")
    arrays = [
        group.create_array(n, data=v, fill_value=-1) for n, v in (("X", sound), ("y", run(sound)))
    ]
    updated = Emulator(**arguments).fit(tmp_path / "runs.zarr")
    arrays[0].append(failed)
    arrays[1].append(run(failed))
    assert updated.update().update_report_["status"] == "recorded"
    assert updated.update().update_report_["status"] == "unchanged"
    for own in grown, updated:
        assert own.n_dropped_ == len(failed)
        assert np.mean((own.failure_probability(FRESH) > 0.5) == fails(FRESH)) > 0.96


def test_a_result_that_arrives_late_is_no_longer_a_failure(tmp_path):
    X = points(200)
    group = zarr.open_group(tmp_path / "runs.zarr")
    group.create_array("X", data=X)
    y = group.create_array("y", data=np.where(fails(X), np.nan, X[:, 0]))
    emu = Emulator().fit(tmp_path / "runs.zarr")
    assert emu.failure_probability([[0.95, 0.95]]) > 0.9
    y[:] = X[:, 0]
    assert emu.update().failure_probability([[0.95, 0.95]]) == 0


def test_with_masks_a_run_fails_only_where_every_output_does():
    X = points(300)
    Y = np.c_[run(X), np.where(X[:, 0] > 0.7, np.nan, X[:, 1])]
    chances = Emulator(on_missing="mask").fit(X, Y).failure_probability([[0.9, 0.1], [0.9, 0.9]])
    assert chances.round().tolist() == [0, 1]
