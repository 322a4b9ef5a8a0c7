"""Where xarray or pandas reads a file, bigemu reads the same numbers, over generated variations."""

import subprocess
import sys
from itertools import product

import numpy as np
import pandas as pd
import pytest
import zarr

import bigemu
from bigemu.cli import main
from bigemu.data.readers import times
from bigemu.errors import BigemuWarning, InputError, RunError

xr, netCDF4, h5py = map(pytest.importorskip, ("xarray", "netCDF4", "h5py"))


def table(*arguments, **options):
    """The inputs and outputs side by side, less the rows that were never written."""
    reads = [p.read(0, p.n_rows) for p in bigemu.open_data(*arguments, **options).parts]
    kept = [slice(None) if r.unwritten is None else ~r.unwritten for r in reads]
    return np.vstack([np.c_[r.X, r.Y][rows] for r, rows in zip(reads, kept, strict=True)])


@pytest.mark.parametrize("suffix", ["nc", "zarr"])
@pytest.mark.parametrize("where", ["", "a", "a/b", None])
@pytest.mark.parametrize("rival", [None, 3, 5])
def test_a_dimension_means_the_coordinate_that_its_group_sees(tmp_path, suffix, where, rival):
    groups = {"": xr.Dataset(), "a": xr.Dataset(), "a/b": xr.Dataset({"t": ("x", [7.0, 8, 9])})}
    if where is not None:
        groups[where] = groups[where].assign_coords(x=[10.0, 15, 40])
    if rival and where != "":
        groups["c"] = xr.Dataset({"t": ("x", np.ones(rival))}, {"x": -1.0 - np.arange(rival)})
    tree, path = xr.DataTree.from_dict(groups), tmp_path / f"g.{suffix}"
    tree.to_netcdf(path) if suffix == "nc" else tree.to_zarr(path, consolidated=False)
    expected = tree["a/b"]["t"].to_dataframe().reset_index().to_numpy()
    np.testing.assert_array_equal(table(path, "x", "a/b/t"), expected)


def test_a_groups_own_coordinate_hides_the_one_at_the_top(tmp_path):
    xr.Dataset(coords={"x": [1.0, 2, 3]}).to_netcdf(path := tmp_path / "g.nc")
    for name, x in (("fine", [10.0, 15, 40]), ("coarse", [0.5, 50])):
        xr.Dataset({"t": ("x", np.square(x))}, {"x": x}).to_netcdf(path, "a", group=name)
    assert table(path, "x", "fine/t").tolist() == [[10, 100], [15, 225], [40, 1600]]
    assert table(path, "x", "coarse/t").tolist() == [[0.5, 0.25], [50, 2500]]


@pytest.mark.parametrize("seed", range(6))
def test_chunks_of_hdf5_that_were_never_written_are_skipped(tmp_path, seed):
    rng, path = np.random.default_rng(seed), tmp_path / "runs.h5"
    X = rng.random((60, 2)) + 1
    y = X @ rng.random((2, 3))
    written = np.repeat(rng.permutation([True] * 4 + [False] * 2), 10)
    with h5py.File(path, "w") as file:
        file["X"] = X
        options = {"chunks": (10, rng.integers(1, 4)), "fillvalue": [None, -1.0][seed % 2]}
        stored = file.create_dataset(
            "y", (60, 3), "f8", compression=[None, "gzip"][seed > 2], **options
        )
        stored[np.flatnonzero(written)] = y[written]
    np.testing.assert_array_equal(table(path), np.c_[X, y][written])
    assert len(table(path, unwritten="keep")) == 60
    with pytest.warns(BigemuWarning, match="Skipped 20 unwritten"):
        assert bigemu.Emulator(length_scale=1.0, kernel="gaussian").fit(path).n_rows_ == 40


@pytest.mark.parametrize("chunks", [None, (10,)])
def test_zeros_that_hdf5_stores_are_data_and_an_unfinished_end_is_not(tmp_path, chunks):
    X = np.random.default_rng(0).random((60, 2)) + 1
    y = np.where((np.arange(60) // 10 == 2), 0, X[:, 0])
    with h5py.File(path := tmp_path / "runs.h5", "w") as file:
        file["X"] = X
        file.create_dataset("y", data=y, chunks=chunks)
        file.create_dataset("late", (60,), "f8", chunks=chunks)[:43] = X[:43, 1]
    np.testing.assert_array_equal(table(path), np.c_[X, y])
    late = table(path, "X", "late", unwritten="auto" if chunks else "skip")
    np.testing.assert_array_equal(late, np.c_[X, X[:, 1]][:43])


def test_real_zeros_at_the_end_of_hdf5_are_kept_and_mentioned(tmp_path):
    x = np.linspace(0.01, 1, 100)
    with h5py.File(path := tmp_path / "runs.h5", "w") as file:
        file["x"], file["y"] = x, np.maximum(0, 0.9 - x)
        file["regime"] = (x < 0.5) * 1.0
    assert len(table(path, ["x", "regime"], "y")) == 100
    assert bigemu.open_data(path, "x", "y").parts[0].read(0, 100).doubtful.sum() == 11


def test_the_unwritten_end_of_unsigned_integers_is_skipped(tmp_path):
    with netCDF4.Dataset(path := tmp_path / "u.nc", "w", format="NETCDF3_CLASSIC") as file:
        file.createDimension("n", 10)
        file.createVariable("a", "f8", "n")[:] = np.arange(10)
        stored = file.createVariable("u", "i2", "n")
        stored[:6], stored._Unsigned = 7, "true"
    np.testing.assert_array_equal(table(path, "a", "u"), np.c_[0:6, np.full(6, 7)])


def test_netcdf_without_fill_has_its_holes_skipped_too(tmp_path):
    with netCDF4.Dataset(path := tmp_path / "runs.nc", "w") as file:
        file.createDimension("run", 30)
        file.createVariable("a", "f8", "run")[:] = np.arange(1, 31)
        file.createVariable("b", "f8", "run", chunksizes=[10], fill_value=False)[10:] = 5
    np.testing.assert_array_equal(table(path, "a", "b"), np.c_[11:31, np.full(20, 5)])


@pytest.mark.parametrize(("zarr_format", "fill"), list(product([2, 3], [0.0, 2.0])))
def test_a_zarr_fill_value_is_missing_only_where_xarray_says_so(tmp_path, zarr_format, fill):
    group = zarr.open_group(path := tmp_path / "s.zarr", mode="w", zarr_format=zarr_format)
    named = {"dimension_names": ["run"]} if zarr_format == 3 else {}
    for name, values in {"a": [1.0, 3, 4, 5], "rain": [1.0, 0, 2, 1]}.items():
        attributes = {"_ARRAY_DIMENSIONS": ["run"]}
        group.create_array(
            name, data=np.array(values), fill_value=fill, attributes=attributes, **named
        )
    expected = xr.open_zarr(path, consolidated=False).to_dataframe()[["a", "rain"]]
    np.testing.assert_array_equal(table(path, "a", "rain", unwritten="keep"), expected)


CLOCKS = {
    "": 0,
    " 12": 12,
    "T12": 12,
    "_03:00:00": 3,
    "  12:30": 12.5,
    " 6:15:00": 6.25,
    "T01:02:06.0": 1.035,
}
ZONES = {
    "": 0,
    "Z": 0,
    " UTC": 0,
    " (UTC)": 0,
    " +0:0": 0,
    " -6": -6,
    " -6:00": -6,
    "+05:30": 5.5,
    " +0530": 5.5,
    "-10": -10,
}


@pytest.mark.parametrize("date", ["2000-01-02", "2000-1-2", "20000102"])
def test_a_time_origin_keeps_its_hour_and_zone(date):
    target = ("hours since 2000-01-01", "standard")
    for (clock, hours), (zone, ahead) in product(CLOCKS.items(), ZONES.items()):
        if clock or not ahead:
            convert = times.converter((f"hours since {date}{clock}{zone}", "standard"), target)
            assert convert(np.zeros(1))[0] == pytest.approx(24 + hours - ahead), (clock, zone)


@pytest.mark.parametrize("origin", ["2000-01-01 12", "1992-10-8 15:15:42.5 -6:00", "2000-03"])
def test_a_model_of_raw_times_predicts_at_xarrays_dates(tmp_path, origin):
    t = np.linspace(0, 48, 49)
    axis = ("time", t, {"units": f"hours since {origin}"})
    xr.Dataset({"out": ("time", t)}, {"time": axis}).to_netcdf(path := tmp_path / "t.nc")
    emulator = bigemu.Emulator(length_scale=20.0, kernel="gaussian")
    emulator.fit(bigemu.open_data(path, "time", "out"))
    np.testing.assert_allclose(emulator.predict(xr.load_dataset(path)[["time"]]), t, atol=0.01)


def test_an_origin_that_is_not_understood_is_refused():
    with pytest.raises(InputError, match="has no origin"):
        times.converter(("hours since 2000-01-01 noon", "standard"), (times.EPOCH, "standard"))


@pytest.mark.parametrize("size", [1, 2, 4])
@pytest.mark.parametrize("marker", [None, "_FillValue", "missing_value", "wide missing_value"])
def test_unsigned_integers(tmp_path, size, marker):
    top = 256**size
    true = np.array([1, top // 2 + 1, top - 1, top - 2], f"u{size}")
    with netCDF4.Dataset(path := tmp_path / "u.nc", "w", format="NETCDF3_CLASSIC") as file:
        file.createDimension("n", 4)
        file.createVariable("a", "f8", "n")[:] = [1, 2, 3, 4]
        stored = file.createVariable(
            "u", f"i{size}", "n", fill_value=-1 if marker == "_FillValue" else None
        )
        stored.set_auto_maskandscale(False)
        stored[:], stored._Unsigned, stored.scale_factor = true.view(f"i{size}"), "true", 0.5
        if marker and "missing" in marker:
            wide = marker.startswith("wide")
            stored.setncattr("missing_value", float(top - 1) if wide else np.array(-1, f"i{size}"))
    expected = np.where((true == top - 1) & bool(marker), np.nan, true / 2)
    np.testing.assert_array_equal(table(path, "a", "u")[:, 1], expected)


@pytest.mark.parametrize("name", ["α", "é", "温度", "Δp\\x", "𝜇"])
def test_names_in_npy_files(tmp_path, name):
    rows = np.array([(1.0, 2.0), (3.0, 4.0)], [(name, "f8"), ("y", "f8")])
    with open(path := tmp_path / "d.npy", "wb") as file:
        np.lib.format.write_array(file, rows, version=(3, 0))
    assert bigemu.open_data(path, outputs="y").schema.input_names == (name,)
    assert table(path, name, "y").tolist() == [[1, 2], [3, 4]]


def write_parquet(kind, frame, path):
    import dask.dataframe as dd

    if kind == "dask":
        dd.from_pandas(frame, npartitions=2).to_parquet(path)
    elif kind in ("named index", "two indexes"):
        index = ["run"] if kind == "named index" else ["run", "batch"]
        frame.assign(**dict.fromkeys(index, np.arange(40)[::-1] ** 2)).set_index(index).to_parquet(
            path
        )
    else:
        frame.to_parquet(path, partition_cols=kind.split(" and "))


@pytest.mark.parametrize("kind", ["dask", "named index", "two indexes", "mach", "mach and flaps"])
def test_parquet_has_the_columns_that_pandas_sees(tmp_path, kind):
    rng, path = np.random.default_rng(0), tmp_path / "year=2026" / "runs"
    columns = {"mach": rng.choice([0.2, 0.8], 40), "flaps": rng.choice([-5, 10], 40)}
    frame = pd.DataFrame({**columns, "alt": rng.random(40), "thrust": rng.random(40)})
    path.parent.mkdir()
    write_parquet(kind, frame, path)
    for source in [path, f"{path}/*"] if path.is_dir() else [path]:
        names = bigemu.open_data(source, outputs="thrust").schema.input_names
        assert {*names, "thrust"} == set(pd.read_parquet(path).columns)
        found = table(source, outputs="thrust")
        assert sorted(found.tolist()) == sorted(frame[[*names, "thrust"]].to_numpy().tolist())


def test_parquet_keys_and_indexes_serve_where_nothing_else_would(tmp_path):
    frame = pd.DataFrame(np.random.default_rng(0).random((30, 2)), columns=["a", "b"])
    emulator = bigemu.Emulator(kernel="gaussian", length_scale=1.0)
    expected = emulator.fit(frame.to_numpy(), frame.a.to_numpy()).predict(frame.to_numpy())
    frame.assign(run=1).to_parquet(tmp_path / "keyed", partition_cols=["run"])
    frame.set_index("b").to_parquet(tmp_path / "indexed.parquet")
    for name in ("keyed", "indexed.parquet"):
        np.testing.assert_allclose(np.asarray(emulator.predict(tmp_path / name)), expected)
    frame.assign(y=1).set_index(["a", "b"]).to_parquet(path := tmp_path / "all.parquet")
    assert bigemu.open_data(path, outputs="y").schema.input_names == ("a", "b")


def test_a_file_that_the_user_has_open_can_be_read(tmp_path):
    script = """
import sys, numpy as np, xarray as xr, bigemu
a = np.linspace(0, 1, 50)
runs = xr.Dataset({"a": ("run", a), "out": ("run", a * a)}, {"run": [f"r{i}" for i in range(50)]})
runs.to_netcdf(sys.argv[1])
look = xr.open_dataset(sys.argv[1])
data = bigemu.open_data(sys.argv[1], "a", "out", groups="run")
for _ in range(3):
    assert np.array_equal(data.parts[0].read(0, 50).Y[:, 0], a * a)
assert np.array_equal(look["a"], a)
"""
    assert subprocess.run([sys.executable, "-c", script, tmp_path / "runs.nc"]).returncode == 0


def test_a_file_that_its_writer_has_locked_is_not_called_damaged(tmp_path, capsys):
    for job in "12":
        xr.Dataset({"a": ("run", [1.0, 2]), "b": ("run", [3.0, 4])}).to_netcdf(
            tmp_path / f"{job}.nc"
        )
    hold = "import netCDF4, sys; f = netCDF4.Dataset(sys.argv[1], 'a'); print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", hold, tmp_path / "2.nc"], **pipes) as writer:
        writer.stdout.readline()
        try:
            assert main(["info", str(tmp_path / "2.nc")]) == 1
            assert "locked by a program that is writing" in capsys.readouterr().err
            with pytest.raises(RunError, match=r"2\.nc is locked"):
                bigemu.open_data(tmp_path, "a", "b")
            growing = bigemu.data.sources.open_source(tmp_path, "a", "b", growing=True)
            assert growing.n_rows == 2 and "Left out for now" in growing.notes[0]
        finally:
            writer.communicate(b"\n")
