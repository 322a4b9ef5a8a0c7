"""Periodic and categorical inputs, from the fit through storage to the analyses."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bigemu
from bigemu import Emulator, open_data
from bigemu.analysis.report import write_report
from bigemu.errors import InputError

KINDS = {"periodic": {"lon": 360}, "categorical": ["soil"]}
SOILS = np.array(["clay", "loam", "sand"])


def simulate(n, seed=0):
    rng = np.random.default_rng(seed)
    lon, a, soil = rng.uniform(-180, 180, n), rng.random(n), rng.integers(0, 3, n)
    shape = np.choose(soil, [np.sin(3 * a), 2 - a**2, 1.1 * np.sin(3 * a + 0.3) + 0.2])
    y = shape * (1.5 + np.cos(np.radians(lon) - 1))
    return pd.DataFrame({"lon": lon, "a": a, "soil": SOILS[soil]}), y


def error(emu, X, y):
    return np.sqrt(np.mean((emu.predict(X) - y) ** 2)) / y.std()


@pytest.fixture(scope="module")
def emu():
    return Emulator(kernel="matern52", **KINDS).fit(*simulate(120))


@pytest.mark.parametrize(
    "method",
    [
        {"n_centers": 40, "refine": True, "kernel": "matern52", "max_model_size": "2MB"},
        {"trend": "learned", "effort": 0.1},
    ],
)
@pytest.mark.long
def test_a_large_fit_is_continuous_across_the_seam(method):
    emu = Emulator(**method, **KINDS).fit(*simulate(4000))
    X, y = simulate(300, 1)
    assert error(emu, X, y) < 0.02
    east, west, again = (emu.predict(X.assign(lon=v), True) for v in (180 - 1e-7, -180, 540))
    assert_allclose(east, west, atol=1e-6)
    assert_array_equal(west, again)
    assert emu.is_outside(X.assign(lon=X.lon + 720)).mean() < 0.03


def test_labels_beat_integer_codes_whatever_they_are_called(emu):
    (X, y), (T, truth) = simulate(120), simulate(500, 1)

    def fitted(codes, **kinds):
        names = dict(zip(SOILS, codes, strict=True))
        model = Emulator(kernel="matern52", **kinds).fit(X.assign(soil=X.soil.map(names)), y)
        return model.predict(T.assign(soil=T.soil.map(names)))

    for codes in ([7, -1, 0.1], ["z", "y", "x"]):
        assert_allclose(fitted(codes, **KINDS), emu.predict(T), atol=1e-3)
    as_integers = np.sqrt(np.mean((fitted([0, 1, 2], periodic={0: 360}) - truth) ** 2))
    assert error(emu, T, truth) < 0.8 * as_integers / truth.std()


def test_every_form_of_the_points_and_of_the_model_agrees(emu, tmp_path):
    X, _ = simulate(6, 1)
    expected = emu.predict(X)
    X.to_parquet(tmp_path / "X.parquet")
    emu.save(tmp_path / "m.zarr")
    forms = [X.to_numpy(), X.to_numpy().tolist(), X.astype({"soil": "category"}), X.iloc[:, ::-1]]
    for points in (*forms, dd.from_pandas(X, 2), tmp_path / "X.parquet"):
        assert_allclose(np.asarray(emu.predict(points)), expected, 1e-9)
    for again in (bigemu.load(tmp_path / "m.zarr"), pickle.loads(pickle.dumps(emu))):
        assert_array_equal(again.predict(X), expected)
    assert np.isnan(emu.predict(X.assign(soil=[None, *X.soil[1:]]))).tolist() == [1, 0, 0, 0, 0, 0]
    step = (
        emu.predict(X.assign(lon=X.lon + 1e-3)) - emu.predict(X.assign(lon=X.lon - 1e-3))
    ) / 2e-3
    assert_allclose(emu.gradient(X)[:, [0, 2]], np.c_[step, 0 * step], atol=1e-6)
    assert emu.length_scale_.shape == (3,) and set(emu.centers_[:, 2]) == set(SOILS)


def test_an_unseen_label_is_an_error(emu):
    X, y = simulate(40)
    for points in (X.assign(soil="peat"), X.assign(soil=1).to_numpy(float)):
        with pytest.raises(InputError, match="knows only 'clay', 'loam', 'sand'"):
            emu.predict(points)
    numbers = X.assign(soil=X.soil.map(dict(zip(SOILS, [0.1, 2, 30], strict=True)))).to_numpy()
    by_number = Emulator(kernel="gaussian", categorical=2).fit(numbers, y)
    assert np.isfinite(by_number.predict(numbers.astype(np.float32))).all()
    with pytest.raises(InputError, match=r"label 3, and the model knows only 0\.1, 2, 30"):
        by_number.predict([[0, 0.5, 3]])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "'soil' holds text. Name it in `categorical`"),
        ({**KINDS, "periodic": {"lon": 0}}, "period of 'lon' must be above zero"),
        ({**KINDS, "periodic": ["lon"]}, "periodic must give each input's period"),
        ({**KINDS, "periodic": {"long": 360}}, "Did you mean 'lon'"),
        ({**KINDS, "log": ["soil"]}, "both `log` and `categorical`"),
        ({"categorical": ["soil", "a"]}, "may have 256 labels, and 'a' has more"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        Emulator(**arguments).fit(*simulate(300))


def test_an_update_keeps_the_labels(tmp_path):
    X, y = simulate(70)
    runs, path = X.assign(y=y), tmp_path / "runs.csv"
    runs[:50].to_csv(path, index=False)
    emu = Emulator(kernel="matern52", **KINDS).fit(open_data(path, list(X), "y"))
    runs[50:][runs.soil[50:] != "clay"].to_csv(path, mode="a", header=False, index=False)
    assert error(emu.update(), X, y) < 0.1
    runs[:1].assign(soil="peat").to_csv(path, mode="a", header=False, index=False)
    with pytest.raises(InputError, match="'peat'"):
        emu.update()


@pytest.mark.filterwarnings("ignore::bigemu.BigemuWarning")
def test_the_analyses_speak_in_labels(emu, tmp_path):
    X, y = simulate(20_000, 1)
    between = pd.Series(y).groupby(X.soil).transform("mean").var() / y.var()
    assert bigemu.sobol(emu).first_order["soil"] == pytest.approx(between, abs=0.02)
    assert set(bigemu.suggest(emu, 20)[:, 2]) == set(SOILS)
    assert set(bigemu.suggest(emu, 5, {"soil": "loam"})[:, 2]) == {"loam"}
    match = bigemu.history_match(emu, 4.5, 0.1, candidates=2000)
    assert set(match.points[:, 2]) == {"loam"} and "loam" in repr(match)
    for name in ("kept.csv", "kept.zarr"):
        match.save(tmp_path / name)
        assert_allclose(np.asarray(emu.predict(tmp_path / name)), emu.predict(match.points), 1e-9)
    ticks = bigemu.plot_slice(emu, "soil").get_xticklabels()
    assert [tick.get_text() for tick in ticks] == list(SOILS)
    write_report(bigemu.validate(emu, X[:300], y[:300]), emu, tmp_path / "report.html")
    assert "soil (categorical)" in (tmp_path / "report.html").read_text()
