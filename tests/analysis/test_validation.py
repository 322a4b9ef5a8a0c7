"""`validate` against the same figures worked out whole, from `predict`."""

import json
import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.metrics import r2_score

import bigemu
from bigemu.analysis.validation import scoring
from bigemu.data.dataset import Dataset
from bigemu.data.selection.part import ArrayPart

INPUTS, OUTPUTS = ["a", "b"], ["u", "v"]


def runs(n, seed):
    rng = np.random.default_rng(seed)
    a, b = rng.uniform(1, 2, n), rng.uniform(100, 200, n)
    u = 1e6 + np.sin(4 * a) * b + rng.normal(0, 1, n)
    return pd.DataFrame({"a": a, "b": b, "u": u, "v": np.exp(3 * a + rng.normal(0, 0.2, n))})


def fit(**arguments):
    table = runs(150, 0)
    return bigemu.Emulator(kernel="gaussian", **arguments).fit(table[INPUTS], table[OUTPUTS])


@pytest.fixture(scope="module")
def emulator():
    return fit(log=["v"])


@pytest.fixture
def small_blocks(monkeypatch):
    def use(rows):
        monkeypatch.setattr(Dataset, "block_rows", rows)

    return use


@pytest.mark.parametrize("variance", ["calibrated", "posterior"])
def test_figures_match_a_dense_evaluation(variance, small_blocks):
    emulator, table = fit(log=["v"], variance=variance), runs(700, 1)
    table["w"] = w = np.random.default_rng(2).uniform(0.1, 3, 700)
    small_blocks(130)
    found = bigemu.validate(emulator, bigemu.open_data(table, INPUTS, OUTPUTS, weights="w"))

    def average(values):
        return np.average(values, axis=0, weights=w)

    X, Y = table[INPUTS].to_numpy(), table[OUTPUTS].to_numpy()
    mean, std = emulator.predict(X, return_std=True)
    rmse = np.sqrt(average((Y - mean) ** 2))
    assert_allclose(found.rmse, rmse)
    assert_allclose(found.normalised_error, rmse / runs(150, 0)[OUTPUTS].std(ddof=0))
    assert_allclose(found.r2, r2_score(Y, mean, sample_weight=w, multioutput="raw_values"))
    assert_allclose(found.max_error, np.abs(Y - mean).max(axis=0))
    upper = emulator.predict_interval(X, 0.9)[1][:, 1]
    spread = np.log(upper / mean[:, 1]) / emulator._fit.model.widths.at(0.9).ravel()[-1]
    densities = (
        stats.norm.logpdf(Y[:, 0], mean[:, 0], std[:, 0]),
        stats.lognorm.logpdf(Y[:, 1], spread, scale=mean[:, 1]),
    )
    assert_allclose(found.nlpd, [-average(d) for d in densities], rtol=1e-6)
    levels, curve = found._curve
    for level in (0.13, *found.coverage):
        lower, upper = emulator.predict_interval(X, level)
        covered = average((lower <= Y) & (upper >= Y))
        assert_allclose(curve[:, np.argmin(np.abs(levels - level))], covered)
        if level in found.coverage:
            assert_allclose(found.coverage[level], covered)
            assert_allclose(found.width[level], average(upper - lower))
    assert [f.name for f in found.outputs] == OUTPUTS
    assert_allclose([f.r2 for f in found.outputs], found.r2)


def test_one_pass_and_a_bounded_sample_whatever_the_chunks(emulator, small_blocks, monkeypatch):
    monkeypatch.setattr(scoring, "_SAMPLE_ROWS", 50)
    table, read, reader = runs(600, 1), [], ArrayPart.reader
    whole = bigemu.validate(emulator, table)
    monkeypatch.setattr(ArrayPart, "reader", lambda s, a, b: read.append(b - a) or reader(s, a, b))
    small_blocks(64)
    X, Y = (
        da.from_array(table[::-1][c].to_numpy(), ((7, 0, 393, 200), 2)) for c in (INPUTS, OUTPUTS)
    )
    pieces = bigemu.validate(emulator, X, Y)
    assert sum(read) == 600
    assert whole._samples[0].X.shape == (50, 2)
    assert_array_equal(pieces._samples[0].X, whole._samples[0].X)
    assert_array_equal(
        pieces._samples[0].y, table.set_index("a").loc[whole._samples[0].X[:, 0], OUTPUTS]
    )
    assert_allclose(pieces._samples[0].mean, emulator.predict(whole._samples[0].X))
    assert repr(pieces) == repr(whole)


def test_the_worst_region_is_where_the_errors_are(emulator):
    table = runs(3000, 1)
    table.loc[table["a"].between(1.7, 1.8), "u"] += 50
    worst = bigemu.validate(emulator, table).outputs[0].worst_regions[0]
    low, high = worst["ranges"]["a"]
    assert 1.5 < low < 1.75 < high < 2
    assert 100 <= worst["ranges"]["b"][0] < worst["ranges"]["b"][1] <= 200
    assert worst["normalised_error"] > 0.2
    assert worst["where"].startswith(f"a {low:.4g} to {high:.4g}")


def test_rows_dropped_and_outside_are_counted(emulator, small_blocks):
    table = runs(200, 1)
    table.loc[:39, "u"], table.loc[50, "a"] = np.nan, np.inf
    table.loc[180:, "b"] += 500
    small_blocks(20)
    with pytest.warns(bigemu.BigemuWarning) as heard:
        found = bigemu.validate(emulator, table)
    assert (found.n_rows, found.n_dropped) == (159, 41)
    assert found.n_outside == emulator.is_outside(table.drop([*range(40), 50])).sum() >= 20
    assert [str(w.message)[:10] for w in heard] == ["Dropped 41", f"{found.n_outside} of 159 "]
    assert np.isfinite(found.rmse).all()


def test_a_field_is_pooled():
    rng, cells = np.random.default_rng(0), np.linspace(0, 1, 2000)

    def field(n):
        X = rng.random((n, 2))
        Y = np.sin(3 * X[:, :1] + cells) * X[:, 1:] + rng.normal(0, 0.01, (n, 2000))
        Y[:, :5], Y[:, 5:500] = np.nan, 0.0
        return X, Y

    (X, Y), (fresh, truth) = field(80), field(150)
    with pytest.warns(bigemu.BigemuWarning, match="no value"):
        emulator = bigemu.Emulator(kernel="gaussian", length_scale=0.7, n_components=4).fit(X, Y)
        found = bigemu.validate(emulator, fresh, truth)
    (pooled,), errors = found.outputs, (truth - emulator.predict(fresh))[:, 5:]
    assert found.rmse.shape == (2000,)
    assert np.isnan(found.rmse[:5]).all()
    assert pooled.n_columns == 1995
    own = np.mean(errors[:, 495:] ** 2, axis=0) / Y[:, 500:].var(axis=0)
    assert_allclose(pooled.normalised_error, np.sqrt(own.mean()))
    assert_allclose(
        pooled.coverage[0.5], found.coverage[0.5][500:].mean()
    )  # not the constant cells
    assert_allclose(found._curve[1][0, 49], pooled.coverage[0.5])
    assert found._samples[0].y.shape[1] <= 64
    assert len(repr(found).splitlines()) < 20


def test_what_is_undefined_is_none_and_names_stay_text():
    table = runs(40, 0)
    emulator = bigemu.Emulator(kernel="gaussian").fit(table[INPUTS], table["u"].rename("<b>\x1b"))
    found = bigemu.validate(emulator, table[INPUTS][:1], table["u"][:1])
    assert isinstance(found.rmse, float)
    assert json.loads(json.dumps(found.to_dict(), allow_nan=False))["outputs"][0]["r2"] is None
    assert "&lt;b&gt;" in found._repr_html_()
    assert "\x1b" not in repr(found) + found._repr_html_()
    assert repr(pickle.loads(pickle.dumps(found))) == repr(found)
    with pytest.raises(AttributeError):
        found.rmse = 0


def test_refusals(emulator):
    table = runs(20, 1)
    for arguments, words in [
        (("model.zarr", table), "bigemu.load"),
        ((bigemu.Emulator(), table), "not fitted"),
        ((emulator, table.drop(columns="v")), "'v'"),
        ((emulator, table.assign(u=np.nan)), "No usable rows"),
        ((emulator, table.assign(v=-1.0)), "positive"),
    ]:
        with pytest.raises(bigemu.BigemuError, match=words):
            bigemu.validate(*arguments)
