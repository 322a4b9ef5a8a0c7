"""Runs and near-copies are found from the rows and held out whole, and grids are left alone."""

import itertools

import numpy as np
import pytest
import xarray as xr

import bigemu
from bigemu import BigemuWarning, Emulator
from bigemu.maths.columns.input_maps import InputTransform
from bigemu.maths.rows import grouping
from bigemu.maths.rows.reservoir import HashedRows
from bigemu.maths.rows.runs import find_grouping
from tests.training.problems import covered, error

pytestmark = pytest.mark.filterwarnings("ignore::bigemu.BigemuWarning")


def timed(rng, runs, steps):
    time = np.tile(np.linspace(0, 1, steps), runs)[:, None]
    return np.hstack([np.repeat(rng.random((runs, 3)), steps, axis=0), time])


def moving(rng, runs, steps):
    X = timed(rng, runs, steps)
    return X[:, :3] + 0.2 * np.sin(2 * X[:, 3:] + 6 * np.roll(X[:, :3], 1, axis=1))


def grid(*levels):
    return np.array(list(itertools.product(*levels)))


def masked_grid(rng):
    cells = grid(np.linspace(0, 1, 30), np.linspace(0, 1, 40) ** 1.3, np.arange(6))
    return cells[(np.sin(9 * cells[:, 0]) + cells[:, 1] < 1.2) & (rng.random(len(cells)) < 0.9)]


def copied(rng, kind):
    X = rng.random((300, 3))
    return np.vstack([X, X[:100].round(6) if kind == "rounded" else X[:100].astype("f4")])


def with_height(X):
    return np.c_[X, np.sin(5 * X[:, 0]) * np.cos(4 * X[:, 1])]


def with_clock(X):
    return np.c_[X[:, :3], np.sin(6 * X[:, 3]), np.cos(6 * X[:, 3])]


def leveled(rng):
    return np.c_[np.repeat(rng.integers(0, 4, (30, 6)), 10, 0), np.tile(np.linspace(0, 1, 10), 30)]


def tripolar(rng):
    """A grid that is regular in the south and bent in the north, at three times."""
    time, lat, lon = grid(range(3), np.linspace(0, 1, 30), np.linspace(0, 1, 40)).T
    bend = np.maximum(lat - 0.7, 0) ** 2
    return np.c_[time, lat + bend * np.sin(5 * lon) / 2, lon + bend * np.cos(3 * lon)]


QUICK = {"refine": False, "kernel": "matern52", "length_scale": 0.5}
DESIGNS = {
    "random": (lambda rng: rng.random((2000, 3)), grouping.ROWS),
    "random, in one input": (lambda rng: rng.random((2000, 1)), grouping.ROWS),
    "sorted by an input": (lambda rng: np.unique(rng.random((2000, 2)), axis=0), grouping.ROWS),
    "listed twice": (lambda rng: np.tile(rng.random((150, 2)), (2, 1)), grouping.ROWS),
    "rounded": (lambda rng: rng.random((2000, 4)).round(2), grouping.ROWS),
    "mostly zero": (lambda rng: np.maximum(rng.normal(size=(2000, 4)), 0), grouping.ROWS),
    "grid": (lambda rng: grid(*np.sort(rng.random((3, 9)))), grouping.ROWS),
    "tripolar grid": (tripolar, grouping.ROWS),
    "masked grid": (masked_grid, grouping.ROWS),
    "runs": (lambda rng: timed(rng, 60, 20), grouping.SAME_INPUTS),
    "shuffled runs": (lambda rng: rng.permutation(timed(rng, 60, 20)), grouping.SAME_INPUTS),
    "moving runs": (lambda rng: moving(rng, 40, 50), grouping.CONSECUTIVE),
    "coarse moving runs": (lambda rng: moving(rng, 20, 6), grouping.CONSECUTIVE),
    "shuffled moving runs": (lambda rng: rng.permutation(moving(rng, 40, 80)), grouping.IN_DOUBT),
    "too few runs": (lambda rng: timed(rng, 7, 200), grouping.IN_DOUBT),
    "two boxes": (
        lambda rng: np.vstack([rng.random((150, 3)), 2 + 0.3 * rng.random((150, 3))]),
        grouping.ROWS,
    ),
    "sorted and correlated": (
        lambda rng: np.sort(rng.random((400, 1)), 0) + [0, 0.05] * rng.normal(size=(400, 2)),
        grouping.ROWS,
    ),
    "grid with a height": (
        lambda rng: with_height(grid(*[np.linspace(0, 1, 20)] * 2)),
        grouping.ROWS,
    ),
    "curvilinear grid": (
        lambda rng: (
            with_height(grid(*[np.linspace(0, 1, 20)] * 2)) @ [[1, 0.3], [0.2, 1], [0.05, 0]]
        ),
        grouping.ROWS,
    ),
    "a label as flags, by time": (
        lambda rng: np.c_[np.repeat(np.eye(12), 24, 0), np.tile(range(24), 12)],
        grouping.ROWS,
    ),
    "runs of few levels": (leveled, grouping.SAME_INPUTS),
    "runs with a sine and a cosine": (
        lambda rng: with_clock(timed(rng, 30, 40)),
        grouping.SAME_INPUTS,
    ),
    "four runs": (lambda rng: timed(rng, 4, 60), grouping.IN_DOUBT),
    "moving runs with noisy forcing": (
        lambda rng: np.c_[moving(rng, 20, 30), rng.random((600, 2))],
        grouping.CONSECUTIVE,
    ),
    "moving runs, time by time": (
        lambda rng: moving(rng, 40, 16).reshape(40, 16, 3).swapaxes(0, 1).reshape(-1, 3),
        grouping.IN_DOUBT,
    ),
    "many copies": (
        lambda rng: np.repeat(rng.random((20, 3)), 80, 0) + rng.normal(0, 1e-6, (1600, 3)),
        grouping.NEAR_COPIES,
    ),
    "rounded copies": (lambda rng: copied(rng, "rounded"), grouping.NEAR_COPIES),
    "float32 copies": (lambda rng: copied(rng, "float32"), grouping.NEAR_COPIES),
}


@pytest.mark.parametrize("name", DESIGNS)
def test_each_design_gets_its_rule(name):
    make, kind = DESIGNS[name]
    for rng in map(np.random.default_rng, range(3)):
        X = make(rng)
        found = find_grouping(rng.permutation(X), X, len(X), InputTransform(X.shape[1]), 10)
        assert found.kind == kind


def test_runs_are_found_where_the_sample_has_one_step_of_each():
    X = timed(np.random.default_rng(0), 20_000, 10)
    sample = np.random.default_rng(1).permutation(X)[:1000]
    rule = find_grouping(sample, X[:2000], len(X), InputTransform(4), 10)
    assert (rule.kind, rule.columns.tolist()) == (grouping.SAME_INPUTS, [0, 1, 2])


def test_periodic_and_categorical_inputs_count_as_one_input_each():
    rng = np.random.default_rng(0)

    def rule(X, **arguments):
        emu = Emulator(8, **QUICK, **arguments).fit(X, X.sum(axis=1))
        found = emu._fit.decisions.grouping
        return found.kind, set(emu._fit.model.transform.sources[found.columns])

    assert rule(timed(rng, 15, 24), periodic={3: 24 / 23}) == (grouping.SAME_INPUTS, {0, 1, 2})
    months = np.c_[rng.integers(0, 12, 300), rng.random((300, 2))]
    assert rule(months, periodic={0: 12})[0] == grouping.ROWS
    assert rule(months, categorical=[0])[0] == grouping.ROWS
    assert rule(rng.random((200, 1)), periodic={0: 1})[0] == grouping.ROWS
    assert rule(grid(range(12), range(24)) * 1.0, periodic={1: 24})[0] == grouping.ROWS
    assert rule(leveled(rng), categorical=[*range(6)]) == (grouping.SAME_INPUTS, set(range(6)))


def test_a_store_on_run_and_time_has_runs_and_one_on_coordinates_has_none():
    a, b = np.random.default_rng(0).random((2, 30))
    time = np.linspace(0, 1, 12)
    y = np.sin(a[:, None] + b[:, None] * time)
    variables = {"a": ("run", a), "b": ("run", b), "y": (("run", "time"), y)}
    store = xr.Dataset(variables, {"time": time})
    for inputs, kind in (
        (["a", "b", "time"], grouping.SAME_INPUTS),
        (["run", "time"], grouping.ROWS),
    ):
        emu = Emulator(8, **QUICK).fit(bigemu.open_data(store, inputs, ["y"]))
        assert emu._fit.decisions.grouping.kind == kind


@pytest.mark.parametrize("design", [timed, moving])
def test_a_rounded_copy_of_a_run_is_held_out_with_it(design):
    X = design(np.random.default_rng(0), 30, 20)
    X = np.vstack([X, X.round(6)])
    rule = find_grouping(
        np.random.default_rng(1).permutation(X), X, 1200, InputTransform(X.shape[1]), 10
    )
    rows = HashedRows(X, X, np.ones(1200), split_keys=None, ids=np.arange(1200), counts=None)
    keys = rule.applied(rows, 0).split_keys
    assert np.mean(keys[:600] == keys[600:]) > 0.9


def test_runs_that_reach_a_model_of_single_rows_raise_a_doubt():
    rng = np.random.default_rng(0)
    X, later = rng.random((500, 4)), timed(rng, 30, 50)
    emu = Emulator(20, **QUICK).fit(X, simulate(X))
    with pytest.warns(BigemuWarning, match="could not be held out whole"):
        emu.partial_fit(later, simulate(later))


def simulate(X):
    return np.sin(7 * X[:, 0] + 3 * X[:, -1]) * X[:, 1] + np.cos(8 * X[:, 2])


@pytest.mark.parametrize("design", [timed, moving])
@pytest.mark.parametrize(
    "arguments", [pytest.param({}, marks=pytest.mark.long), {"n_centers": 150, **QUICK}]
)
def test_the_figures_are_those_of_new_runs(design, arguments, tmp_path):
    rng = np.random.default_rng(0)
    X, fresh = design(rng, 400 if arguments else 40, 10), design(rng, 500, 10)
    with pytest.warns(BigemuWarning, match="held out together.*`groups`"):
        Emulator(**arguments).fit(X, simulate(X)).save(tmp_path / "model.zarr")
    emu = bigemu.load(tmp_path / "model.zarr")
    figures = emu._fit.summary()
    assert 0.4 < figures["normalised_error"] / error(emu, fresh, simulate(fresh)) < 2.5
    assert covered(emu, fresh, simulate(fresh)).mean() > 0.87
    assert bigemu.validate(emu).normalised_error == pytest.approx(figures["normalised_error"])


def test_a_run_is_left_out_rightly_however_smooth_its_steps():
    """With such short length scales no run says anything of another, and time is near singular."""
    X = timed(np.random.default_rng(0), 20, 20)
    y = simulate(X)
    scales = [0.005, 0.005, 0.005, 0.8]
    emu = Emulator(kernel="gaussian", length_scale=scales).fit(X, y)
    assert emu._fit.normalised_error > 0.8


def test_later_rows_are_held_out_by_the_same_rule():
    rng = np.random.default_rng(0)
    first, second = timed(rng, 200, 10), timed(rng, 200, 10)
    emu = Emulator(40, **QUICK).fit(first, simulate(first))
    held = emu.partial_fit(second, simulate(second))._fit.update_state().held.kept
    assert np.isin(held.X[:, 0], second[:, 0]).any()
    assert set(np.unique(held.X[:, 0], return_counts=True)[1]) == {10}


def test_groups_of_the_user_take_the_place_of_any_rule():
    X = timed(np.random.default_rng(0), 200, 10)
    emu = Emulator(40, **QUICK).fit(X, simulate(X), groups=np.arange(len(X)))
    assert emu._fit.scores.n_groups == emu._fit.scores.count
    assert not emu._fit.notes()


def test_runs_that_cannot_be_told_apart_get_a_warning_and_no_clean_verdict():
    X = np.random.default_rng(0).permutation(moving(np.random.default_rng(1), 20, 80))
    with pytest.warns(BigemuWarning, match="could not be held out whole.*`groups`"):
        emu = Emulator(100, **QUICK).fit(X, simulate(X))
    assert "may not stand for new runs" in bigemu.validate(emu).verdict
