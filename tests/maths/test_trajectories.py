"""Runs are recovered from rows in any order, and a push asks for the true next state."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bigemu.maths.physics.bounds import Bounds
from bigemu.maths.rows.pushes import Pushes
from bigemu.maths.rows.reservoir import salted
from bigemu.maths.rows.trajectories import runs_among
from tests import systems


@pytest.mark.parametrize("precision", [np.float64, np.float32])
@pytest.mark.parametrize("has_groups", [False, True])
def test_shuffled_rows_give_back_their_runs(precision, has_groups):
    X, after = (v.astype(precision).astype(float) for v in systems.driven(20))
    keys = np.arange(len(X), dtype=np.uint64) // (30 if has_groups else 1)
    order = np.random.default_rng(0).permutation(len(X))
    runs = runs_among(X[order], X[order, :2], after[order], keys[order])
    found = np.stack([runs.at(step) for step in range(30)], axis=1)
    assert_array_equal(found[np.argsort(runs.split_keys)], X.reshape(20, 30, 3))
    assert len(runs.within(100)) == 3


@pytest.mark.parametrize("width", [1, 3])
def test_scattered_states_form_no_runs(width):
    X = np.random.default_rng(0).uniform(size=(20_000, width))
    assert runs_among(X, X, 0.9 * X, np.arange(len(X), dtype=np.uint64)) is None


def test_a_long_run_is_cut_and_a_cycle_ends():
    angle = 2 * np.pi * np.arange(2501) / 2500
    circle = np.c_[np.cos(angle), np.sin(angle)]
    runs = runs_among(circle[:-1], circle[:-1], circle[1:], np.zeros(2500, np.uint64))
    assert runs.lengths.tolist() == [834, 833, 833]


def test_a_push_keeps_the_next_state_and_the_bounds_and_follows_the_hash():
    X, N = np.random.default_rng(0).uniform(size=(2, 3000, 3))
    scale, own = np.array([0.5, 2.0]), np.array([0, 2])
    pushes = Pushes(own, own, 0.1 * scale, np.full(2, 0.1), Bounds(np.zeros(2), np.full(2, np.inf)))
    hashes = salted(np.arange(3000, dtype=np.uint64), 0)
    pushed, asked = pushes.applied(X, N, hashes)
    assert_allclose(pushed[:, own] + scale * asked[:, own], X[:, own] + scale * N[:, own])
    assert pushed.min() == 0 and np.array_equal(pushed[:, 1], X[:, 1])
    assert_allclose((pushed - X)[:, own].std(axis=0), 0.038 * scale, 0.15)
    assert_array_equal(pushes.applied(X[::-7], N[::-7], hashes[::-7])[0], pushed[::-7])
