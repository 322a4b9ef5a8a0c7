"""One data set gives the same rows from every format."""

import json
import pickle
import shutil
import tracemalloc
from itertools import islice

import dask.array as da
import dask.dataframe as dd
import fsspec
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

from bigemu import open_data
from bigemu.data.arguments import as_dataset
from bigemu.data.descriptions import describe
from bigemu.data.schema import Schema
from bigemu.data.sources import open_source
from bigemu.errors import InputError, NotFoundError
from tests.data.reading import read, sample, store

X, y = sample()
RUN = np.arange(60) // 4
FRAME = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "c": X[:, 2], "out": y, "run": RUN})
COLUMNS = {name: column.to_numpy() for name, column in FRAME.items()}
NAMES = {"inputs": ["a", "b", "c"], "outputs": "out", "groups": "run"}


def write(kind, folder):
    path = folder / f"data.{kind.partition('-')[0]}"
    dataset = xr.Dataset({name: ("case", values) for name, values in COLUMNS.items()})
    match kind:
        case "zarr-v2" | "zarr-v3":
            store(path, 7, int(kind[-1]), **COLUMNS)
        case "zarr-sharded":
            store(path, 4, options={"shards": (16,)}, **COLUMNS)
        case "zarr-nested":
            store(path / "inner", **COLUMNS)
            zarr.open_group(path, mode="a")
            return path / "inner"
        case "zarr-xarray":
            dataset.to_zarr(path, consolidated=False)
        case "zip" | "zip-folder":
            store(folder / "plain", **COLUMNS)
            where = (folder / "plain",) if kind == "zip" else (folder, "plain")
            shutil.make_archive(folder / "data", "zip", *where)
        case "jobs" | "jobs-glob":
            for job in range(12):
                store(path / f"job_{job}.zarr", **{k: v[5 * job :][:5] for k, v in COLUMNS.items()})
            (path / "log.txt").write_text("done")
            return path / "job_*.zarr" if "glob" in kind else path
        case "nc" | "nc-classic":
            dataset.to_netcdf(path, format="NETCDF4" if kind == "nc" else "NETCDF3_CLASSIC")
        case "parquet":
            FRAME.assign(note="text").to_parquet(path, row_group_size=11)
        case "parquet-folder":
            dd.from_pandas(FRAME, 3).to_parquet(path)
        case "csv":
            FRAME.assign(note="text").rename(columns={"a": " A "}).to_csv(path, index=False)
        case "npz":
            np.savez_compressed(path, **COLUMNS)
        case "npy":
            np.save(path, FRAME.to_records(index=False))
        case "pandas":
            return FRAME[::1].iloc[:, ::-1]
        case "dask":
            return dd.from_pandas(FRAME.assign(run=RUN.astype(str)), 4)
        case "xarray":
            return dataset
        case "xarray-dask":
            return dataset.chunk(case=(7, 40, 13))
        case "dict":
            return COLUMNS
    return path


FILES = "zarr-v2 zarr-v3 zarr-sharded zarr-nested zarr-xarray zip zip-folder jobs jobs-glob nc"
FILES = f"{FILES} nc-classic parquet parquet-folder csv npz npy".split()


def check(data):
    for target in (9, 1000):
        rows = read(data, target)
        np.testing.assert_array_equal(rows.X, X)
        np.testing.assert_array_equal(rows.Y[:, 0], y)
        np.testing.assert_array_equal(rows.groups, RUN)
    assert data.schema.flat and data.schema.named


@pytest.mark.parametrize("kind", [*FILES, "pandas", "dask", "xarray", "xarray-dask", "dict"])
def test_every_format_gives_the_same_rows(kind, tmp_path):
    data = open_data(write(kind, tmp_path), **NAMES)
    check(data)
    assert data.parts[0].read(2, 2).X.shape == (0, 3)
    if kind in FILES:
        check(open_data(**json.loads(json.dumps(data.recipe))))
        reader = pickle.dumps(data.parts[0].reader(1, 4))
        assert len(reader) < 12_000
        np.testing.assert_array_equal(pickle.loads(reader)().X, X[1:4])
        assert data.parts[0].stamp(0, 3) == data.reopen().parts[0].stamp(0, 3) is not None


@pytest.mark.parametrize("kind", ["zarr-sharded", "zip", "nc", "parquet", "csv", "npz"])
def test_s3_gives_the_same_rows_and_keeps_its_secret(kind, tmp_path, s3):
    bucket, options = s3
    path = write(kind, tmp_path)
    fsspec.filesystem("s3", **options).put(str(path), f"{bucket}/{path.name}", recursive=True)
    data = open_data(f"{bucket}/data*", **NAMES, storage_options=options)
    np.testing.assert_array_equal(read(data).X, X)
    assert data.recipe["source"] == f"{bucket}/data*"
    with pytest.raises(InputError) as caught:
        open_data(f"{bucket}/{path.name}", "nope", storage_options=options)
    shown = f"{data!r}{data._repr_html_()}{data.recipe}{data.parts[0].location}{caught.value}"
    assert options["secret"] not in shown and options["key"] not in shown


def test_a_stamp_changes_only_with_its_rows(tmp_path, s3):
    for url, options in [(str(tmp_path / "a.zarr"), None), (f"{s3[0]}/a.zarr", s3[1])]:
        group = zarr.open_group(url, mode="w", storage_options=options)
        for name, values in {"X": X[:25], "y": y[:25]}.items():
            group.create_array(name, data=values, chunks=(10, *values.shape[1:]))

        def stamps():
            (part,) = open_data(url, storage_options=options).parts  # noqa: B023
            return np.array([part.stamp(*cut) for cut in [(0, 10), (10, 20), (20, 25)]])

        before = stamps()
        group["X"].append(X[25:28])
        group["y"].append(y[25:28])
        group["y"][3] = 7.0
        assert (stamps() == before).tolist() == [False, True, False]


def test_recipes_are_absolute_and_find_new_stores(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    store("a1.zarr", X=X, y=y)
    data = open_data("a*.zarr")
    store("a2.zarr", X=X, y=y)
    monkeypatch.chdir("/")
    assert (len(read(data)), open_data(**data.recipe).n_rows) == (60, 120)


def test_a_store_that_is_only_begun_waits_for_the_next_update(tmp_path):
    store(tmp_path / "a1.zarr", X=X, y=y)
    store(tmp_path / "a2.zarr", X=X)
    data = open_source(tmp_path / "a*.zarr", growing=True)
    assert data.n_rows == 60 and "a2.zarr" in data.notes[0]
    with pytest.raises(InputError, match=r"a2\.zarr"):
        open_data(tmp_path / "a*.zarr")


def test_small_stores_share_a_block(tmp_path):
    data = open_data(write("jobs", tmp_path), **NAMES)
    assert [len(block) for block in data.blocks()] == [12]
    assert "text file" in data.notes[0]


def test_planning_a_hundred_billion_rows_takes_no_memory(tmp_path):
    group = zarr.open_group(tmp_path / "huge.zarr", mode="w")
    group.create_array("X", shape=(10**11, 8), chunks=(10**5, 8), dtype="f4")
    group.create_array("y", shape=(10**11,), chunks=(10**5,), dtype="f4")
    tracemalloc.start()
    data = open_data(tmp_path / "huge.zarr")
    blocks = list(islice(data.blocks(), 3))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert data.n_rows == 10**11 and blocks[2] == ((0, 400_000, 600_000),)
    assert peak < 5e6


def test_a_chunk_far_larger_than_a_block_is_decoded_once(tmp_path, monkeypatch):
    big, out = sample(700_000, 1)
    store(tmp_path / "a.zarr", len(big), X=big, y=out, options={"compressors": None})
    data, reads, get = open_data(tmp_path / "a.zarr"), [], zarr.storage.LocalStore.get
    monkeypatch.setattr(
        zarr.storage.LocalStore,
        "get",
        lambda s, key, *a, **k: reads.append(key) or get(s, key, *a, **k),
    )
    np.testing.assert_array_equal(read(data, 50_000).X, big)
    assert sorted(reads) == ["X/c/0/0", "y/c/0"]


def test_settings_of_a_job_are_broadcast(tmp_path):
    for job in (0, 1):
        group = store(tmp_path / f"{job}.zarr", attrs={"mach": job / 2}, t=X[:, 0], out=y)
        group.create_array("height", data=np.array(10.0 * job))
    rows = read(open_data(tmp_path, ["mach", "height", "t"], "out", groups="mach"))
    np.testing.assert_array_equal(rows.X[[0, 60]], [[0, 0, X[0, 0]], [0.5, 10, X[0, 0]]])
    fields = open_data(tmp_path, ["mach", "height"], "out")
    np.testing.assert_array_equal(read(fields).Y, [y, y])
    assert fields.schema.field


def test_partitioned_parquet_offers_its_keys(tmp_path):
    FRAME[:8].to_parquet(tmp_path / "t", partition_cols=["run"])
    np.testing.assert_array_equal(read(open_data(tmp_path / "t", ["run"], "out")).X[:, 0], RUN[:8])


def test_nested_groups_and_columns_by_number(tmp_path):
    store(tmp_path / "a.zarr", **{"in/a": X[:, 0], "in/rest": X[:, 1:], "out/y": y})
    np.testing.assert_array_equal(read(open_data(tmp_path / "a.zarr", "in", "out/y")).X, X)
    np.savetxt(tmp_path / "bare.txt", np.c_[y, X])
    np.save(tmp_path / "bare.npy", np.asfortranarray(np.c_[y, X]))
    for name in ("bare.txt", "bare.npy"):
        for inputs in (None, "1:4", [1, 2, 3]):
            data = open_data(tmp_path / name, inputs, 0)
            np.testing.assert_array_equal(read(data).X, X)
            np.testing.assert_array_equal(read(open_data(**data.recipe)).Y[:, 0], y)


class TestInputsAndOutputsInSeparateFiles:
    @pytest.fixture
    def folder(self, tmp_path):
        FRAME[["a", "b", "c"]].to_csv(tmp_path / "design.txt", sep=" ", index=False)
        for name, factor in (("cold", 1), ("warm", 2)):
            (FRAME[["out"]] * factor).to_csv(tmp_path / f"{name}.csv", index=False)
        return tmp_path

    def test_every_way_to_ask(self, folder):
        design, *results = (folder / name for name in ("design.txt", "cold.csv", "warm.csv"))
        like = open_data(folder).schema
        assert like.output_names == ("cold/out", "warm/out")
        for data in [
            open_data(folder),
            open_data([design, *results]),
            open_data(folder, ["a", "b", "c"]),
            open_data([*results, design], "design.txt", results),
            as_dataset(design, results),
            as_dataset(design, results, like=like),
            as_dataset(folder, like=like),
        ]:
            for again in [data, *([open_data(**data.recipe)] if data.recipe else [])]:
                rows = read(again)
                np.testing.assert_array_equal(np.c_[rows.X, rows.Y], np.c_[X, y, 2 * y])

    def test_bare_arrays(self, tmp_path):
        np.save(tmp_path / "X.npy", X)
        np.save(tmp_path / "y.npy", y)
        for data in (open_data(tmp_path), as_dataset(tmp_path / "X.npy", tmp_path / "y.npy")):
            assert data.schema == as_dataset(X, y).schema
            np.testing.assert_array_equal(read(data).Y[:, 0], y)

    def test_a_shared_run_number_must_agree(self, tmp_path):
        paths = [tmp_path / "left.csv", tmp_path / "right.csv"]
        FRAME[["run", "a", "b", "c"]].to_csv(paths[0], index=False)
        FRAME[["run", "out"]].to_csv(paths[1], index=False)
        check(open_data(paths, **NAMES))
        assert as_dataset(*paths).schema.input_names == ("a", "b", "c")
        FRAME[["run", "out"]][::-1].to_csv(paths[1], index=False)
        with pytest.raises(InputError, match=r"joined by 'run' needs one row for each run"):
            open_data(paths, **NAMES)

    def test_unequal_lengths(self, folder):
        FRAME[["out"]][1:].to_csv(folder / "cold.csv", index=False)
        with pytest.raises(InputError, match=r"60 rows.*59"):
            as_dataset(folder / "design.txt", folder / "cold.csv")


class TestBadSources:
    def test_a_wrong_path(self, tmp_path):
        store(tmp_path / "runs.zarr", X=X, y=y)
        with pytest.raises(NotFoundError, match=r"Did you mean 'runs\.zarr'"):
            open_data(tmp_path / "run.zarr")
        with pytest.raises(NotFoundError, match="matches nothing"):
            open_data(tmp_path / "*.nc")
        assert [path.name for path in tmp_path.iterdir()] == ["runs.zarr"]

    @pytest.mark.parametrize(
        ("arrays", "names", "message"),
        [
            ({"mach": y, "lift": y, "drag": y}, {}, "Present: 'drag', 'lift', 'mach'"),
            ({"X": X, "out": y}, {}, "no array 'y'. Present: 'X', 'out'"),
            ({"X": X, "thrust": y}, {"outputs": "thurst"}, "Did you mean 'thrust'"),
            ({"X": X, "y": y[1:]}, {}, "'X' has 60 rows and 'y' has 59"),
            ({"X": X * 1j, "y": y}, {}, "'X' in .* is complex"),
            ({"X": X, "y": y.astype("T")}, {}, "'y' in .* holds text"),
            ({"X": X[:0], "y": y[:0]}, {}, "has no rows"),
            ({"X": X, "y": y}, {"inputs": ["X", "y"], "outputs": "y"}, "more than once"),
            ({"X": X, "y": y}, {"unwritten": "zero"}, "'auto', 'skip' or 'keep'"),
            ({"X": X, "y": y}, {"weights": "X"}, "one value a row"),
            ({"X": X, "a_b": y, "A B": y}, {"outputs": "ab"}, "differ only by case or spaces"),
            ({"X": np.ones((1, 10_001)), "y": y[:1]}, {}, "At most 10,000 inputs"),
        ],
    )
    def test_each_fault_is_named(self, tmp_path, arrays, names, message):
        store(tmp_path / "a.zarr", 60, **arrays)
        with pytest.raises(InputError, match=message):
            as_dataset(open_data(tmp_path / "a.zarr", **names))

    @pytest.mark.parametrize("name", ["a.nc", "a.parquet", "a.npy", "a.npz", "a.zip"])
    def test_a_file_cut_short(self, tmp_path, name):
        path = write(name[2:], tmp_path)
        path.write_bytes(path.read_bytes()[:-600])
        with pytest.raises(InputError, match=path.name):
            read(open_data(path, **NAMES))

    def test_a_classic_netcdf_file_cut_short(self, tmp_path):
        path = write("nc-classic", tmp_path)
        path.write_bytes(path.read_bytes()[:-32])
        with pytest.raises(InputError, match="cut short"):
            open_data(path, **NAMES)

    def test_pickles_are_not_loaded(self, tmp_path):
        np.savez(tmp_path / "a.npz", X=X, y=y, run=np.array([{}] * 60))
        with pytest.raises(InputError, match="pickled"):
            read(open_data(tmp_path / "a.npz", groups="run"))

    def test_stores_that_disagree_are_named(self, tmp_path):
        for job, units in enumerate([None, "m/s", "m s-1", "km/h"]):
            group = store(tmp_path / f"{job}.zarr", a=y, v=y)
            group["v"].attrs.update({"units": units} if units else {})
        assert open_data(tmp_path / "[012].zarr", "a", "v").schema.outputs[0].units == "m/s"
        with pytest.raises(InputError, match=r"'km/h' in .*3\.zarr and in 'm/s' in .*1\.zarr"):
            open_data(tmp_path, "a", "v")
        for arrays in ({"a": y, "w": y}, {"p": y, "q": y}):
            store(tmp_path / "1.zarr", **arrays)
            with pytest.raises(InputError, match=r"1\.zarr"):
                open_data(tmp_path / "[01].zarr", "a", "v")


def test_describe_suggests_what_open_data_accepts(tmp_path):
    found = json.loads(json.dumps(describe(write("parquet", tmp_path))))
    assert found["variables"][0] | {"dtype": ""} == {
        "name": "a", "shape": [60], "dims": None, "dtype": "", "units": None, "calendar": None,
        "coordinate": False,
    }  # fmt: skip
    data = open_data(found["source"], found["inputs"], found["outputs"])
    assert data.schema.input_names == ("a", "b", "c")  # and neither the output nor the run id


def test_names_are_escaped_when_shown():
    data = open_data({"<b>": y, "out\x1b": y}, "<b>", "out\x1b")
    assert "<b>" not in data._repr_html_() and "&lt;b&gt;" in data._repr_html_()
    assert "\x1b" not in repr(data)


def test_a_million_cell_field_has_a_small_schema():
    schema = as_dataset(X[:2], da.zeros((2, 1000, 1000))).schema
    text = json.dumps(schema.to_json())
    assert len(text) < 200 and Schema.from_json(json.loads(text)) == schema
    assert len(schema.output_names) == 10**6 and schema.output_names[1001] == "y[1,1]"
    inputs, outputs = schema.columns(["X[2]", "y[1]"])
    assert inputs.tolist() == [False, False, True]
    assert np.flatnonzero(outputs).tolist() == list(range(1000, 2000))


def test_schema_columns_by_name():
    schema = open_data(FRAME, **NAMES).schema
    assert [mask.tolist() for mask in schema.columns(["B", "y"])] == [[False, True, False], [True]]
    with pytest.raises(InputError, match="Did you mean 'out'"):
        schema.columns(["outt"])
