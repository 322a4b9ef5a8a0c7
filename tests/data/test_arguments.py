"""X and y as arrays and frames, to fit on and to predict at."""

import pickle
import subprocess
import sys

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

from bigemu import open_data
from bigemu.data.arguments import as_dataset
from bigemu.data.results import apply, as_matrix
from bigemu.data.selection.categories import Spelling
from bigemu.data.selection.labels import encode
from bigemu.errors import InputError
from tests.data.reading import read, sample, store

X, y = sample()
FRAME = pd.DataFrame(X, columns=list("abc"))
NAMED, UNNAMED = as_dataset(FRAME, y).schema, as_dataset(X, y).schema
edges = st.lists(st.integers(0, 60), max_size=5).map(
    lambda e: tuple(np.diff([0, *sorted(e), 60]).tolist())
)


def model(X):
    return X @ [[1.0], [10.0], [100.0]], X[:, :1]


EXPECTED = model(X)[0][:, 0]


@settings(derandomize=True, max_examples=15, deadline=None, database=None)
@given(edges, edges, st.sampled_from([(3,), (1, 2)]), st.integers(8, 70))
def test_dask_arrays_in_any_chunks(x_rows, y_rows, columns, target):
    lazy = da.from_array(X, (x_rows, columns))
    rows = read(as_dataset(lazy, da.from_array(y, (y_rows,)), sample_weight=y), target)
    np.testing.assert_array_equal(np.c_[rows.X, rows.Y, rows.weights], np.c_[X, y, y])
    np.testing.assert_allclose(apply(model, lazy, UNNAMED, 2)[0], EXPECTED)


def test_dask_arrays_of_unknown_length():
    lazy, keep = da.from_array(np.c_[X, y], 7), y > 3
    lazy = lazy[lazy[:, 3] > 3]
    np.testing.assert_array_equal(read(as_dataset(lazy[:, :3], lazy[:, 3])).X, X[keep])
    assert np.isnan(lazy.shape[0])
    np.testing.assert_allclose(apply(model, lazy[:, :3], UNNAMED, 2)[0].compute(), EXPECTED[keep])


def test_a_reader_carries_only_its_rows():
    big, out = sample(50_000)
    sources = [(big, out), (pd.DataFrame(big), pd.Series(out)), (zarr.array(big), zarr.array(out))]
    for pair in [*sources, (xr.DataArray(big), xr.DataArray(out))]:
        reader = pickle.dumps(as_dataset(*pair).parts[0].reader(10, 20))
        assert len(reader) < 4000
        np.testing.assert_array_equal(pickle.loads(reader)().X, big[10:20])


def test_float64_rows_are_neither_copied_nor_writable():
    rows = read(as_dataset(X, y))
    assert np.shares_memory(rows.X, X) and not rows.X.flags.writeable and X.flags.writeable


def test_missing_values_pass_through_as_nan():
    frame = pd.DataFrame({"a": pd.array([1, None], "Int64"), "b": [None, 2], "c": [True, False]})
    rows = read(as_dataset(frame.astype({"b": object}), np.ma.array([1, 2], mask=[0, 1])))
    np.testing.assert_array_equal(
        np.c_[rows.X, rows.Y], [[1, np.nan, 1, 1], [np.nan, 2, 0, np.nan]]
    )


def test_the_shape_of_y_is_remembered():
    flat = [y, list(y), pd.Series(y), pd.Series(y, name="t"), xr.DataArray(y), y.astype(object)]
    assert all(as_dataset(X, values).schema.flat for values in flat)
    assert not any(as_dataset(X, v).schema.flat for v in (y[:, None], pd.DataFrame({"t": y})))


@pytest.mark.parametrize(
    ("arguments", "kind", "message"),
    [
        ((scipy.sparse.csr_array(X), y), TypeError, "sparse"),
        ((scipy.sparse.dok_array(X), y), TypeError, "sparse"),
        ((X + 1j, y), ValueError, "Complex data not supported"),
        ((y, y), ValueError, "Reshape your data"),
        ((X[:0], y[:0]), ValueError, "0 sample"),
        ((X[:, :0], y), ValueError, r"0 feature\(s\) \(shape=\(60, 0\)\) while a minimum of 1"),
        ((X, None), ValueError, "requires y to be passed, but the target y is None"),
        ((np.array([[{}]]), [1]), TypeError, "argument must be .* string.* number"),
        (([[1, 2], [3]], [1, 2]), ValueError, "rectangular"),
        ((X, y[1:]), ValueError, "60 rows.*59"),
        ((X, 1.0), ValueError, "scalar"),
        ((X, ["high"] * 60), ValueError, "text"),
        ((X, FRAME[["b"]].assign(b="low")), ValueError, "'b'.*text"),
        ((FRAME.set_axis(list("aab"), axis=1), y), ValueError, "several columns called 'a'"),
    ],
)
def test_bad_arguments(arguments, kind, message):
    with pytest.raises(kind, match=message) as caught:
        as_dataset(*arguments)
    assert isinstance(caught.value, InputError)


@pytest.mark.parametrize("weights", [y[1:], X, ["heavy"] * 60])
def test_bad_weights(weights):
    for arguments in [(X, y), (as_dataset(X, y),)]:
        with pytest.raises(InputError):
            as_dataset(*arguments, sample_weight=weights)


def test_weights_and_groups_for_open_data(tmp_path):
    for job in (0, 1):
        store(tmp_path / f"{job}.zarr", X=X[30 * job :][:30], y=y[:30], w=y[30 * job :][:30])
    by_name = read(as_dataset(open_data(tmp_path), sample_weight="w"))
    by_value = read(as_dataset(tmp_path, sample_weight=y, groups=["p", "q"] * 30))
    np.testing.assert_array_equal([by_name.weights, by_value.weights], [y, y])
    np.testing.assert_array_equal(by_value.groups, np.tile(encode(np.array(["p", "q"])), 30))


def test_group_codes_depend_on_nothing_but_the_label():
    forms = [[7, -1], [7.0, -1.0], ["7", " -1"], [b"7.0", b"-1"], np.array([7, "-1"], object)]
    assert len({tuple(encode(np.array(labels))) for labels in forms}) == 1
    assert (
        len(set(encode(np.array(["1_2", "12", "a", "A", "0.5", str(2**62), str(2**62 + 1)])))) == 7
    )
    code = "import numpy, bigemu.data.selection.labels as m;"
    code += "print(m.encode(numpy.array(['run a']))[0])"
    assert int(subprocess.check_output([sys.executable, "-c", code])) == encode(np.array(["run a"]))


def test_a_saved_model_keeps_apart_labels_that_now_share_a_code():
    spelling = Spelling("mode", ("1", "TRUE", "auto", "true"))
    given = np.array(["true", "1", "auto", "TRUE", ""], object)
    np.testing.assert_array_equal(spelling.positions(given), [3, 0, 2, 1, np.nan])


def test_eager_inputs_give_numpy_with_no_scheduler():
    shuffled = FRAME.assign(note="text")[["c", "note", "a", "b"]]
    forms = [X, X.tolist(), FRAME, FRAME[list("cab")], shuffled, shuffled.rename(columns=str.upper)]
    with dask.config.set(scheduler=lambda *a, **k: pytest.fail("a scheduler was used")):
        for points in [*forms, pd.DataFrame(X), dict(FRAME[list("bca")].items())]:
            mean, _ = apply(model, points, NAMED, 2)
            assert type(mean) is np.ndarray
            np.testing.assert_allclose(mean, EXPECTED)
    np.testing.assert_array_equal(as_matrix(FRAME, UNNAMED), X)


def test_lazy_inputs_give_dask_arrays_that_share_one_evaluation(tmp_path):
    group = store(tmp_path / "a.zarr", X=X, y=y)
    FRAME[list("bca")].to_parquet(tmp_path / "a.parquet")
    opened = open_data(FRAME.assign(t=y), list("cba"), "t")
    frame = dd.from_pandas(FRAME[list("cba")], 3)
    for points in [da.from_array(X, 25), group["X"], group, tmp_path / "a.parquet", opened, frame]:
        seen = []
        mean, other = apply(lambda X: seen.append(len(X)) or model(X), points, NAMED, 2)  # noqa: B023
        assert isinstance(mean, da.Array) and not seen
        np.testing.assert_allclose(dask.compute(mean, other), [EXPECTED, X[:, 0]])
        assert sum(seen) == 60
        np.testing.assert_array_equal(as_matrix(points, NAMED), X)


def test_a_labelled_matrix_is_matched_by_its_labels():
    matrix = xr.DataArray(X[:, ::-1], {"input": list("cba")}, ("case", "input"))
    mean, _ = apply(model, matrix, NAMED, 2)
    assert mean.dims == ("case",)
    np.testing.assert_allclose(mean, EXPECTED)


@pytest.mark.parametrize("wrap", [np.asarray, da.from_array])
def test_results_per_row_and_gradients(wrap):
    wide = as_dataset(X, X[:, :2]).schema
    (mask,) = apply(lambda X: (X[:, 0] > 1.5,), wrap(X), UNNAMED, 1, per="flag")
    assert (mask.shape, mask.dtype) == ((60,), bool)
    (one,) = apply(lambda X: (X[:, None],), wrap(X), UNNAMED, 1, per="gradient")
    (two,) = apply(lambda X: (np.stack([X, -X], 1),), wrap(X), wide, 1, per="gradient")
    assert (one.shape, two.shape) == ((60, 3), (60, 2, 3))
    np.testing.assert_array_equal(two[:, 1], -one)


class Heavy:
    copies = 0

    def __call__(self, X):
        return model(X)

    def __reduce__(self):
        Heavy.copies += 1
        return np.add, (bytes(10**6), b"")


def test_the_function_is_in_the_graph_once():
    results = apply(Heavy(), da.from_array(X, (3, 3)), UNNAMED, 2)
    graph = dict(results[0].dask) | dict(results[1].dask)
    assert sum(len(pickle.dumps(task)) > 10**6 for task in graph.values()) == 1


@pytest.mark.parametrize(
    ("points", "message"),
    [
        (X[:, :1], "X has 1 features, but Emulator is expecting 3 features as input"),
        (da.from_array(X[:, :2]), "X has 2 features"),
        (X[0], "Reshape your data"),
        (FRAME.iloc[0], "Reshape your data"),
        (FRAME.rename(columns={"b": "bb"}), "no 'b'.*Did you mean 'bb'"),
        (dd.from_pandas(FRAME[["a", "b"]], 2), "no 'c'"),
        (X + 1j, "Complex"),
        (FRAME.assign(a=pd.Timestamp("2020-01-01")), "Units must agree"),
    ],
)
def test_wrong_columns_at_predict(points, message):
    with pytest.raises(InputError, match=message):
        apply(model, points, NAMED, 2)


def test_validation_data_follows_the_model():
    frame = FRAME.assign(p=y, q=-y)
    like = open_data(frame, list("abc"), list("pq")).schema
    backwards = frame.iloc[:, ::-1]
    for arguments in [
        (backwards,),
        (backwards, backwards),
        (open_data(frame, list("cab"), list("qp")),),
    ]:
        data = as_dataset(*arguments, like=like)
        np.testing.assert_array_equal(np.c_[read(data).X, read(data).Y], frame)
        assert data.schema == like
    with pytest.raises(InputError, match=r"1 output column.*has 2"):
        as_dataset(X, y, like=like)


def test_a_series_computed_from_a_column_is_still_the_output():
    like = as_dataset(FRAME, np.sin(FRAME["a"])).schema
    assert like.output_names == ("y",)
    assert as_dataset(FRAME, FRAME["b"].rename("other"), like=like).schema == like


def test_matrices_as_data_arrays():
    like = as_dataset(xr.DataArray(X), xr.DataArray(X[:, :2])).schema
    assert (len(like.input_names), len(like.output_names)) == (3, 2)
    points = xr.DataArray(X, dims=("case", "setting"), name="design")
    np.testing.assert_array_equal(as_matrix(points, UNNAMED), X)


def test_outputs_never_slip_in_among_the_inputs(tmp_path):
    store(tmp_path / "a.zarr", X=X, y=y)
    for arguments in [(tmp_path / "a.zarr", -y), (FRAME.assign(t=-y), "t")]:
        rows = read(as_dataset(*arguments))
        np.testing.assert_array_equal(np.c_[rows.X, rows.Y], np.c_[X, -y])
