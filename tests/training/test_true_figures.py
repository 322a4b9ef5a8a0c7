"""What a fit prints is true of the model that it saves, on fresh runs."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bigemu
from benchmarks.audit_problems import Problem, audit
from bigemu import BigemuWarning, Emulator
from bigemu.store.fitted import ADDED, LEFT_OUT
from bigemu.training import final_solve, refinement
from bigemu.training.trend.learning import Learning
from tests.training.problems import covered, error

pytestmark = pytest.mark.filterwarnings("ignore::bigemu.BigemuWarning")


def printed(emu):
    return emu._members.summary()


@pytest.mark.long
@pytest.mark.parametrize("seeds", [range(9), range(10, 29)])
def test_a_slice_of_the_audit(seeds):
    outcomes = [audit(Problem.draw(seed, most_rows=400)) for seed in seeds]
    # Problems this small are the audit's hardest: about one in nine of them fails.
    assert sum(not one.passes for one in outcomes) <= len(outcomes) // 5, outcomes
    assert all(one.unwarned_miss < 2 for one in outcomes), outcomes


@pytest.mark.long
def test_the_folds_do_not_vouch_for_a_tuning_that_stopped_at_a_poor_optimum():
    problem = Problem(
        83, 534, 8, 1, frozenset({"clustered", "runs", "skewed"}), route="quick", is_updated=False
    )
    assert audit(problem).true[0.95] > 0.88


@pytest.mark.long
def test_held_out_stragglers_do_not_spoil_the_saved_model():
    def simulate(X):
        return np.tanh(8 * (X[:, 1] - X[:, 0])) + np.sin(9 * X[:, 0]) * X[:, 2]

    rng = np.random.default_rng(0)
    X, fresh = rng.random((2, 4000, 3))
    probe = Emulator(trend="learned", effort=0.05).fit(X, simulate(X), groups=np.arange(4000))
    assert probe._fit.decisions.held_out == ADDED
    held = np.isin(X[:, 0], probe._fit.update_state().held.kept.X[:, 0])
    X[np.flatnonzero(held)[:3], 0] += 1
    emu = Emulator(trend="learned", effort=0.05).fit(X, simulate(X), groups=np.arange(4000))
    assert emu._fit.decisions.held_out == LEFT_OUT
    assert covered(emu, fresh, simulate(fresh)).mean() == pytest.approx(0.95, abs=0.03)
    held_X = emu._fit.update_state().held.kept.X
    rmse = np.sqrt(np.mean(np.square(emu.predict(held_X) - simulate(held_X))))
    assert bigemu.validate(emu).rmse == pytest.approx(rmse, rel=1e-6)


@pytest.mark.parametrize("is_harmless", [True, False])
def test_a_classical_method_uses_every_row_either_way(monkeypatch, is_harmless):
    monkeypatch.setattr(final_solve.Measured, "_is_unchanged", lambda *_: is_harmless)
    rng = np.random.default_rng(0)
    X, y = rng.random((900, 1)), rng.standard_normal(900)
    arguments = {"length_scale": 0.1, "nugget": 1e12, "kernel": "gaussian", "refine": False}
    emu = Emulator(5, trend="linear", **arguments).fit(X, y)
    assert emu.predict(X) == pytest.approx(np.polyval(np.polyfit(X[:, 0], y, 1), X[:, 0]), abs=1e-6)
    assert bigemu.validate(emu).rmse == pytest.approx(emu._fit.scores.rmse[0])


@pytest.mark.long
def test_silenced_kernels_stay_silent_in_later_solves(monkeypatch, tmp_path):
    monkeypatch.setattr(refinement, "fits_only_noise", lambda *_: True)
    monkeypatch.setattr("bigemu.training.stages.learn_trend", lambda *_, **__: Learning())
    rng = np.random.default_rng(0)
    X = rng.random((3000, 2))
    y = 0.1 * np.sin(5 * X[:, 0]) + rng.standard_normal(3000)
    Emulator(max_model_size="1MB").fit(X[:2500], y[:2500]).save(tmp_path / "model.zarr")
    emu = bigemu.load(tmp_path / "model.zarr")
    assert emu._fit.decisions.silenced
    assert bigemu.validate(emu).rmse == pytest.approx(emu._fit.scores.rmse[0], rel=1e-9)
    assert np.ptp(emu.partial_fit(X[2500:], y[2500:]).predict(X)) < 1e-6


def unlike_outputs(n, seed):
    X = np.random.default_rng(seed).random((n, 3))
    frequencies = np.random.default_rng(9).normal(0, 2, (3, 70))
    frequencies[:, 69] *= 5
    return X, np.sin(X @ frequencies) * np.r_[np.full(4, 1e4), np.ones(66)]


@pytest.mark.long
def test_large_outputs_do_not_hide_small_ones():
    X, Y = unlike_outputs(1500, 0)
    emu = Emulator(100, refine=False).fit(X, Y)
    fresh, truth = unlike_outputs(3000, 1)
    own = np.sqrt(np.mean(np.square(emu.predict(fresh) - truth), axis=0)) / Y.std(axis=0)
    figures = printed(emu)
    assert figures["normalised_error"] == pytest.approx(np.sqrt(np.mean(own**2)), rel=0.2)
    assert figures["typical_error"] == pytest.approx(np.median(own), rel=0.5)
    assert figures["worst_error"] == pytest.approx(own.max(), rel=0.2)
    assert figures["worst_output"] == "y[69]"
    validation = bigemu.validate(emu)
    assert validation.outputs[0].normalised_error == pytest.approx(figures["normalised_error"])
    assert "for the worst, y[69]" in validation.verdict


def test_cells_along_a_named_dimension_are_one_quantity():
    X = np.random.default_rng(0).random(60)
    field = np.sin(5 * X[:, None]) * np.geomspace(1, 1e-6, 40)
    field[:, -1] = 1e-6 * np.random.default_rng(1).standard_normal(60)
    runs = xr.Dataset({"a": ("run", X), "u": (("run", "depth"), field)})
    assert printed(Emulator().fit(bigemu.open_data(runs, ["a"], ["u"])))["normalised_error"] < 1e-3
    assert printed(Emulator().fit(X[:, None], field))["worst_error"] > 0.8


def test_one_at_a_time_designs_say_what_they_cannot_show():
    X = np.full((31, 3), 0.5)
    for j in range(3):
        X[1 + 10 * j : 11 + 10 * j, j] = np.linspace(0, 1, 10)

    def simulate(X):
        return X[:, 0] + X[:, 1] ** 2 + 6 * (X[:, 1] - 0.5) * (X[:, 2] - 0.5)

    with pytest.warns(BigemuWarning, match="one input at a time"):
        emu = Emulator().fit(X, simulate(X))
    box = np.random.default_rng(0).random((500, 3))
    assert emu.is_outside(box).mean() > 0.9
    assert not emu.is_outside(X).any()
    assert "intervals hold" not in bigemu.validate(emu).verdict
    with pytest.warns(BigemuWarning, match="no interaction"):
        bigemu.sobol(emu)


def test_uneven_sweeps_are_one_at_a_time_until_joint_runs_arrive():
    rng = np.random.default_rng(0)
    X = np.full((500, 2), 0.5)
    X[:400, 0], X[400:, 1] = np.linspace(0, 1, 400), np.linspace(0, 1, 100)
    emu = Emulator(20, refine=False, kernel="matern52", length_scale=0.5)
    assert emu.fit(X, X.prod(axis=1))._fit.decisions.one_at_a_time
    box = rng.random((300, 2))
    assert not emu.partial_fit(box, box.prod(axis=1))._fit.decisions.one_at_a_time
    # Amounts that exclude each other, beside an input that varies freely, are no such design.
    water = rng.normal(size=500)
    X = np.c_[np.maximum(water, 0), np.maximum(-water, 0), rng.random(500)]
    assert not emu.fit(X, X.sum(axis=1))._fit.decisions.one_at_a_time


def test_a_constant_output_in_log_is_covered():
    X = np.random.default_rng(0).random((60, 1))
    Y = pd.DataFrame({"a": np.exp(X[:, 0]), "floor": 3e-21})
    assert bigemu.validate(Emulator(log=["floor"]).fit(X, Y), X / 2, Y).coverage[0.95][1] == 1


def test_replicates_of_few_settings_are_not_called_useless():
    X = np.repeat(np.arange(1.0, 17)[:, None], 150, axis=0)
    for seed in range(6):
        y = 20 * (1 - np.exp(-X[:, 0] / 2)) + np.random.default_rng(seed).normal(0, 0.5, len(X))
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            Emulator(16, refine=False, length_scale=3, kernel="gaussian", random_state=seed).fit(
                X, y
            )
        assert not any("no better" in str(warning.message) for warning in said)


def test_intervals_of_a_very_smooth_function_are_not_idly_wide():
    X, fresh = np.random.default_rng(0).random((2, 250, 2))
    emu = Emulator().fit(X, np.sin(3 * X[:, 0]) * X[:, 1])
    lower, upper = emu.predict_interval(fresh, 0.5)
    truth = np.sin(3 * fresh[:, 0]) * fresh[:, 1]
    assert np.mean((lower <= truth) & (truth <= upper)) == pytest.approx(0.5, abs=0.15)


def test_a_small_streamed_fit_has_intervals_of_the_right_width():
    X, fresh = np.random.default_rng(0).random((2, 360, 3))
    emu = Emulator(40, refine=False, kernel="gaussian", length_scale=0.6)
    lower, upper = emu.fit(X, np.sin(3 * X).prod(axis=1)).predict_interval(fresh, 0.5)
    truth = np.sin(3 * fresh).prod(axis=1)
    assert np.mean((lower <= truth) & (truth <= upper)) == pytest.approx(0.5, abs=0.12)


@pytest.mark.long
def test_long_tails_are_named_where_they_will_decide_the_error():
    rng = np.random.default_rng(0)
    X = rng.lognormal(0, 1, (2, 1000, 1))
    with pytest.warns(BigemuWarning, match="far from all the others"):
        emu = Emulator(100, refine=False).fit(X[0], np.sin(2 * X[0, :, 0]))
    assert error(emu, X[1], np.sin(2 * X[1, :, 0])) > 2 * printed(emu)["normalised_error"]
    even = rng.random((1000, 3))
    assert not Emulator(100, refine=False).fit(even, np.sin(even.sum(axis=1)))._fit.cautions()
