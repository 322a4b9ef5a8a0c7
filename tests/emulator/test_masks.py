"""With on_missing="mask", a row trains the outputs that it has."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bigemu
from bigemu import BigemuWarning, Emulator, open_data
from bigemu.analysis.report import write_report
from bigemu.errors import InputError

pytestmark = pytest.mark.filterwarnings("error::bigemu.BigemuWarning")


def simulate(n, seed=0, missing=0.5):
    rng = np.random.default_rng(seed)
    X = rng.random((n, 2))
    Y = np.c_[np.sin(7 * X[:, 0]) * X[:, 1], np.cos(5 * X[:, 1]) + 0.2 * X[:, 0]]
    return X, np.where(rng.random((n, 2)) < missing, np.nan, Y)


@pytest.fixture(scope="module")
def emu():
    return Emulator(kernel="matern52", on_missing="mask").fit(*simulate(150))


@pytest.mark.parametrize(("n", "method"), [(150, {}), (6000, {"n_centers": 40, "refine": False})])
@pytest.mark.long
def test_it_is_as_good_as_separate_fits(n, method):
    (X, Y), (T, truth) = simulate(n), simulate(1000, 1, missing=0)
    method = {"kernel": "matern52", **method}
    emu = Emulator(on_missing="mask", **method).fit(X, Y)
    assert emu.n_rows_ == n - emu.n_dropped_ == np.isfinite(Y).any(axis=1).sum()
    for j, has in enumerate(np.isfinite(Y).T):
        alone = Emulator(**method).fit(X[has], Y[has, j]).predict(T)
        assert np.std(emu.predict(T)[:, j] - truth[:, j]) < 1.1 * np.std(alone - truth[:, j])


def test_everything_that_a_model_says_covers_every_output(emu, tmp_path):
    T, truth = simulate(5, 1, missing=0)
    emu.save(tmp_path / "m.zarr")
    for model in (emu, bigemu.load(tmp_path / "m.zarr"), pickle.loads(pickle.dumps(emu))):
        mean, std = model.predict(T, return_std=True)
        assert_allclose(mean, truth, atol=0.02)
        assert_array_equal(model.gradient(T), emu.gradient(T))
    assert_allclose(np.einsum("iij->ij", emu.predict(T, return_cov=True)[1]), std**2, 1e-6)
    assert_allclose(emu.sample_y(T, 50).mean(axis=2), mean, atol=0.02)
    assert emu.length_scale_.shape == (2, 2) and np.isfinite(emu.nugget_).all()
    assert emu.weights_.shape == (len(emu.centers_), 2)
    assert "2 sets of outputs" in emu._repr_html_()


@pytest.mark.parametrize("from_prior", [False, True])
def test_no_two_outputs_or_seeds_share_their_random_numbers(from_prior):
    with warnings.catch_warnings(action="ignore"):
        emu = Emulator(kernel="gaussian", length_scale=0.3, on_missing="mask").fit(*simulate(60))
    draws = [emu.sample_y([[2.0, 2.0]], 200, seed, from_prior=from_prior)[0] for seed in (0, 1)]
    assert_allclose(np.corrcoef(np.vstack(draws)), np.eye(4), atol=0.3)


def test_the_analyses_use_every_output(emu, tmp_path):
    X, Y = simulate(400, 2)
    found = bigemu.validate(emu, X, Y)
    assert_allclose(found.rmse, np.sqrt(np.nanmean((emu.predict(X) - Y) ** 2, axis=0)), 1e-4)
    write_report(found, emu, tmp_path / "report.html")
    first = bigemu.sobol(emu).first_order
    assert first["X[0]"][0] > 0.6 and first["X[1]"][1] > 0.9
    match = bigemu.history_match(emu, [0.3, 0.0], 0.02, candidates=4000)
    assert np.abs(emu.predict(match.points) - [0.3, 0]).max() < 0.1
    assert bigemu.suggest(emu, 3).shape == (3, 2)


@pytest.mark.parametrize("method", [{}, {"n_centers": 30, "refine": False}])
def test_more_rows_reach_the_outputs_that_they_have(tmp_path, method):
    X, Y = simulate(260)
    Y[200:, 0] = np.nan
    runs, path = pd.DataFrame(np.c_[X, Y], columns=list("abuv")), tmp_path / "runs.csv"
    runs[:150].to_csv(path, index=False)
    emu = Emulator(kernel="matern52", on_missing="mask", **method)
    emu.fit(open_data(path, ["a", "b"], ["u", "v"]), checkpoint=tmp_path / "checkpoint")
    for stop in (200, 230):
        runs[:stop].to_csv(path, index=False)
        emu.update(refit="never")
    assert emu.update().update_report_["status"] == "unchanged"
    emu.partial_fit(runs[230:])
    assert [fitted.tally.used for fitted in emu._members] == np.isfinite(Y).sum(axis=0).tolist()
    assert emu.n_rows_ == np.isfinite(Y).any(axis=1).sum()


def test_outputs_that_were_fitted_together_say_when_that_loses_rows():
    emu = Emulator(kernel="gaussian", on_missing="mask").fit(*simulate(40, missing=0))
    with pytest.warns(BigemuWarning, match="had the same gaps"):
        emu.partial_fit(*simulate(40, 1))


def test_a_field_with_a_gap_of_its_own_in_every_cell_is_refused_with_the_way_out():
    X, rng = simulate(50)[0], np.random.default_rng(0)
    with pytest.raises(InputError, match="name its dimensions as inputs"):
        Emulator(on_missing="mask").fit(X, np.where(rng.random((50, 99)) < 0.2, np.nan, X[:, :1]))


def test_two_fields_keep_their_own_components():
    X, Y = simulate(80)
    fields = {"X": X, "u": Y[:, :1] * np.arange(1, 51), "v": Y[:, 1:] + np.arange(50)}
    emu = Emulator(kernel="matern52", on_missing="mask").fit(open_data(fields, "X", ["u", "v"]))
    known = np.c_[fields["u"], fields["v"]]
    assert np.nanmax(np.abs(emu.predict(X) - known)) < 0.05
