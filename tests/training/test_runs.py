"""Runs and near-copies are found from the rows and held out whole, and grids are left alone."""

import itertools

import numpy as np
import pytest

import bigemu
from bigemu import BigemuWarning, Emulator
from bigemu.maths.rows import grouping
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


DESIGNS = {
    "random": (lambda rng: rng.random((2000, 3)), grouping.ROWS),
    "random, in one input": (lambda rng: rng.random((2000, 1)), grouping.ROWS),
    "sorted by an input": (lambda rng: np.unique(rng.random((2000, 2)), axis=0), grouping.ROWS),
    "rounded": (lambda rng: rng.random((2000, 4)).round(2), grouping.ROWS),
    "mostly zero": (lambda rng: np.maximum(rng.normal(size=(2000, 4)), 0), grouping.ROWS),
    "grid": (lambda rng: grid(*np.sort(rng.random((3, 9)))), grouping.ROWS),
    "masked grid": (masked_grid, grouping.ROWS),
    "runs": (lambda rng: timed(rng, 60, 20), grouping.SAME_INPUTS),
    "shuffled runs": (lambda rng: rng.permutation(timed(rng, 60, 20)), grouping.SAME_INPUTS),
    "moving runs": (lambda rng: moving(rng, 40, 50), grouping.CONSECUTIVE),
    "coarse moving runs": (lambda rng: moving(rng, 20, 6), grouping.CONSECUTIVE),
    "shuffled moving runs": (lambda rng: rng.permutation(moving(rng, 40, 80)), grouping.IN_DOUBT),
    "too few runs": (lambda rng: timed(rng, 7, 200), grouping.IN_DOUBT),
    "rounded copies": (lambda rng: copied(rng, "rounded"), grouping.NEAR_COPIES),
    "float32 copies": (lambda rng: copied(rng, "float32"), grouping.NEAR_COPIES),
}


@pytest.mark.parametrize("name", DESIGNS)
def test_each_design_gets_its_rule(name):
    make, kind = DESIGNS[name]
    for rng in map(np.random.default_rng, range(3)):
        X = make(rng)
        found = find_grouping(rng.permutation(X), X, len(X), np.zeros(X.shape[1], bool), 10)
        assert found.kind == kind


def simulate(X):
    return np.sin(7 * X[:, 0] + 3 * X[:, -1]) * X[:, 1] + np.cos(8 * X[:, 2])


@pytest.mark.parametrize("design", [timed, moving])
@pytest.mark.parametrize("arguments", [{}, {"n_centers": 300, "refine": False}])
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


def test_later_rows_are_held_out_by_the_same_rule():
    rng = np.random.default_rng(0)
    first, second = timed(rng, 200, 10), timed(rng, 200, 10)
    emu = Emulator(40, refine=False).fit(first, simulate(first))
    held = emu.partial_fit(second, simulate(second))._fit.update_state().held.kept
    assert np.isin(held.X[:, 0], second[:, 0]).any()
    assert set(np.unique(held.X[:, 0], return_counts=True)[1]) == {10}


def test_groups_of_the_user_take_the_place_of_any_rule():
    X = timed(np.random.default_rng(0), 200, 10)
    emu = Emulator(40, refine=False).fit(X, simulate(X), groups=np.arange(len(X)))
    assert emu._fit.scores.n_groups == emu._fit.scores.count
    assert not emu._fit.notes()


def test_runs_that_cannot_be_told_apart_get_a_warning_and_no_clean_verdict():
    X = np.random.default_rng(0).permutation(moving(np.random.default_rng(1), 20, 80))
    with pytest.warns(BigemuWarning, match="could not be held out whole.*`groups`"):
        emu = Emulator(100, refine=False).fit(X, simulate(X))
    assert "may not stand for new runs" in bigemu.validate(emu).verdict
