"""A fitted emulator of a cheap simulator, as the `trend` of a dear one."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

import bigemu
from bigemu import BigemuWarning, Emulator
from bigemu.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::bigemu.BigemuWarning")


def points(n, seed):
    return np.random.default_rng(seed).random((n, 3))


def cheap(X):
    return np.sin(7 * X[:, 0]) * np.cos(4 * X[:, 1]) + X[:, 2]


def dear(X):
    return 1.7 * cheap(X) + 0.4 * X[:, 0] * X[:, 2] + 3


FRESH, FEW, MANY = points(1000, 0), points(15, 1), points(200, 2)


def error(emu, truth=dear):
    return np.sqrt(np.mean((emu.predict(FRESH) - truth(FRESH)) ** 2)) / truth(FRESH).std()


@pytest.fixture(scope="module")
def low():
    return Emulator().fit(MANY, cheap(MANY))


@pytest.fixture(scope="module")
def high(low):
    return Emulator(trend=low).fit(FEW, dear(FEW))


def test_a_few_dear_runs_suffice_and_the_figures_are_theirs(high):
    assert error(high) < 0.05 * error(Emulator().fit(FEW, dear(FEW)))
    assert high._fit.model.coding.baseline.factors == pytest.approx(1.7, abs=0.02)
    designs = (points(15, seed) for seed in range(10, 18))
    bounds = [Emulator(trend=high.trend).fit(X, dear(X)).predict_interval(FRESH) for X in designs]
    assert np.mean([(low <= dear(FRESH)) & (dear(FRESH) <= up) for low, up in bounds]) > 0.9
    own = bigemu.validate(high)
    assert (high.n_rows_, own.n_rows) == (15, 15)
    assert own.normalised_error == pytest.approx(high._fit.normalised_error)
    assert 0.2 < own.normalised_error / error(high) < 5


def test_an_unrelated_model_changes_nothing():
    other = Emulator().fit(MANY, np.exp(6 * np.sin(5 * MANY[:, 1] + 3 * MANY[:, 2])))
    with pytest.warns(BigemuWarning, match="does not help to predict"):
        emu = Emulator(trend=other).fit(FEW, dear(FEW))
    assert_allclose(emu.predict(FRESH, True), Emulator().fit(FEW, dear(FEW)).predict(FRESH, True))


def test_the_std_has_the_cheap_models_error_but_not_its_noise():
    noisy = cheap(MANY) + 0.1 * np.random.default_rng(0).standard_normal(len(MANY))
    low = Emulator().fit(MANY, noisy)
    emu = Emulator(trend=low).fit(points(40, 3), dear(points(40, 3)))
    X = FRESH[:20]
    factor = emu._fit.model.coding.baseline.factors[0]
    model = emu._fit.model
    own = model.coding.variance(model.modelled_variance(X, model.surface.terms(X), True))[:, 0]
    of_cheap = factor * low.predict(X, True, include_noise=False)[1]
    std = emu.predict(X, True)[1]
    assert_allclose(std**2, own + of_cheap**2)
    covariance = emu.predict(X, return_cov=True, include_noise=False)[1]
    assert_allclose(covariance.diagonal() ** 0.5, emu.predict(X, True, include_noise=False)[1])
    assert_allclose(emu.sample_y(X, 300).std(axis=1), covariance.diagonal() ** 0.5, rtol=0.3)


def test_the_gradient_is_that_of_the_mean(high):
    X = FRESH[:5]
    steps = [high.predict(X + h) - high.predict(X - h) for h in 1e-4 * np.eye(3)]
    assert_allclose(high.gradient(X), np.transpose(steps) / 2e-4, atol=1e-4)


def test_it_is_saved_whole_and_updated(low, tmp_path):
    X = points(30, 4)
    zarr.save_group(tmp_path / "runs.zarr", X=X[:15], y=dear(X[:15]))
    mine = pickle.loads(pickle.dumps(low))
    emu = Emulator(trend=mine).fit(tmp_path / "runs.zarr")
    expected = emu.predict(FRESH, True)
    mine.fit(MANY, MANY[:, 0])  # which must not reach the model that was built on it
    emu.save(tmp_path / "m.zarr")
    loaded = bigemu.load(tmp_path / "m.zarr")
    for twin in emu, loaded, pickle.loads(pickle.dumps(loaded)):
        assert_allclose(twin.predict(FRESH, True), expected, 1e-9)
    assert_array_equal(loaded.trend.predict(FRESH), low.predict(FRESH))
    assert_allclose(clone(loaded).fit(X[:15], dear(X[:15])).predict(FRESH), expected[0], 1e-9)
    group = zarr.open_group(tmp_path / "runs.zarr")
    group["X"].append(X[15:])
    group["y"].append(dear(X[15:]))
    assert loaded.update().n_rows_ == 30
    assert_allclose(loaded.predict(FRESH), Emulator(trend=low).fit(X, dear(X)).predict(FRESH), 1e-4)


def test_a_streamed_model_takes_it_too_and_resumes(low, tmp_path):
    X = points(3000, 5)
    small = {"n_centers": 12, "kernel": "gaussian", "refine": False}
    emu = Emulator(trend=low, **small).fit(X[:2500], dear(X[:2500]), checkpoint=tmp_path / "c")
    emu.partial_fit(X[2500:], dear(X[2500:]))
    assert error(emu) < 0.1 * error(Emulator(**small).fit(X, dear(X)))
    assert emu._fit.normalised_error == pytest.approx(error(emu), rel=0.5)


def test_columns_are_matched_by_name_and_maps_are_taken_over():
    def table(X, f):
        frame = pd.DataFrame(X, columns=list("abc")).assign(soil=np.resize(list("pqr"), len(X)))
        return frame, pd.DataFrame({"u": np.exp(f(X)), "v": f(X) + (frame.soil == "q")})

    low = Emulator(log=["u"], categorical=["soil"]).fit(*table(MANY, cheap))
    X, Y = table(points(30, 6), dear)
    kept = X.soil != "p"
    emu = Emulator(trend=low).fit(X[kept].iloc[:, ::-1], Y[kept].iloc[:, ::-1])
    X, Y = table(FRESH, dear)
    assert emu.score(X[X.soil != "p"], Y[X.soil != "p"]) > 0.99


@pytest.mark.long
def test_a_field_keeps_detail_that_the_dear_runs_could_not_span():
    cells = np.linspace(0, 1, 100)

    def field(X):
        return np.sin(30 * np.outer(X[:, 0], cells)) + X[:, 1:2] * cells

    def fine(X):
        return 1.1 * field(X) + 0.1 * X[:, 2:] * cells**2

    emu = Emulator(trend=Emulator().fit(MANY, field(MANY))).fit(FEW, fine(FEW))
    assert error(emu, fine) < 0.02
    truth = np.array([[0.4, 0.6, 0.5]])
    samples = bigemu.calibrate(emu, fine(truth)[0], 0.01, n_samples=300).samples
    assert (np.abs(samples.mean(axis=0) - truth) < 3 * samples.std(axis=0)).all()
    assert samples[:, 0].std() < 0.01


def test_the_command_takes_a_saved_model(low, tmp_path, capsys):
    low.save(tmp_path / "low.zarr")
    zarr.save_group(tmp_path / "runs.zarr", X=FEW, y=dear(FEW))
    runs, model, trend = (str(tmp_path / f"{name}.zarr") for name in ("runs", "m", "low"))
    assert main(["fit", runs, "-o", model, "--trend", trend, "--json"]) == 0
    facts = json.loads(capsys.readouterr().out)
    assert (facts["n_rows"], facts["n_cheap_rows"]) == (15, 200)
    assert main(["info", model]) == 0
    assert "a cheaper simulator's emulator, of 200 rows" in capsys.readouterr().out


def test_what_cannot_be_combined_is_refused(low):
    y = dear(FEW)
    own = Emulator(trend=lambda X: X[:, :1]).fit(FEW, y)
    for emu, data, message in [
        (Emulator(trend=Emulator()), (FEW, y), "must be fitted"),
        (Emulator(trend=low), (FEW[:, :2], y), "must have the same inputs"),
        (Emulator(trend=low), (FEW, np.c_[y, y]), "must have the same outputs"),
        (Emulator(trend=low, log=["y"]), (FEW, y), "takes `log`"),
        (Emulator(trend=own), (FEW, y), "cannot call your own"),
        (Emulator(trend=low, state={"X[0]": "y"}), (FEW, y), "combined with `state`"),
    ]:
        with pytest.raises(ValueError, match=message):
            emu.fit(*data)


def waves(X):
    return np.sin(9 * X[:, 0]) * np.cos(5 * X[:, 1])


def test_an_offset_that_the_cheap_models_map_bends_is_pointed_out():
    many, few = np.split(np.random.default_rng(0).random((215, 2)), [200])
    low = Emulator().fit(many, np.exp(3 * waves(many)))
    with pytest.warns(BigemuWarning, match="Fit it with transform=None"):
        Emulator(trend=low).fit(few, np.exp(3 * waves(few)) - 2)


def test_an_exact_relation_is_found_in_very_few_runs():
    rng = np.random.default_rng(0)
    many = rng.random((200, 2))
    low = Emulator().fit(many, waves(many))
    for few in rng.random((8, 8, 2)):
        emu = Emulator(trend=low).fit(few, 1.3 * waves(few) + few[:, 0])
        assert emu._fit.model.coding.baseline.factors == pytest.approx(1.3, rel=0.25)
