"""Labelled objects are paired by their labels, or refused; unrelated ones by position."""

from collections import namedtuple

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bigemu import Emulator, open_data
from bigemu.data.arguments import as_dataset
from bigemu.data.results import as_matrix
from bigemu.errors import InputError
from tests.data.reading import read, sample

X, y = sample(12, 2)
ORDER = np.random.default_rng(1).permutation(12)
INDEXES = [
    pd.RangeIndex(12, name="run"),
    pd.Index(range(100, 112)),
    pd.Index(list("abcdefghijkl")),
    pd.MultiIndex.from_product([range(3), range(4)]),
]


def frame(index=None):
    return pd.DataFrame(X, index, ["u", "v"])


@pytest.mark.parametrize("index", INDEXES)
def test_rows_follow_their_labels(index):
    late = pd.Series(y, index).iloc[ORDER]
    rows = read(as_dataset(frame(index), late, sample_weight=late))
    assert_array_equal(np.c_[rows.X, rows.Y, rows.weights], np.c_[X, y, y])
    assert_array_equal(read(as_dataset(dict(frame(index).items()), {"w": late})).Y[:, 0], y)
    assert_array_equal(read(open_data({"u": frame(index).u, "w": late}, "u", "w")).Y[:, 0], y)


@pytest.mark.parametrize(
    ("left", "right"),
    [
        (None, ORDER),
        (ORDER, None),
        ([*range(6)] * 2, sorted([*range(6)] * 2)),
        (list("abcdefghijkl"), list("abdefghijklm")),
    ],
    ids=["default in X", "default in y", "repeated", "other runs"],
)
def test_labels_that_cannot_settle_the_order_are_refused(left, right):
    with pytest.raises(InputError, match=r"cannot be paired.*to_numpy"):
        as_dataset(frame(left), pd.Series(y, right))


def test_frames_in_a_list_are_not_paired_against_their_indexes():
    with pytest.raises(InputError, match="different orders"):
        open_data([frame(), pd.DataFrame({"w": y}).iloc[ORDER]], ["u", "v"], "w")


DAYS = pd.date_range("2020", periods=13)


@pytest.mark.parametrize(
    ("left", "right"), [(ORDER + 3, None), (INDEXES[2], None), (DAYS[:-1], DAYS[1:])]
)
def test_unrelated_labels_and_lags_pair_by_position(left, right):
    assert_array_equal(read(as_dataset(frame(left), pd.Series(y, right))).Y[:, 0], y)


def test_named_rows_follow_their_names():
    like = as_dataset(frame(), y).schema
    backwards = namedtuple("Backwards", "v u")(2, 1)
    rows = [pd.Series({"v": 2, "u": 1}), backwards, {"u": 1, "v": 2}]
    for given in (rows, rows[:1], rows[1:2], [namedtuple("Other", "p q")(1, 2)]):
        assert as_matrix(given, like).tolist() == [[1, 2]] * len(given)
    assert read(as_dataset(rows, y[:3])).X.tolist() == [[2, 1]] * 3
    with pytest.raises(InputError, match="no 'u'"):
        as_matrix([pd.Series({"v": 2, "w": 1})], like)


def test_score_matches_rows_and_outputs():
    points = frame(INDEXES[0])
    Y = pd.DataFrame({"sum": points.u + points.v, "gap": points.u - points.v})
    emulator = Emulator(kernel="gaussian", length_scale=3.0, nugget=1e-10).fit(points, Y)
    for true in (Y[["gap", "sum"]].iloc[ORDER], Y.set_axis(["p", "q"], axis=1), Y.to_numpy()):
        assert_allclose(emulator.score(points, true), 1, atol=1e-4)
    with pytest.raises(InputError, match="no 'sum'"):
        emulator.score(points, Y[["gap", "sum"]].set_axis(["gap", "total"], axis=1))


def test_a_list_of_named_rows_pairs_with_a_shuffled_frame_by_position():
    points, results = frame().iloc[ORDER], pd.Series(y).iloc[ORDER]
    curves = [pd.Series([value], [0.5]) for value in results]
    for pair in ((list(points.itertuples(index=False)), results), (points, curves)):
        rows = read(as_dataset(*pair, sample_weight=results))
        assert_array_equal(np.c_[rows.X, rows.Y, rows.weights], np.c_[X, y, y][ORDER])


def test_the_names_of_series_and_of_index_levels_are_labels_too():
    index = INDEXES[3].set_names(["rig", "shot"])
    late = pd.Series(y, index).iloc[ORDER]
    by_row = [row for _, row in frame(index).iterrows()]
    for pair in ((by_row, late), (frame(index), late.swaplevel())):
        assert_array_equal(read(as_dataset(*pair)).Y[:, 0], y)
