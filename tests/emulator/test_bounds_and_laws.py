"""Predictions keep to `output_bounds`, and to the linear laws that the rows obey."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bigemu
from bigemu import BigemuError, BigemuWarning, Emulator, UpdateRejectedError
from bigemu.maths.rows import law_finding

pytestmark = pytest.mark.filterwarnings("ignore::bigemu.BigemuWarning")
BOUNDS = {"y[0]": (0, 1), "y[1]": (0, None), 2: (0.0, np.inf)}
ROUGH = {"n_centers": 25, "kernel": "matern32", "refine": False}
METHODS = {
    "exact": ({}, 90),
    "streamed": (ROUGH, 1500),
    "learned": ({"trend": "learned", "effort": 0.03}, 1500),
    "components": ({**ROUGH, "n_components": 4}, 1500),
}


def parts(n, seed=0):
    """Three parts of a total that is an input. The first is often exactly at 0 or at 1."""
    X = np.random.default_rng(seed).uniform([0, 0, 3], [1, 1, 4], (n, 3))
    first = np.clip(0.5 + 1.5 * np.sin(5 * X[:, 0]) * X[:, 1], 0, 1)
    second = np.exp(-9 * X[:, 0] * X[:, 1])
    return X, np.c_[first, second, X[:, 2] - first - second, np.cos(3 * X[:, 1])]


@pytest.fixture(scope="module", params=METHODS)
def emu(request):
    arguments, n = METHODS[request.param]
    return Emulator(output_bounds=BOUNDS, **arguments).fit(*parts(n))


def test_every_prediction_keeps_the_bounds_and_the_law(emu, tmp_path):
    X = np.r_[parts(150, seed=1)[0], parts(50, seed=2)[0] * [3, 2, 1]]
    emu.save(tmp_path / "model.zarr")
    for model in (emu, bigemu.load(tmp_path / "model.zarr"), pickle.loads(pickle.dumps(emu))):
        mean = model.predict(X)
        lower, upper = model.predict_interval(X)
        draws = model.sample_y(X, 3).transpose(2, 0, 1)
        others = model.predict(X, return_std=True)[0], model.predict(X, return_cov=True)[0]
        for Y in (mean, lower, upper, *draws):
            assert Y[:, :3].min() >= 0 and Y[:, 0].max() <= 1
        for Y in (mean, *others, *draws):
            assert_allclose(Y[:, :3].sum(axis=1), X[:, 2], 1e-12)
        assert (lower <= mean + 1e-9).all() and (mean <= upper + 1e-9).all()
        assert {0, 1} <= set(mean[:, 0])


# The weights of the other two are so large that rounding would drown a finite difference.
@pytest.mark.parametrize("emu", ["exact", "learned"], indirect=True)
def test_the_gradient_is_that_of_the_corrected_mean(emu):
    X = parts(60, seed=1)[0]
    step = 1e-6 * np.eye(3)
    slow = np.stack([emu.predict(X + h) - emu.predict(X - h) for h in step], axis=2) / 2e-6
    assert_allclose(emu.gradient(X), slow, 1e-4, 1e-4)


def test_the_printed_error_is_that_of_the_corrected_mean(emu):
    own = bigemu.validate(emu)
    assert_allclose(own.rmse, emu._fit.scores.rmse, 1e-6)
    fresh = bigemu.validate(emu, *parts(3000, seed=1))
    assert_allclose(fresh.rmse[:3], own.rmse[:3], 0.6)
    assert fresh.coverage[0.95].min() > 0.85


def test_a_law_leaves_an_output_on_a_log_scale_positive():
    X = np.random.default_rng(0).uniform(0.001, 1, (3600, 3))
    a, b = np.exp(-8 * X[:, 0] * X[:, 1]), 1 / (1 + np.exp(9 * X[:, 1] - 3))
    Y = np.c_[a * b, (1 - a) * b, 1 - b] * X[:, 2:]
    mean = Emulator(30, kernel="gaussian", refine=False, log=["y"]).fit(X[:600], Y[:600]).predict(X)
    assert mean.min() > 0
    assert_allclose(mean.sum(axis=1), X[:, 2], 1e-9)


def test_a_bounded_smooth_field_keeps_its_total():
    X = np.random.default_rng(0).uniform([0.2, 0.03], [0.8, 0.1], (300, 2))
    Y = np.exp(-np.square((np.linspace(0, 1, 100) - X[:, :1]) / X[:, 1:]))
    emu = Emulator(**ROUGH, n_components=12, output_bounds={"y": (0, None)})
    mean = emu.fit(X, Y / Y.sum(axis=1, keepdims=True)).predict(X)
    assert mean.min() == 0
    assert_allclose(mean.sum(axis=1), 1, 1e-12)


def test_a_row_outside_the_sample_can_break_a_law(monkeypatch):
    monkeypatch.setattr(law_finding, "MOST_VALUES", 700)
    X, Y = parts(3000)
    assert Emulator(**ROUGH).fit(X, Y)._fit.model.coding.physics.laws
    Y[1234, 2] += 0.5
    with pytest.warns(BigemuWarning, match="A few rows break 1 linear law"):
        assert Emulator(**ROUGH).fit(X, Y)._fit.model.coding.physics.laws is None


def test_members_keep_their_bounds():
    X, Y = parts(80)
    Y[::3, 1] = np.nan
    emu = Emulator(kernel="matern52", on_missing="mask", output_bounds=BOUNDS).fit(X, Y)
    lower, upper = emu.predict_interval(parts(200, seed=1)[0])
    assert (lower[:, :2].min(axis=0) == 0).all() and upper[:, 0].max() == 1


def test_a_gp_that_the_arguments_define_is_not_corrected():
    emu = Emulator(kernel="matern52", length_scale=0.5).fit(*parts(60))
    assert emu._fit.model.coding.physics.laws is None


def test_rows_that_break_a_bound_are_named_but_rounding_passes(tmp_path):
    X, Y = parts(300)
    Y[5, 0] = -1e-12
    emu = Emulator(10, kernel="gaussian", refine=False, output_bounds={"u": (0, 1)})

    def opened():
        table = pd.DataFrame(np.c_[X, Y[:, 0]], columns=[*"abcu"])
        table.to_csv(tmp_path / "runs.csv", index=False)
        return bigemu.open_data(tmp_path / "runs.csv", outputs="u")

    emu.fit(opened())
    Y[[17, 250], 0] = -0.01, 1.5
    message = r"2 rows did not.*row 17 of .*runs.csv has 'u' = -0.01, below 0; row 250 .*above 1"
    with pytest.raises(BigemuError, match=message):
        emu.fit(opened())


def test_an_update_turns_down_rows_that_break_a_bound(tmp_path):
    X, Y = parts(600)
    Y[550, 0] = 1.2
    np.savez(tmp_path / "new.npz", X=X[500:], y=Y[500:])
    emu = Emulator(20, kernel="gaussian", refine=False, output_bounds=BOUNDS).fit(X[:500], Y[:500])
    with pytest.raises(UpdateRejectedError, match=r"row 50 of .*new.npz:50-51"):
        emu.update(tmp_path / "new.npz")
    assert emu.update(tmp_path / "new.npz", exclude=f"{tmp_path}/new.npz:50-51").n_rows_ == 599


@pytest.mark.parametrize("arguments", [{"kernel": "matern52"}, ROUGH])
def test_new_rows_keep_a_law_or_end_it(arguments):
    X, Y = parts(150)
    emu = Emulator(**arguments).fit(X[:100], Y[:100]).partial_fit(X[100:125], Y[100:125])
    assert_allclose(emu.predict(X)[:, :3].sum(axis=1), X[:, 2], 1e-12)
    with pytest.warns(BigemuWarning, match="break 1 linear law"):
        emu.partial_fit(X[125:], Y[125:] + np.array([0, 0, 0.01, 0]))
    assert emu._fit.model.coding.physics.laws is None


def test_an_unusable_row_stays_nan(emu):
    X = parts(3)[0]
    X[1, 0] = np.inf
    for Y in (emu.predict(X), *emu.predict_interval(X), emu.sample_y(X)[..., 0]):
        assert_array_equal(np.isnan(Y), np.tile([[False], [True], [False]], 4))


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ((0, 1), "must give each output's low and high"),
        ({"y[0]": 0}, r"must be \(low, high\)"),
        ({"y[0]": (1, 0)}, "low below high"),
        ({"y[0]": (np.nan, 1)}, "low below high"),
        ({"y[0]": ("0", 1)}, "low below high"),
        ({"y": (0, 1), "y[1]": (2, 3)}, r"leave no room for 'y\[1\]'"),
        ({"y[3]": (0, 1e6)}, "did not"),
        ({"X[0]": (0, 1)}, r"'X\[0\]' is neither"),
        ({"lift": (0, 1)}, "lift"),
    ],
)
def test_bad_bounds_are_refused(bounds, message):
    with pytest.raises(BigemuError, match=message):
        Emulator(output_bounds=bounds).fit(*parts(20))
