"""Failed runs are named and can be called missing, and training rows do not pass for tests."""

import warnings

import numpy as np
import pandas as pd
import pytest

import bigemu
from bigemu.errors import BigemuWarning, InputError, InputTypeError
from bigemu.maths.uncertainty.error_model import ErrorModel

QUICK = "--kernel gaussian --length-scale 1"


def quick(**more):
    return bigemu.Emulator(kernel="gaussian", length_scale=1.0, **more)


def test_failed_runs_are_counted_and_left_out_by_fits_and_updates(cli, runs):
    frame = runs(120).assign(z=lambda f: f.a * f.b)
    frame.loc[frame.index % 4 == 0, ["y", "z"]] = -1
    frame[:80].to_csv("d.csv", index=False)
    fit = f"fit d.csv --inputs a,b --outputs y,z {QUICK} --json -o"
    said = cli(fit, "wrong.zarr").err
    assert "'y' (20 of 80 rows), 'z' (20 of 80 rows)" in said and "--na-values=-1" in said
    ran = cli(fit, "m.zarr", "--na-values=-1")
    assert ran.facts["n_rows"] == 60 and "stands apart" not in ran.err
    frame.to_csv("d.csv", index=False)
    cli("update m.zarr")
    assert bigemu.load("m.zarr").n_rows_ == 90
    assert cli(fit, "y.zarr", "--na-values", "y=-1,-2", "--na-values", "a=7").facts["n_rows"] == 90
    assert "every time" in cli(fit, "n.zarr", "--na-values=1", "--na-values=y=1", status=2).err


@pytest.mark.parametrize(
    ("na_values", "lost"),
    [
        (-9999, [(0, 0), (1, 1), (1, 2)]),
        ([1e30, np.nan], [(2, 2)]),
        ({"y": [-9999, 1e30]}, [(1, 2), (2, 2)]),
        ({"B": -9999, "unused": 1}, [(1, 1)]),
    ],
)
def test_the_forms_of_na_values(na_values, lost):
    columns = {"a": [-9999, 1, 2], "b": [3, -9999, 0], "y": [5, -9999, 1e30], "unused": [1, 1, 1]}
    frame = pd.DataFrame(columns).astype("float32")
    rows = bigemu.open_data(frame, ["a", "b"], "y", na_values=na_values).parts[0].read(0, 3)
    assert list(map(tuple, np.argwhere(np.isnan(np.c_[rows.X, rows.Y])))) == lost


def test_na_values_that_could_not_be_obeyed_are_refused():
    data = {"X": np.ones((3, 2)), "y": np.ones(3)}
    with pytest.raises(InputError, match="no 'lift'"):
        bigemu.open_data(data, na_values={"lift": -1})
    with pytest.raises(InputError, match="only a part"):
        bigemu.open_data(data, na_values={"X[1]": -1})
    with pytest.raises(InputTypeError, match="takes numbers"):
        bigemu.open_data(data, na_values="FAILED")


@pytest.mark.parametrize("value", [-9999, 1e30])
def test_one_wild_input_is_named_and_leaves_the_std_finite(value):
    X = np.random.default_rng(0).random((300, 3))
    y = np.sin(3 * X[:, 0]) + X[:, 1] ** 2 + 0.5 * X[:, 0] * X[:, 2]
    X[0, 0] = value
    with pytest.warns(BigemuWarning) as heard:
        emulator = bigemu.Emulator().fit(X, y)
    assert f"{value:g} stands apart from the other values of 'X[0]' (1 of 300" in str(
        heard[0].message
    )
    assert np.isfinite(
        emulator.predict(np.random.default_rng(1).random((200, 3)), return_std=True)
    ).all()


def test_a_wild_value_that_the_sample_misses_is_still_named(monkeypatch):
    monkeypatch.setattr("bigemu.training.advice.odd_columns._ROWS", 20)
    X = np.random.default_rng(0).random((400, 2))
    X[8, 1] = -9999
    with pytest.warns(BigemuWarning, match=r"'X\[1\]' \(at least 1 of 400 rows"):
        quick().fit(X, X[:, 0])


def test_decades_get_a_hint_unless_they_are_logged(runs):
    frame = runs(60).assign(y=lambda f: 1e5**f.a)
    with pytest.warns(BigemuWarning, match=r"'y' span several decades.*--log"):
        quick().fit(frame[["a", "b"]], frame.y)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*span several decades")
        quick(log=["y"]).fit(frame[["a", "b"]], frame.y)


def test_a_model_that_predicts_nan_is_not_saved(cli, runs, monkeypatch, tmp_path):
    runs(40).to_csv("d.csv", index=False)
    monkeypatch.setattr(ErrorModel, "variance", lambda *_: np.nan)
    assert "finite" in cli(f"fit d.csv --inputs a,b --outputs y {QUICK} -o m.zarr", status=2).err
    assert not (tmp_path / "m.zarr").exists()


@pytest.mark.parametrize(
    ("n_centers", "said"), [("auto", "200 of these 300 rows"), (20, r"about \d\d% of these rows")]
)
def test_validating_on_training_rows_says_so(runs, n_centers, said):
    frame = runs(800)
    X, y = frame[["a", "b"]], frame.y
    emulator = quick(n_centers=n_centers, refine=False).fit(
        X[:500], y[:500], groups=np.arange(500) // 2
    )
    with pytest.warns(BigemuWarning, match=f"flatter, since {said} trained the model"):
        assert "trained the model" in repr(bigemu.validate(emulator, X[300:600], y[300:600]))
    with warnings.catch_warnings(action="error"):
        assert "trained" not in repr(bigemu.validate(emulator, X[500:], y[500:]))
        bigemu.validate(emulator, X[:500], y[:500] + 0.01)  # the same inputs, run again
