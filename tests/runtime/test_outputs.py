import csv

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

from bigemu import open_data
from bigemu.data import dataset
from bigemu.data.arguments import as_dataset
from bigemu.data.readers import tiling
from bigemu.errors import InputError, OverwriteError
from bigemu.runtime.outputs import convert, write_predictions
from bigemu.runtime.passes import Runner
from tests.data.reading import read, sample, store
from tests.data.selection.test_grids import INPUTS, grid

X, y = sample()
LIKE = as_dataset(X, y).schema


def model(X):
    total = X.sum(axis=1, keepdims=True)
    return total, 2 * total


def predict(source, path, like=LIKE, function=model, **options):
    return write_predictions(
        function, source, like, path, names=("mean", "std"), runner=Runner(), **options
    )


def load(path, options=None):
    if str(path).endswith(".zarr"):
        return xr.open_zarr(path, consolidated=True, storage_options=options).compute()
    if str(path).endswith(".csv"):
        return pd.read_csv(path, storage_options=options, engine="pyarrow")
    return pd.read_parquet(path, storage_options=options)


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(dataset, "MAX_BLOCK_ROWS", 25)
    monkeypatch.setattr(tiling, "TILE_CELLS", 8)


@pytest.mark.parametrize("name", ["out.zarr", "out.parquet", "out.csv"])
def test_rows_line_up_with_the_source(tmp_path, name):
    for job, rows in enumerate(np.split(X, [7, 7, 50])):
        store(tmp_path / "in" / f"{job}.zarr", X=rows)
    (tmp_path / "in/2.zarr/X/c/1/0").unlink()
    truth = X.sum(axis=1)
    truth[17:27] = np.nan
    for _ in range(2):  # the second run replaces the first
        report = predict(tmp_path / "in", tmp_path / name)
    np.testing.assert_array_equal(load(tmp_path / name)["std"], 2 * truth)
    assert (report["n_rows"], report["n_unwritten"], report["n_missing"]) == (60, 10, 0)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in", name]


@pytest.mark.parametrize("name", ["out.zarr", "out.parquet", "out.csv"])
def test_output_to_s3(s3, name):
    bucket, options = s3
    predict(X[:30], f"{bucket}/{name}", storage_options=options)
    predict(X[:5], f"{bucket}/{name}", storage_options=options)
    np.testing.assert_array_equal(load(f"{bucket}/{name}", options)["mean"], X[:5].sum(axis=1))


@pytest.mark.slow
def test_workers_write_their_own_chunks(tmp_path, cluster_address):
    from distributed import Client

    store(tmp_path / "in.zarr", X=X)
    with Client(cluster_address):
        for name in ("out.zarr", "out.csv"):
            predict(tmp_path / "in.zarr", tmp_path / name, function=lambda X: (X[:, :1],) * 2)
            np.testing.assert_array_equal(load(tmp_path / name)["mean"], X[:, 0])


def test_a_grid_is_written_as_that_grid(tmp_path):
    plain = grid().assign_coords(depth=lambda d: d.lat * d.lon)
    plain.to_zarr(tmp_path / "in.zarr", encoding={"T": {"chunks": (3, 3, 4)}}, consolidated=False)
    like = open_data(plain, INPUTS, "T").schema
    predict(tmp_path / "in.zarr", tmp_path / "out.zarr", like, attrs={"level": 0.9})
    out = load(tmp_path / "out.zarr")
    np.testing.assert_array_equal(out["mean"], plain.time + plain.lat + plain.lon)
    xr.testing.assert_equal(out.coords.to_dataset(), xr.decode_cf(plain).coords.to_dataset())
    assert (out["std"].units, out.lat.units, out.level) == ("K", "degrees_north", 0.9)
    predict(tmp_path / "in.zarr", tmp_path / "out.csv", like)
    rows = load(tmp_path / "out.csv")
    assert len(rows.drop_duplicates(INPUTS)) == 120
    np.testing.assert_array_equal(rows["mean"], rows[INPUTS].sum(axis=1))


def test_fields_and_several_outputs_keep_their_labels(tmp_path):
    like = open_data(grid(), "time", "T").schema
    predict(grid(), tmp_path / "f.zarr", like, lambda X: (X + np.arange(30),) * 2)
    assert load(tmp_path / "f.zarr")["mean"].sel(lat=-1, lon=20).values.tolist() == [8, 38, 68, 98]
    like = as_dataset(X, pd.DataFrame({"lift": y, "drag": y})).schema
    predict(X, tmp_path / "o.zarr", like, lambda X: (X[:, :2],) * 2)
    np.testing.assert_array_equal(load(tmp_path / "o.zarr")["std"].sel(output="drag"), X[:, 1])


def test_column_names_cannot_become_formulas(tmp_path):
    names = ["=1+1", "+a", "-a", "@a", "\t=a", "a;=b", "a,\n=b"]
    like = as_dataset(X, pd.DataFrame(dict.fromkeys(names, y))).schema
    predict(X, tmp_path / "out.csv", like, lambda X: (np.ones((len(X), 7)),) * 2)
    lines = (tmp_path / "out.csv").read_text().splitlines()
    assert len(lines) == 61 and len(next(csv.reader(lines))) == 14
    for delimiter in ",;\t":
        assert not any(c.strip()[0] in "=+-@" for c in next(csv.reader(lines, delimiter=delimiter)))


def test_written_chunks_have_checksums(tmp_path):
    convert(as_dataset(X, y), tmp_path / "out.zarr", runner=Runner())
    chunk = bytearray((tmp_path / "out.zarr/y/c/1").read_bytes())
    chunk[40] ^= 1
    (tmp_path / "out.zarr/y/c/1").write_bytes(chunk)
    with pytest.raises(InputError, match=r"c/1 .*damaged"):
        read(open_data(tmp_path / "out.zarr"))


def test_a_failed_run_leaves_the_earlier_output(tmp_path):
    def failing(X):
        assert len(X) == 25, "the last block fails"
        return model(X)

    for name in ("out.zarr", "out.csv"):
        predict(X[:3], tmp_path / name)
        with pytest.raises(AssertionError, match="last block"):
            predict(X, tmp_path / name, function=failing)
        assert len(load(tmp_path / name)["mean"]) == 3
    assert len(list(tmp_path.iterdir())) == 2


def test_nothing_else_is_overwritten(tmp_path):
    store(tmp_path / "theirs.zarr", X=X)
    zarr.open_group(tmp_path / "model.zarr", mode="w", attributes={"format": "bigemu-model"})
    convert(as_dataset(X, y), tmp_path / "converted.zarr", runner=Runner())
    pd.DataFrame({"mean": y}).to_csv(tmp_path / "theirs.csv", index=False)
    pd.DataFrame({"mean": y}).to_parquet(tmp_path / "theirs.parquet")
    (tmp_path / "folder").mkdir()
    (tmp_path / "folder/thesis.tex").write_text("years of work")
    (tmp_path / "link.zarr").symlink_to(tmp_path / "converted.zarr")

    def everything():
        return {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")}

    before = everything()
    for path in [*tmp_path.iterdir(), tmp_path / "model.zarr/inside.csv"]:
        with pytest.raises(OverwriteError):
            predict(X, path)
    for name in ("converted.zarr", "link.zarr", "converted.zarr/X2"):
        with pytest.raises(OverwriteError, match="input"):
            convert(tmp_path / "converted.zarr", tmp_path / name, runner=Runner())
    with pytest.raises(InputError, match="must end in"):
        predict(X, tmp_path / "out.xlsx")
    assert everything() == before


def test_converted_data_opens_as_the_original_did(tmp_path):
    frame = pd.DataFrame(X, columns=list("abc")).assign(t=y, w=y, run=["p", "q", "r"] * 20)
    for data in [
        as_dataset(X, y),
        as_dataset(X, np.c_[y, y]),
        open_data(frame, list("ca"), ["t", "b"], weights="w", groups="run"),
        open_data(grid(), INPUTS, "T"),
        open_data(grid(), "time", "T"),
    ]:
        convert(data, tmp_path / "out.zarr", runner=Runner())
        again = open_data(tmp_path / "out.zarr")
        assert (
            again.schema
            == data.schema
            == as_dataset(again.recipe["source"], like=data.schema).schema
        )
        for field in ("X", "Y", "weights", "groups"):
            np.testing.assert_array_equal(getattr(read(again), field), getattr(read(data), field))


def test_a_table_converts_whole_and_is_chosen_from_later(tmp_path):
    pd.DataFrame(X, columns=list("abc")).assign(note="x").to_csv(tmp_path / "in.csv", index=False)
    convert(tmp_path / "in.csv", tmp_path / "out.zarr", runner=Runner())
    rows = read(open_data(tmp_path / "out.zarr", ["c", "a"], "b"))
    np.testing.assert_array_equal(np.c_[rows.X, rows.Y], X[:, [2, 0, 1]])
    assert open_data(tmp_path, "a", "b").n_rows == 60  # the copy is not counted beside its source
