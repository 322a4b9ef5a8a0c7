"""A refit trains the present neural network further, unless that could mislead."""

import numpy as np
import pytest
import zarr

import bigemu
from bigemu import Emulator
from bigemu.maths.neural import sizes
from bigemu.maths.neural.trainer import TrainingState
from tests.training.problems import arm, covered, error

pytestmark = pytest.mark.long
ROWS = 8000


def steps(emu):
    return [step for step, _ in emu._fit.decisions.curve]


@pytest.fixture
def grown(monkeypatch, tmp_path):
    """A loaded model, whose store has since doubled."""
    monkeypatch.setattr(sizes, "_FEWEST_STEPS", 100)
    monkeypatch.setattr(sizes, "MOST_STEPS", 2000)
    monkeypatch.setattr(sizes, "_NARROW_WIDTH", 32)
    monkeypatch.setattr(sizes, "_WIDTH_FACTOR", 8)
    X, y = arm(2 * ROWS)
    store = zarr.open_group(tmp_path / "runs.zarr", mode="w")
    store["X"], store["y"] = X[:ROWS], y[:ROWS]
    Emulator(trend="learned", refine=False).fit(tmp_path / "runs.zarr").save(tmp_path / "m")
    store["X"].append(X[ROWS:])
    store["y"].append(y[ROWS:])
    return bigemu.load(tmp_path / "m")


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_refits_go_on_improving_in_a_few_steps_and_print_the_truth(grown):
    fresh, whole = arm(20_000, 1), steps(grown)[-1]
    errors = [error(grown, *fresh)]
    for refit in ("auto", "always"):
        assert grown.update(refit=refit).update_report_["status"] == "refitted"
        assert steps(grown)[0] == 0 and steps(grown)[-1] < 0.3 * whole
        errors.append(error(grown, *fresh))
    assert errors[2] < errors[1] < 0.9 * errors[0]
    assert grown._members.summary()["normalised_error"] == pytest.approx(errors[2], rel=0.25)
    assert 0.93 < covered(grown, *fresh).mean() < 0.97


def test_rows_that_are_taken_out_are_not_remembered(grown, tmp_path):
    grown.update(exclude=f"{tmp_path / 'runs.zarr'}:0-100")
    assert grown.update_report_["status"] == "refitted" and steps(grown)[0] > 0


def test_a_network_that_the_rows_have_outgrown_is_not_kept(grown, monkeypatch):
    monkeypatch.setattr(sizes, "_NARROW_WIDTH", 48)
    assert steps(grown.update(refit="always"))[0] > 0


def test_no_network_is_kept_that_may_have_trained_on_the_held_out_rows(grown, monkeypatch):
    monkeypatch.setattr("bigemu.maths.rows.reservoir.HELD_SHARE", 0.2)
    assert steps(grown.update(refit="always"))[0] > 0


def test_near_copies_that_are_grouped_anew_end_a_warm_start(monkeypatch, tmp_path):
    monkeypatch.setattr(sizes, "_FEWEST_STEPS", 100)
    monkeypatch.setattr(sizes, "MOST_STEPS", 200)
    rng = np.random.default_rng(0)
    X = np.repeat(rng.random((1550, 3)), 4, axis=0) + 1e-7 * rng.standard_normal((6200, 3))
    store = zarr.open_group(tmp_path / "runs.zarr", mode="w")
    store["X"], store["y"] = X[:5000], np.sin(4 * X[:5000]).sum(axis=1)
    emu = Emulator(trend="learned", refine=False).fit(tmp_path / "runs.zarr")
    before = emu._fit.decisions.grouping
    store["X"].append(X[5000:])
    store["y"].append(np.sin(4 * X[5000:]).sum(axis=1))
    emu.update(refit="always", force=True)
    assert before.was_found and not np.array_equal(before.units, emu._fit.decisions.grouping.units)
    assert steps(emu)[0] > 0


def test_the_gate_turns_down_a_refit_that_is_worse(grown, monkeypatch):
    X, before = arm(100, 1)[0], grown.predict(arm(100, 1)[0])
    monkeypatch.setattr(
        "bigemu.maths.neural.learned.Scaling.continued",
        lambda scaling, functions, rows, seed: TrainingState.start(functions.form(1), seed),
    )
    with pytest.raises(bigemu.UpdateRejectedError):
        grown.update(refit="always")
    np.testing.assert_array_equal(grown.predict(X), before)
