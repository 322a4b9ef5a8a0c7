"""Unwritten data is never taken for zeros, and real zeros are never lost in silence."""

import shutil
import threading

import numpy as np
import pytest
import xarray as xr
import zarr

from bigemu import open_data
from bigemu.data.sources import open_source
from bigemu.errors import InputError, NotFoundError
from tests.data.reading import flagged, read, sample, store

X, y = sample()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.zarr"


def holes(path, **arguments):
    """The rows skipped, which must not depend on how the store is cut."""
    data = open_data(path, **arguments)
    whole, pieces = read(data), read(data, 3)
    assert flagged(whole) == flagged(pieces)
    assert np.isnan(whole.Y[flagged(whole)]).all()
    return flagged(whole)


def zeroed(values, rows):
    values = values.copy()
    values[rows] = 0
    return values


@pytest.mark.parametrize(
    "layout",
    [{}, {"zarr_format": 2}, {"zarr_format": 2, "fill_value": None}, {"shards": 30},
     {"fill_value": np.nan}, {"fill_value": -9999.0}, {"dtype": "i4"}],
    ids=str,
)  # fmt: skip
@pytest.mark.parametrize("late", ["X", "y"])
def test_a_missing_chunk_is_skipped(path, layout, late):
    options = {"dtype": "f8", **layout}
    group = zarr.open_group(path, mode="w", zarr_format=options.pop("zarr_format", 3))
    for name, values in {"X": X, "y": y}.items():
        options |= {"shards": (30, *values.shape[1:])} if "shards" in layout else {}
        array = group.create_array(
            name, shape=values.shape, chunks=(10, *values.shape[1:]), **options
        )
        for rows in [slice(0, 10), slice(20, 60)] if name == late else [slice(None)]:
            array[rows] = values[rows]
    assert holes(path) == list(range(10, 20))
    assert not flagged(read(open_data(path, unwritten="keep")))


@pytest.mark.parametrize(
    ("x_rows", "y_rows", "expected"),
    [
        (range(43, 60), range(43, 60), range(43, 60)),  # made at full size, and filled so far
        ([], range(43, 60), range(43, 60)),  # the design is written first
        ([], [59], [59]),  # an append of one row has reached X only
        ([], range(25, 30), range(25, 30)),  # an append has written a later chunk first
        ([], range(15, 34), range(15, 34)),  # a failed job's region
        (range(22, 26), range(22, 26), range(22, 26)),  # one inside a chunk
        ([], [4, 23], []),  # an output that is sometimes zero
        ([], [*range(0, 60, 2), 59], []),  # often zero, so also at the end
        ([0], [0], []),  # a run at the origin
    ],
)
def test_fill_values_in_stored_chunks(path, x_rows, y_rows, expected):
    store(path, X=zeroed(X, list(x_rows)), y=zeroed(y, list(y_rows)))
    assert holes(path) == list(expected)


def test_what_cannot_be_told_is_flagged_and_can_be_skipped(path):
    store(path, 60, X=zeroed(X, [3]), y=zeroed(y, [3, *range(20, 40)]))
    assert flagged(read(open_data(path)), "doubtful") == [3, *range(20, 40)]
    assert flagged(read(open_data(path, unwritten="skip"))) == [3, *range(20, 40)]


def test_zeros_that_were_stored_are_data(path):
    options = {"config": {"write_empty_chunks": True}}
    store(path, X=X, y=zeroed(y, slice(10, 20)), options=options)
    assert holes(path) == []


def test_a_constant_zero_costs_no_rows(path):
    group = store(path, a=y, b=0 * y, y=y, none=0 * y)
    group.create_array("X", data=zeroed(X.T, 1).T, chunks=(10, 1))
    for inputs, outputs in [(["a", "b"], "y"), ("X", "y"), ("a", ["y", "none"])]:
        assert holes(path, inputs=inputs, outputs=outputs) == []
        assert "read as the constant 0" in open_data(path, inputs, outputs).notes[0]
        assert len(holes(path, inputs=inputs, outputs=outputs, unwritten="skip")) == 60
    assert len(holes(path, inputs="a", outputs="none")) == 60


def test_a_job_that_died_before_its_one_result(tmp_path):
    for job in (0, 1):
        group = store(tmp_path / f"{job}.zarr", mach=float(job))
        result = group.create_array("lift", shape=(), dtype="f8")
        if not job:
            result[()] = 2.0
    assert holes(tmp_path, inputs="mach", outputs="lift") == [1]


def test_group_zero_is_a_group(path):
    store(path, X=X, y=y, run=np.arange(60) // 20)
    assert holes(path, groups="run") == []


def test_committed_rows(path):
    group = store(path, attrs={"committed_rows": 45}, X=X, y=zeroed(y, slice(10, 20))[:50])
    data = open_data(path)
    assert (data.n_rows, holes(path)) == (45, []) and "15 are left out" in data.notes[0]
    (path / "X/c/1/0").unlink()
    assert holes(path) == list(range(10, 20))
    for wrong in (51, -1, "many", 1.5):
        group.attrs["committed_rows"] = wrong
        with pytest.raises(InputError, match="committed_rows"):
            open_data(path)


def test_stale_consolidated_metadata_is_not_believed(path):
    group = store(path, zarr_format=2, X=X[:20], y=y[:20])
    zarr.consolidate_metadata(path)
    group["X"].append(X[20:])
    group["y"].append(y[20:])
    assert open_data(path).n_rows == 60


def test_a_missing_packed_chunk_is_not_the_offset(path):
    field = xr.DataArray(X[:6] + 280, {"t": np.arange(6), "x": [-1, 0, 1]}, name="T")
    packing = {"dtype": "i2", "scale_factor": 0.01, "add_offset": 273.0, "_FillValue": -1}
    field.to_dataset().to_zarr(
        path, encoding={"T": {**packing, "chunks": (2, 3)}}, consolidated=False
    )
    (path / "T/c/1/0").unlink()
    assert holes(path, inputs=["t", "x"], outputs="T") == list(range(6, 12))
    zarr.open_array(path / "t").resize((8,))  # an append that has not yet written the times
    zarr.open_array(path / "T").append(np.ones((2, 3)))
    assert holes(path, inputs=["t", "x"], outputs="T") == [*range(6, 12), *range(18, 24)]


@pytest.mark.parametrize("writer", ["zarr", "xarray"])
def test_a_store_being_appended_to_never_yields_an_unwritten_row(path, writer):
    ids = np.arange(1, 401)

    def append(rows, first=False):
        if writer == "xarray":
            batch = xr.Dataset({"X": (("i", "j"), np.c_[rows, rows]), "y": ("i", rows)})
            chunks = {"X": {"chunks": (16, 1)}, "y": {"chunks": (24,)}}
            batch.to_zarr(
                path, consolidated=False, **{"encoding": chunks} if first else {"append_dim": "i"}
            )
        elif first:
            store(path, 16, X=np.c_[rows, rows], y=rows)
        else:
            zarr.open_array(path / "X").append(np.c_[rows, rows])
            zarr.open_array(path / "y").append(rows)

    first, *batches = np.split(ids, np.unique(np.random.default_rng(0).integers(5, 400, 20)))
    append(first, first=True)
    thread = threading.Thread(target=lambda: [append(batch) for batch in batches])
    thread.start()
    while True:
        finished = not thread.is_alive()
        rows = read(open_source(path, growing=True))
        values = np.delete(np.c_[rows.X, rows.Y] - ids[: len(rows), None], flagged(rows), axis=0)
        assert not values.any()
        if finished:
            break
    assert len(values) == 400


@pytest.mark.parametrize(
    "options", [{}, {"compressors": zarr.codecs.GzipCodec()}, {"compressors": None}]
)
def test_a_damaged_chunk_is_named(path, options):
    store(path, X=X, y=y, options=options)
    (path / "y/c/3").write_bytes(b"not a chunk")
    with pytest.raises(InputError, match=r"chunk c/3 of .*a\.zarr/y is damaged"):
        read(open_data(path))


def test_a_failed_read_is_worth_another_try(path, monkeypatch):
    store(path, X=X, y=y)
    data = open_data(path)

    async def fail(*args, **kwargs):
        raise TimeoutError("the server is busy")

    monkeypatch.setattr(zarr.storage.LocalStore, "get", fail)
    with pytest.raises(OSError, match="busy") as caught:
        read(data)
    assert type(caught.value) is OSError


def test_a_store_that_has_gone_is_not_a_store_of_zeros(path):
    store(path, X=X, y=y)
    data = open_data(path, unwritten="keep")
    shutil.rmtree(path)
    with pytest.raises(NotFoundError, match=r"a\.zarr"):
        read(data)
