"""Default fits to skewed and wide data, judged on fresh rows."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bigemu
from bigemu import Emulator
from bigemu.analysis.inverse.likelihoods import Likelihood
from bigemu.analysis.inverse.observations import Observations
from bigemu.cli import main, model_facts
from bigemu.maths.columns.coding import Coding
from bigemu.maths.columns.input_maps import InputTransform
from bigemu.maths.columns.output_maps import Normal, OutputTransform
from bigemu.maths.columns.readout import Readout
from bigemu.maths.uncertainty.predictive import Predictive

pytestmark = pytest.mark.filterwarnings("ignore::bigemu.BigemuWarning")


def decades(n, seed=0):
    """An input and an output that span decades. The other output is plain, and has both signs."""
    u = np.random.default_rng(seed).random((n, 2))
    X = np.column_stack([10 ** (-6 * u[:, 0]), u[:, 1]])
    return X, np.column_stack([10 ** (3 * np.sin(4 * u[:, 0]) * u[:, 1]), np.cos(3 * u.sum(1))])


def relative_error(emu):
    X, Y = decades(2000, 1)
    return np.quantile(np.abs(emu.predict(X)[:, 0] / Y[:, 0] - 1), 0.9)


@pytest.fixture(scope="module")
def mapped():
    return Emulator().fit(*decades(200))


@pytest.mark.parametrize(
    ("n", "arguments"), [(200, {}), pytest.param(3000, {"effort": 0.1}, marks=pytest.mark.long)]
)
def test_skewed_columns_are_mapped_and_the_intervals_hold(n, arguments):
    emu = Emulator(**arguments).fit(*decades(n))
    plain = Emulator(transform=None, **arguments).fit(*decades(n))
    assert relative_error(emu) < min(0.1, relative_error(plain) / 10)
    assert (
        list(emu._fit.model.transform.maps) == list(emu._fit.model.output_transform.chosen) == [0]
    )
    assert not plain._fit.model.transform.maps and not plain._fit.model.output_transform.maps
    X, Y = decades(2000, 1)
    lower, upper = emu.predict_interval(X)
    assert (np.mean((lower <= Y) & (upper >= Y), axis=0) > 0.88).all()


@pytest.mark.parametrize("arguments", [{"kernel": "matern52"}, {"trend": "linear"}])
def test_a_given_method_gets_no_maps(arguments):
    model = Emulator(**arguments).fit(*decades(60))._fit.model
    assert not model.transform.maps and not model.output_transform.maps
    assert model.output_transform.floors is None


def test_a_skewed_input_that_acts_plainly_is_left_alone():
    X = decades(200)[0]
    assert not Emulator().fit(X, np.sin(3 * X.sum(axis=1)))._fit.model.transform.maps


def test_gradients_pass_through_the_maps(mapped):
    X = decades(20, 2)[0]
    for j, step in enumerate(1e-3 * X * np.eye(2)[:, None]):
        differences = (mapped.predict(X + step) - mapped.predict(X - step)) / (2 * step[:, [j]])
        np.testing.assert_allclose(mapped.gradient(X)[:, :, j], differences, rtol=0.02, atol=0.02)


def test_the_maps_are_saved_and_shown(mapped, tmp_path, capsys):
    mapped.save(path := str(tmp_path / "model.zarr"))
    X = decades(20, 2)[0]
    assert np.array_equal(bigemu.load(path).predict(X, True), mapped.predict(X, True))
    main(["info", path, "--json"])
    facts = json.loads(capsys.readouterr().out)
    assert [len(entry["transforms"]) for entry in facts["inputs"] + facts["outputs"]] == [
        1,
        0,
        2,
        0,
    ]
    main(["info", path])
    assert facts["outputs"][0]["transforms"][0] in capsys.readouterr().out
    facts["outputs"][0] |= {"name": "flux", "transforms": ["power 1/2", "power 1/4"]}
    assert "power 1/2 for part of flux" in model_facts._transforms(facts)


def test_a_model_that_starts_small_gains_its_maps_with_more_rows():
    X, Y = decades(200)
    emu = Emulator().fit(X[:15], Y[:15]).partial_fit(X[15:120], Y[15:120])
    assert relative_error(emu.partial_fit(X[120:], Y[120:])) < 0.1


def test_members_share_the_inputs_maps():
    X, Y = decades(240)
    Y[::5, 0] = Y[1::7, 1] = np.nan
    emu = Emulator(on_missing="mask").fit(X, Y[:, ::-1])
    first, second = (fitted.model.transform for fitted in emu._members)
    assert first == second and first.maps
    X, Y = decades(500, 1)
    lower, upper = emu.predict_interval(X)
    assert np.mean((lower[:, 1] <= Y[:, 0]) & (Y[:, 0] <= upper[:, 1])) > 0.85


@pytest.mark.parametrize(("n", "arguments"), [(1000, {}), (20_000, {"effort": 0.05})])
def test_the_prediction_of_a_noisy_skewed_output_is_its_mean(n, arguments):
    rng = np.random.default_rng(0)
    X = rng.random((n, 1))
    y = np.exp(5 * X[:, 0]) * rng.lognormal(-0.32, 0.8, n)  # the median is 27% below the mean
    ratio = Emulator(**arguments).fit(X, y).predict(X).sum() / np.exp(5 * X).sum()
    assert ratio == pytest.approx(1, abs=0.1)


def test_a_threshold_is_never_predicted_negative_until_a_row_is():
    X = np.random.default_rng(0).random((2150, 2))
    y = np.maximum(X.sum(axis=1) - 1, 0)
    emu = Emulator().fit(X[:100], y[:100])
    fresh = X[150:]
    assert Emulator(transform=None).fit(X[:100], y[:100]).predict(fresh).min() < 0
    assert emu.predict(fresh).min() == emu.predict_interval(fresh)[0].min() == 0
    assert not emu.gradient(fresh)[emu.predict(fresh) == 0].any()
    assert emu.partial_fit(X[100:150] - 1, y[100:150] - 1).predict(X[100:150] - 1).min() < -0.5


def test_log_is_not_advised_where_it_would_be_refused(recwarn):
    X, Y = decades(100)
    Emulator(kernel="matern52").fit(X, Y[:, 1])
    assert any("`log`" in str(warning.message) for warning in recwarn)
    recwarn.clear()
    X = decades(70_000)[0]
    X[-1, 0] = 0
    Emulator(n_centers=4, kernel="matern52", length_scale=1, refine=False).fit(X, X[:, 1])
    assert not any("`log`" in str(warning.message) for warning in recwarn)


@pytest.mark.parametrize(
    ("n", "arguments"), [(150, {}), pytest.param(4000, {"effort": 0.1}, marks=pytest.mark.long)]
)
def test_there_is_no_cliff_at_64_outputs(n, arguments):
    """Each output is a wave of its own, so no few components can hold them all."""
    rng = np.random.default_rng(0)
    X, waves = rng.random((n + 500, 2)), rng.normal(0, 5, (2, 66))
    Y = np.sin(X @ waves + rng.uniform(0, 6, 66)) * np.geomspace(1, 1e-6, 66)
    errors = []
    for k in (64, 66):
        emu = Emulator(**arguments).fit(X[:n], Y[:n, :k])
        errors.append(np.sqrt(np.mean(np.square((emu.predict(X[n:]) - Y[n:, :k]) / Y.std(0)[:k]))))
    assert errors[1] < 2 * errors[0]


def absorbing_columns(n, seed):
    """Light enters at the top, and each of 12 levels absorbs by its own haze."""
    rng = np.random.default_rng(seed)
    haze, sun = rng.random((n, 12)) ** 3, rng.uniform(0.5, 1, n)
    light = sun[:, None] * np.exp(-np.cumsum(haze, axis=1))
    heating = light * np.expm1(haze) * np.cos(6 * haze)
    along = ("row", "level")
    variables = {"haze": (along, haze), "sun": ("row", sun), "heating": (along, heating)}
    return xr.Dataset(variables | {"ground": ("row", light[:, -1])})


def rows_of(dataset):
    return bigemu.open_data(dataset, ["haze", "sun"], ["heating", "ground"], row_dims="row")


@pytest.mark.long
def test_a_column_network_wins_on_columns_and_works_throughout(tmp_path):
    def arrays(dataset):
        X = np.column_stack([dataset.haze, dataset.sun])
        return X, np.column_stack([dataset.heating, dataset.ground])

    def error(emu):
        return np.sqrt(np.mean(np.square((emu.predict(X) - Y) / Y.std(axis=0))))

    train = absorbing_columns(4000, 0)
    X, Y = arrays(absorbing_columns(2000, 1))
    emu = Emulator(effort=0.4).fit(rows_of(train), checkpoint=tmp_path / "checkpoint")
    assert emu._fit.model.mixture.global_network.basis.trend.functions.kind == "column"
    assert error(emu) < 0.6 * error(Emulator(effort=0.4).fit(*arrays(train)))
    emu.save(tmp_path / "model.zarr")
    emu = bigemu.load(tmp_path / "model.zarr")
    before = error(emu)
    assert error(emu.partial_fit(rows_of(absorbing_columns(1000, 2)))) < 1.1 * before
    lower, upper = emu.predict_interval(X)
    assert 0.92 < np.mean((lower <= Y) & (upper >= Y)) < 0.98
    step = 1e-6 * np.eye(13)[-1]
    differences = (emu.predict(X[:5] + step) - emu.predict(X[:5] - step)) / 2e-6
    np.testing.assert_allclose(emu.gradient(X[:5])[:, :, -1], differences, atol=1e-5)


def updated(folder, runs, old, refit, **arguments):
    """Fit to the first rows of a table, and update with the others."""
    runs[:old].to_csv(folder / "first.csv", index=False)
    data = bigemu.open_data(str(folder / "*.csv"), ["a", "b"], list(runs.columns[2:]))
    emu = Emulator(**arguments).fit(data)
    before = emu._members.model
    runs[old:].to_csv(folder / "second.csv", index=False)
    return before, emu.update(refit=refit)


@pytest.mark.parametrize("refit", ["auto", "always"])
def test_the_gate_compares_models_whose_maps_differ(tmp_path, refit):
    a, b = np.random.default_rng(0).random((120, 2)).T
    runs = pd.DataFrame({"a": 10 ** (4 * a), "b": b, "y": np.exp(8 * a + 2 * np.sin(3 * b))})
    before, emu = updated(tmp_path, runs, 60, refit)
    after = emu._members.model
    assert before.output_transform.chosen != after.output_transform.chosen
    assert (before.transform != after.transform) == (refit == "always")
    assert emu.update_report_["gate"]["old"]["candidate"] < 0.01


def test_refitted_members_still_share_the_inputs_maps(tmp_path):
    u, b = np.random.default_rng(0).random((120, 2)).T
    a = 10 ** (3 * u)
    runs = pd.DataFrame({"a": a, "b": b, "y": np.sin(4 * u) + b, "z": np.sin(a / 300) + b})
    runs.loc[::7, "z"] = np.nan
    before, emu = updated(tmp_path, runs, 80, "always", on_missing="mask")
    assert before.transform.maps
    assert [fitted.model.transform for fitted in emu._members] == [before.transform] * 2


def test_calibration_allows_for_noisy_cells_near_zero_in_a_mapped_field():
    def field(X):
        t = np.linspace(0, 1, 80)
        return np.exp(-14 * X[:, :1] * (0.5 + t) + X[:, 1:] * np.sin(3 * t))

    rng = np.random.default_rng(0)
    X = rng.random((60, 2))
    emu = Emulator().fit(X, field(X))
    assert emu._fit.model.output_transform.chosen
    observed = rng.normal(field(np.array([[0.6, 0.5]]))[0], 2e-3)
    every = np.arange(80)
    observations = Observations(emu._fit.model, every, every, observed, np.full(80, 4e-6))
    assert 50 < Likelihood.of(emu._members, observations).misfit(np.array([[0.6, 0.5]])) < 120


def test_a_floor_does_not_change_the_spread_that_a_likelihood_sees():
    transform = OutputTransform(1).with_floors(np.zeros(1))
    location = np.array([[-0.3], [-0.002], [0.2]])
    coding = Coding(transform, np.ones(1, bool), np.zeros(1), np.ones(1))
    moments = Normal(location, np.full((3, 1), 0.01))
    predictive = Predictive.of(Readout(InputTransform(1), coding), location, moments)
    for y in (0.0, -0.0021):
        np.testing.assert_allclose(predictive.std_towards(np.array([y])), 0.1)
    np.testing.assert_allclose(predictive.z_scores(np.zeros((3, 1)))[:, 0], [0, 0, -2])
