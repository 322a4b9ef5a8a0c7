"""Data and arguments on which a model could be wrong without saying so."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel

import bigemu
from bigemu import Emulator

X, NEW = np.random.default_rng(0).random((300, 2)), np.random.default_rng(99).random((2000, 2))
FIXED = {"kernel": "gaussian", "length_scale": 0.3}


def smooth(points):
    return np.sin(6 * points[:, 0]) * points[:, 1]


def field(points):
    return np.sin(np.outer(points[:, 0], np.linspace(1, 9, 100)) + 3 * points[:, 1:])


def coverage(emu, truth):
    lower, upper = emu.predict_interval(NEW)
    return np.mean((lower <= truth) & (truth <= upper))


@pytest.mark.parametrize(("rows", "options"), [(60, {}), (300, {"n_centers": 50, "refine": False})])
def test_one_output_is_not_given_up_for_more_digits_in_the_others(rows, options):
    def outputs(points):
        return np.c_[np.sin(points[:, :1] * (1 + np.arange(19) / 6)), np.sin(6 * points[:, 1])]

    emu = Emulator(**options).fit(X[:rows], outputs(X[:rows]))
    assert np.std(emu.predict(NEW) - outputs(NEW), axis=0).max() < 0.02


@pytest.mark.parametrize(
    ("rows", "options"),
    [
        (60, {}),
        (200, {"kernel": "gaussian"}),
        (64, {"n_centers": 60, "refine": False, **FIXED}),
        (100, {"n_centers": 50, "refine": False, "nugget": 0, **FIXED}),
    ],
)
def test_intervals_hold_on_a_few_noise_free_rows(rows, options):
    designs = np.random.default_rng(1).random((12, rows, 2))
    found = [coverage(Emulator(**options).fit(Z, smooth(Z)), smooth(NEW)) for Z in designs]
    print(rows, np.mean(found), np.min(found))
    assert np.mean(found) > 0.9


def test_a_trend_that_can_pass_through_every_row_is_named():
    points = np.random.default_rng(0).random((50, 10))
    with pytest.raises(ValueError, match="it has 66, for 50 rows"):
        Emulator(trend="quadratic").fit(points, points[:, 0])
    with pytest.warns(bigemu.BigemuWarning, match="11 terms for 11 rows"):
        Emulator(kernel="cubic").fit(points[:11], np.sin(points[:11, 0]))


def test_what_fixed_components_miss_in_later_rows_is_in_the_intervals():
    emu = Emulator(**FIXED).fit(X[:4], field(X[:4]))
    with pytest.warns(bigemu.BigemuWarning, match="components miss"):
        emu.partial_fit(X[4:100], field(X[4:100]))
    assert coverage(emu, field(NEW)) > 0.9
    with pytest.raises(ValueError, match="miss 100% of the variance"):
        Emulator(**FIXED).fit(X[:1], field(X[:1])).partial_fit(X[1:50], field(X[1:50]))


def test_an_update_refits_a_field_that_has_outgrown_its_components(tmp_path):
    np.savez(tmp_path / "1.npz", X=X[:4], y=field(X[:4]))
    emu = Emulator(**FIXED).fit(tmp_path)
    np.savez(tmp_path / "2.npz", X=X[4:100], y=field(X[4:100]))
    assert "components miss" in emu.update().update_report_["refit_reasons"][0]
    assert np.std(emu.predict(NEW) - field(NEW)) < 0.02


def test_large_outputs_do_not_crowd_a_small_one_out_of_the_components():
    def simulate(X):
        return np.c_[1e5 * np.outer(X[:, 0], np.linspace(1, 2, 69)), np.sin(6 * X[:, 1])]

    emu = Emulator(**FIXED).fit(X[:60], simulate(X[:60]))
    assert np.std((emu.predict(NEW) - simulate(NEW))[:, -1]) < 0.05


def test_a_model_described_in_closed_form_gets_no_patches():
    emu = Emulator(10, signal_variance=100.0, variance="posterior", **FIXED).fit(X, smooth(X))
    assert emu.predict([[9, 9]], return_std=True)[1] > 10


def test_named_arguments_go_by_name_even_after_a_save(tmp_path):
    table = pd.DataFrame(X, columns=["a", "b"])
    scales = pd.Series({"b": 5.0, "a": 0.2})
    emu = Emulator(centers=table[["b", "a"]][:9], kernel="gaussian", length_scale=scales)
    emu.set_params(refine=False).fit(table, smooth(X)).save(tmp_path / "m")
    for found in emu, clone(bigemu.load(tmp_path / "m")).fit(table, smooth(X)):
        np.testing.assert_allclose(found.length_scale_, [0.2, 5])
        np.testing.assert_allclose(found.centers_, X[:9])


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: Emulator(log=True).fit(X, smooth(X)), "log must be"),
        (lambda: Emulator(centers=[[1, 2], [3]]).fit(X, smooth(X)), "centers must have shape"),
        (lambda: Emulator.cluster_gp(centers=5).fit(X, smooth(X)), "centers must have shape"),
        (lambda: Emulator(length_scale={"c": 1}).fit(X, smooth(X)), "must name exactly"),
        (lambda: Emulator(**FIXED).sample_y([["a"]], from_prior=True), "array of numbers"),
        (lambda: Emulator().fit(X, smooth(X) * 1e200), "'y' is of size"),
        (lambda: Emulator().fit(X * 1e-200, smooth(X)), "Rescale"),
    ],
)
def test_mistakes_are_named(call, words):
    with pytest.raises(bigemu.BigemuError, match=words):
        call()


@pytest.mark.parametrize(
    "options",
    [
        *({"kernel": k} for k in ("thin_plate", "cubic", "linear_spline", "multiquadric")),
        {"kernel": "matern52", "prior": "weights"},
    ],
    ids=str,
)
@pytest.mark.parametrize("nugget", [0, "auto"])
def test_interpolants_without_a_cluster_term_have_intervals_that_hold(options, nugget):
    designs = np.random.default_rng(1).random((8, 100, 2))
    emu = Emulator("all", nugget=nugget, **options)
    found = [coverage(emu.fit(Z, smooth(Z)), smooth(NEW)) for Z in designs]
    print(options, np.mean(found), np.min(found))
    assert 0.9 < np.mean(found) < 0.995


def test_rows_that_are_listed_twice_are_not_taken_for_free_of_noise():
    y = smooth(X[:150]) + 0.1 * np.random.default_rng(1).standard_normal(150)
    once = Emulator(kernel="matern32").fit(X[:150], y)
    twice = Emulator(kernel="matern32").fit(np.tile(X[:150], (2, 1)), np.tile(y, 2))
    assert twice.n_rows_ == 300
    for found, expected in zip(
        *(e.predict(NEW, return_std=True) for e in (twice, once)), strict=True
    ):
        np.testing.assert_allclose(found, expected, atol=0.002)


def test_length_scales_are_tuned_under_a_signal_variance_that_is_given():
    y = smooth(X[:120]) + 0.02 * np.random.default_rng(1).standard_normal(120)
    kernel = ConstantKernel(0.02, "fixed") * RBF([0.3, 0.3]) + WhiteKernel(1e-3)
    expected = GaussianProcessRegressor(kernel).fit(X[:120], y).kernel_.k1.k2.length_scale
    emu = Emulator(kernel="gaussian", trend=None, signal_variance=0.02).fit(X[:120], y)
    np.testing.assert_allclose(emu.length_scale_, expected, rtol=0.03)


def test_the_last_output_can_have_its_own_length_scales_when_few_can():
    Y = np.c_[np.sin(X[:220, :1] * np.linspace(3, 4, 7)), np.sin(9 * X[:220, 1])]
    Y += 0.01 * np.random.default_rng(1).standard_normal(Y.shape)
    scales = Emulator(kernel="matern52", max_model_size="1MB").fit(X[:220], Y).length_scale_
    assert len(np.unique(scales, axis=0)) == 2
    assert scales[-1, 0] > 10 * scales[-1, 1]


def test_replicates_that_happen_to_be_equal_all_count():
    points = np.repeat(np.linspace(0, 1, 12), 40)[:, None]
    y = np.random.default_rng(0).random(480) < 0.3 + 0.4 * points[:, 0]
    jittered = y + 1e-9 * np.arange(480)
    found, expected = (
        Emulator(**FIXED).fit(points, v).predict(points) for v in (1.0 * y, jittered)
    )
    np.testing.assert_allclose(found, expected, atol=1e-6)
