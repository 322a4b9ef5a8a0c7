"""Awkward data that must just work, and bad input that must be named."""

import numpy as np
import pytest
from sklearn.utils.estimator_checks import parametrize_with_checks

import bigemu
from bigemu import Emulator

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

X = np.random.default_rng(0).integers(0, 200, (300, 2)).astype(float)
Y = np.round(1000 * np.sin(X[:, 0] / 60) + 3 * X[:, 1])
KINDS = {
    "exact": {},
    "streamed": {"n_centers": 25, "refine": False},
    "patches": {"n_centers": 9, "refine": True},
}


@parametrize_with_checks(
    [Emulator()],
    expected_failed_checks=lambda _: {
        "check_sample_weight_equivalence_on_dense_data": (
            "tuning counts a repeated row once, and a weighted one at its weight"
        ),
    },
)
@pytest.mark.filterwarnings("ignore::bigemu.BigemuWarning")
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("points", "values"),
    [
        pytest.param(np.tile(X[:150], (2, 1)), np.tile(Y[:150], 2), id="duplicates"),
        pytest.param(np.c_[X, np.full(300, 0.1), np.zeros(300)], Y, id="constant inputs"),
        pytest.param(X.astype(np.int16), Y.astype(int), id="integers"),
        pytest.param(X.astype(np.float32), Y.astype(np.float32), id="float32"),
        pytest.param(X + 1e9, Y + 1e9, id="near 1e9"),
        pytest.param(X * [1e-9, 1e9], Y * 1e-9, id="near 1e-9"),
        pytest.param(X, np.c_[Y, np.full(300, 0.7)], id="one constant output"),
        pytest.param(X, np.full(300, 0.7), id="constant output"),
    ],
)
def test_awkward_data_just_works(points, values, kind):
    emu = Emulator(kernel="matern52", trend="linear", **KINDS[kind]).fit(points, values)
    mean, std = emu.predict(points, return_std=True)
    assert np.all(
        np.abs(mean - values).mean(axis=0) <= 0.01 * values.std(axis=0) + 1e-12 * values.max()
    )
    assert np.all(std >= 0) and np.isfinite(std).all()
    assert not emu.is_outside(points).any()


@pytest.mark.filterwarnings("ignore::bigemu.BigemuWarning")
@pytest.mark.parametrize(
    "options", [{}, {"n_centers": 1}, {"refine": True}, {"kernel": "linear_spline"}]
)
@pytest.mark.parametrize("n", [1, 2, 5])
def test_a_few_rows_give_finite_answers(n, options):
    emu = Emulator(**options).fit(X[:n], Y[:n])
    assert np.isfinite([emu.predict(X, return_std=True), emu.predict_interval(X)]).all()
    assert emu.predict(X[:0], return_std=True)[1].shape == (0,)


def test_bad_rows_are_dropped_counted_and_named():
    points, values = X.copy(), Y.copy()
    points[:3, 1], values[2:6] = np.nan, np.inf
    with pytest.warns(bigemu.BigemuWarning, match=r"Dropped 6 of 300 rows.*'y' \(4\).*\(3\)"):
        emu = Emulator().fit(points, values)
    assert (emu.n_rows_, emu.n_dropped_) == (294, 6)
    mean, std = emu.predict(points, return_std=True)
    np.testing.assert_allclose(mean[3:], Emulator().fit(X[6:], Y[6:]).predict(X[3:]))
    assert np.isnan([mean[:3], std[:3], emu.sample_y(points)[:3, 0]]).all()
    assert emu.is_outside(points[:4]).tolist() == [True, True, True, False]
    with pytest.raises(ValueError, match=r"on_missing='raise', and 6 row"):
        Emulator(on_missing="raise").fit(points, values)


def test_outputs_with_different_masks_are_told_what_each_cost():
    values = np.c_[Y, -Y]
    values[:100, 1], values[:5] = np.nan, np.nan
    with pytest.warns(bigemu.BigemuWarning, match=r"'y\[1\]' \(95\)\. To keep those rows"):
        assert Emulator().fit(X, values).n_rows_ == 200


def test_a_row_of_weight_zero_is_left_out():
    weights, values = np.arange(300) % 2, np.where(np.arange(300) % 2, Y, 1e9)
    found = Emulator().fit(X, values, sample_weight=weights).predict(X)
    np.testing.assert_array_equal(found, Emulator().fit(X[1::2], Y[1::2]).predict(X))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_centers": 301}, "more centres than rows"),
        ({"n_centers": 2.5}, "whole number"),
        ({"n_centers": 9000}, "beyond max_model_size"),
        ({"n_centers": 10**6, "max_model_size": "1PB"}, "limit of 20,000"),
        ({"n_centers": 5, "centers": X[:4]}, "differs from the number"),
        ({"n_centers": "all", "centers": X[:4]}, "cannot be given too"),
        ({"n_centers": "all", "refine": True}, "nothing for refine"),
        ({"centers": X[:4, :1]}, r"shape \(r, 2\)"),
        ({"centers": X[:4] * np.nan}, "finite"),
        ({"kernel": "rbf"}, "one of 'auto', 'gaussian'"),
        ({"kernel": "cubic", "trend": "constant"}, "linear trend or more"),
        ({"kernel": "cubic", "variance": "posterior"}, "cubic is not"),
        ({"prior": "weights", "variance": "cluster"}, "conflicts"),
        ({"n_centers": 2, "variance": "cluster"}, "3 centres"),
        ({"length_scale": [1, 2, 3]}, "or 2 of them"),
        ({"length_scale": 0}, "above zero"),
        ({"nugget": -1}, "zero or more"),
        ({"max_model_size": "big"}, "256MB"),
        ({"n_components": 2}, "number of outputs"),
        ({"log": ["X"]}, "needs positive values"),
        ({"trend": lambda X: np.ones(3)}, "one row for each"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message) as caught:
        Emulator(**options).fit(X - 1, Y)
    assert isinstance(caught.value, bigemu.BigemuError)


def test_other_bad_calls_are_named():
    with pytest.raises(ValueError, match=r"No usable rows.*'y' \(300\)"):
        Emulator().fit(X, Y * np.nan)
    with pytest.raises(ValueError, match="cannot be negative"):
        Emulator().fit(X, Y, sample_weight=-np.ones(300))
    with pytest.raises(ValueError, match=r"200,000 rows the model would take 320\.00 GB"):
        Emulator("all").fit(np.zeros((200_000, 1)), np.zeros(200_000))
    with pytest.raises(ValueError, match="level must lie between"):
        Emulator().fit(X[:9], Y[:9]).predict_interval(X, 95)
