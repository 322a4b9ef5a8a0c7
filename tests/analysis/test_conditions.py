"""Calibration on several measurements, and Sobol' indices under priors, against closed forms."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import bigemu
from bigemu import Emulator, calibrate
from bigemu.analysis.inverse.conditions import Conditions
from bigemu.analysis.inverse.experiments import Experiment
from bigemu.analysis.inverse.observations import Measurements
from bigemu.cli import main

RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.uniform(-2, 2, (60, 3)), columns=["offset", "slope", "speed"])
Y = pd.DataFrame({"lift": X.offset + X.slope * X.speed, "drag": X.offset - X.speed})
SPEEDS = np.array([1, -1, 0.3, 1, 0.3, 1])
LIFTS = 0.2 + 0.5 * SPEEDS + RNG.normal(0, 0.1, 6)
STDS = np.array([0.1, 0.1, 0.2, 0.05, 0.1, 0.3])
PRIORS = {"offset": stats.norm(0, 0.3), "slope": stats.norm(0.3, 0.2)}
TABLE = pd.DataFrame({"speed": SPEEDS, "lift": LIFTS, "lift_std": STDS})


@pytest.fixture(scope="module")
def emu():
    return Emulator(kernel="gaussian", trend="quadratic").fit(X, Y)


def likelihood(emu, observed, std, conditions, discrepancy=0, at=None):
    members = emu._members
    known = Conditions.of(members, conditions, observed)
    measured = Measurements.of(members, observed, std, discrepancy, known.columns.tolist())
    return Experiment.of(known, measured).likelihood(
        members, X.to_numpy()[:1] if at is None else at
    )


def test_a_linear_problem_has_its_closed_form(emu):
    posterior = calibrate(
        emu,
        {"lift": LIFTS},
        {"lift": STDS},
        discrepancy_std=0.05,
        priors=PRIORS,
        conditions={"speed": SPEEDS},
    )
    A = np.column_stack([np.ones(6), SPEEDS])
    precision = np.linalg.inv(np.diag(STDS**2) + 0.05**2 * (SPEEDS[:, None] == SPEEDS))
    of_prior = np.diag([0.3**-2, 0.2**-2])
    covariance = np.linalg.inv(A.T @ precision @ A + of_prior)
    mean = covariance @ (A.T @ precision @ LIFTS + of_prior @ [0, 0.3])
    whitened = np.linalg.solve(np.linalg.cholesky(covariance), (posterior.samples[:, :2] - mean).T)
    print(whitened.mean(axis=1), np.cov(whitened))
    assert_allclose(whitened.mean(axis=1), 0, atol=0.1)
    assert_allclose(np.cov(whitened), np.eye(2), atol=0.12)
    assert np.isnan(posterior.samples[:, 2]).all() and list(posterior.r_hat) == list(PRIORS)
    assert "speed" not in repr(posterior)


def test_the_likelihood_is_that_of_one_dense_normal():
    noisy = Emulator(kernel="matern52", transform=None).fit(X, Y + RNG.normal(0, 0.2, (60, 2)))
    observed = np.column_stack([LIFTS, [0.1, np.nan, 0.3, -0.5, np.nan, np.nan]])
    at = np.array([[0.1, 0.6, 0]])
    found = likelihood(noisy, observed, STDS[:, None] * [1, 2], {"speed": SPEEDS}, 0.05, at)
    points = np.column_stack([np.tile(at[:, :2], (6, 1)), SPEEDS])
    mean, covariance = noisy.predict(points, return_cov=True)
    expected = np.zeros(2)
    for j, seen in enumerate(np.isfinite(observed).T):
        C = covariance[..., j] + np.diag((STDS * (j + 1)) ** 2)
        C = (C + 0.05**2 * (SPEEDS[:, None] == SPEEDS))[np.ix_(seen, seen)]
        errors = (observed - mean)[seen, j]
        expected += errors @ np.linalg.solve(C, errors), np.linalg.slogdet(C)[1]
    assert found.count == 9
    assert_allclose(found(at)[:, 0], expected, rtol=1e-6)


def test_every_way_to_give_them_means_the_same(emu, tmp_path):
    TABLE[["speed"]].to_csv(tmp_path / "speeds.csv", index=False)
    long = TABLE.rename(columns={"lift": "value", "lift_std": "std"}).assign(output="lift")
    at = X.to_numpy()[:5]
    expected = likelihood(emu, {"lift": LIFTS}, {"lift": STDS}, {"speed": SPEEDS})(at)
    for observed, conditions in (
        (TABLE, ["speed"]),
        (TABLE, "speed"),
        (TABLE, TABLE),
        (TABLE.drop(columns="speed"), tmp_path / "speeds.csv"),
        (long, ["speed"]),
    ):
        assert_allclose(likelihood(emu, observed, None, conditions)(at), expected, 1e-9)


def test_repeats_count_as_their_mean_and_one_condition_as_a_fixed_input(emu):
    at = X.to_numpy()[:5]
    repeated = likelihood(emu, {"lift": LIFTS}, 0.1, None).log_density(at)
    once = likelihood(emu, {"lift": LIFTS.mean()}, 0.1 / 6**0.5, None).log_density(at)
    assert_allclose(repeated - repeated[0], once - once[0], 1e-5)
    fixed = likelihood(emu, {"lift": 0.3}, 0.1, None)(at * [1, 1, 0] + [0, 0, 0.7])
    assert_array_equal(likelihood(emu, {"lift": 0.3}, 0.1, {"speed": 0.7})(at), fixed)


def test_a_field_and_a_label_serve_too():
    def field(slope, soil):
        return (
            np.sin(np.outer(slope, np.linspace(0, 1, 70))) * np.where(soil == "clay", 2, 1)[:, None]
        )

    soils = np.array(["clay", "sand", "clay"])
    design = pd.DataFrame({"slope": X.slope, "soil": np.resize(soils, 60)})
    emu = Emulator(categorical=["soil"]).fit(design, field(design.slope, design.soil))
    observed = field(np.full(3, 0.8), soils) + RNG.normal(0, 0.05, (3, 70))
    posterior = calibrate(emu, observed, 0.05, conditions={"soil": soils}, n_samples=300)
    slopes = (field(np.full(3, 0.8001), soils) - field(np.full(3, 0.8), soils)) / 1e-4
    found = posterior.summary().loc["slope"]
    assert found["std"] == pytest.approx(0.05 / np.linalg.norm(slopes), rel=0.2)
    assert abs(found["mean"] - 0.8) < 3 * found["std"] and "clay" not in repr(posterior)


@pytest.mark.parametrize(
    ("observed", "arguments", "words"),
    [
        ({"lift": LIFTS}, {"conditions": {"speed": SPEEDS[:4]}}, "has 4 rows, and observed has 6"),
        ({"lift": 0.3}, {"conditions": {"speed": SPEEDS}}, "has 6 rows, and observed has 1"),
        ({"lift": LIFTS, "drag": 0.1}, {}, "as many rows for each output"),
        ({"lift": LIFTS}, {"conditions": {"speed": SPEEDS * np.nan}}, "value that its input can"),
        ({"lift": LIFTS}, {"conditions": SPEEDS}, "must be a dict"),
        (TABLE, {}, "'speed' varies"),
        (TABLE, {"conditions": {"speed": 1}}, "different values"),
        (TABLE[["lift"]], {"conditions": TABLE[["speed"]][::-1]}, "cannot be paired safely"),
        (TABLE, {"conditions": ["slope"]}, "a column for each condition"),
        (TABLE, {"conditions": ["speed"], "bounds": {"speed": 1}}, "among the conditions"),
        ({"lift": 1}, {"conditions": dict.fromkeys(X, 0)}, "Leave one to calibrate"),
    ],
)
def test_mistakes_are_refused(emu, observed, arguments, words):
    with pytest.raises(ValueError, match=words):
        calibrate(emu, observed, 0.1, **arguments)


def test_errors_that_could_lie_along_rows_or_outputs_are_refused(emu):
    with pytest.raises(ValueError, match="a dict by output, or the shape"):
        calibrate(emu, np.ones((2, 2)), [0.1, 0.2])


def test_sobol_indices_follow_the_priors(emu):
    priors = {"offset": stats.norm(0, 0.3), "speed": stats.triang(0.5, -1, 2)}
    indices = bigemu.sobol(emu, priors=priors)
    assert indices.first_order["offset"][1] == pytest.approx(0.09 / (0.09 + 1 / 6), abs=0.005)
    assert "by their priors: offset, speed" in repr(indices)
    logged = Emulator(kernel="gaussian", log=["speed"]).fit(X + 3, Y)
    with pytest.raises(ValueError, match="log scale, and its prior reaches"):
        bigemu.sobol(logged, priors={"speed": stats.norm(3, 1)})


def test_the_commands(emu, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    emu.save("m.zarr")
    TABLE.to_csv("tunnel.csv", index=False)

    def facts(line):
        assert main([*line.split(), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    line = "calibrate m.zarr --observed tunnel.csv --n-samples 200 --conditions"
    found = facts(f"{line} speed -o samples.csv --plot corner.png")["summary"]
    assert found["slope"]["mean"] == pytest.approx(0.5, abs=0.15)
    assert facts(f"{line} tunnel.csv")["summary"] == found
    assert facts("sobol m.zarr --priors offset=norm:0:0.01")["total_order"]["offset"][1] < 0.001
