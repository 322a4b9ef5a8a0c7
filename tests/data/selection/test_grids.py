import json

import dask.array as da
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from bigemu import open_data
from bigemu.data.arguments import as_dataset
from bigemu.data.descriptions import describe
from bigemu.data.readers import tiling
from bigemu.data.results import apply, as_matrix
from bigemu.data.schema import Schema
from bigemu.errors import InputError
from tests.data.reading import read, table

INPUTS = ["time", "lat", "lon"]


def grid(units="days since 2000-01-01", calendar="360_day", time=(0.0, 30, 60, 90)):
    values = np.random.default_rng(0).uniform(270, 300, (len(time), 5, 6))
    values[:, 0, :2] = np.nan
    coords = {
        "time": ("time", list(time), {"units": units, "calendar": calendar}),
        "lat": ("lat", np.arange(-2.0, 3), {"units": "degrees_north"}),
        "lon": np.arange(6) * 10,
    }
    return xr.Dataset({"T": (INPUTS, values, {"units": "K"})}, coords)


def expected(dataset, names):
    values = np.column_stack([a.values.ravel() for a in xr.broadcast(*(dataset[n] for n in names))])
    return values[np.lexsort(values.T[::-1])]


def model(X):
    return (X @ [[1.0], [1e3], [1e-3]],)


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    monkeypatch.setattr(tiling, "TILE_CELLS", 8)


def forms(folder):
    plain = grid()
    plain.to_netcdf(folder / "a.nc", encoding={"T": {"chunksizes": (3, 2, 4), "_FillValue": 1e20}})
    for version in (2, 3):
        encoding = {"T": {"chunks": (4, 2, 2), "_FillValue": -9999.0}}
        plain.to_zarr(
            folder / f"{version}.zarr", zarr_format=version, encoding=encoding, consolidated=False
        )
    lazy = xr.open_dataset(folder / "a.nc")
    return [*sorted(folder.iterdir()), plain, xr.decode_cf(plain), plain.chunk(lat=2, time=3), lazy]


def test_every_form_of_a_grid_gives_the_same_rows(tmp_path):
    for source in [*forms(tmp_path), grid().transpose("lon", "time", "lat")]:
        data = open_data(source, INPUTS, "T")
        np.testing.assert_array_equal(table(read(data, 37)), expected(grid(), [*INPUTS, "T"]))
        assert data.schema == open_data(grid(), INPUTS, "T").schema
        assert sorted(describe(source)["inputs"]) == sorted(INPUTS)


def test_predictions_come_back_as_the_grid(tmp_path):
    like, plain = open_data(grid(), INPUTS, "T").schema, grid()
    truth = plain.time + 1e3 * plain.lat + 1e-3 * plain.lon
    for source in [*forms(tmp_path), plain["T"], xr.Dataset(coords=plain.coords)]:
        (mean,) = apply(model, source, like, 1)
        assert (mean.dims, mean.name, mean.attrs) == (tuple(INPUTS), "T", {"units": "K"})
        assert isinstance(mean.data, da.Array) == bool(getattr(source, "chunks", True))
        np.testing.assert_allclose(mean, truth)
        np.testing.assert_array_equal(mean.lat, plain.lat)
        np.testing.assert_allclose(model(as_matrix(source, like))[0].ravel(), truth.values.ravel())
    (both,) = apply(model, [tmp_path / "2.zarr", tmp_path / "a.nc"], like, 1)
    np.testing.assert_allclose(both, np.tile(truth.values.ravel(), 2))
    (section,) = apply(model, plain.isel(time=2), like, 1)
    np.testing.assert_allclose(section, truth[2])


@pytest.mark.parametrize("suffix", ["nc", "2.zarr", "3.zarr"])
def test_packed_values_are_decoded_as_xarray_does(tmp_path, suffix):
    path = tmp_path / f"a.{suffix}"
    encoding = {
        "T": {"dtype": "i2", "scale_factor": 0.01, "add_offset": 280.0, "_FillValue": -32767}
    }
    if suffix == "nc":
        grid().to_netcdf(path, encoding=encoding)
    else:
        grid().to_zarr(path, encoding=encoding, zarr_format=int(suffix[0]), consolidated=False)
    found = table(read(open_data(path, INPUTS, "T")))
    np.testing.assert_allclose(found, expected(grid(), [*INPUTS, "T"]), atol=0.0051)


def test_what_netcdf_never_wrote_is_missing(tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("run", 3)
        file.createVariable("lift", "f4", ("run",))[:2] = [1, 2]
    np.testing.assert_array_equal(
        table(read(open_data(tmp_path / "a.nc", "run", "lift"))), [[0, 1], [1, 2], [2, np.nan]]
    )


def test_curvilinear_coordinates_and_run_parameters():
    rng = np.random.default_rng(1)
    dataset = xr.Dataset(
        {"ice": (("run", "j", "i"), rng.random((3, 4, 5))), "albedo": ("run", rng.random(3))},
        {"lat": (("j", "i"), rng.random((4, 5))), "lon": (("i", "j"), rng.random((5, 4)))},
    )
    names = describe(dataset)["inputs"]
    assert names == ["albedo", "lat", "lon"]
    rows = read(open_data(dataset, names, "ice", groups="run"), 7)
    np.testing.assert_array_equal(table(rows), expected(dataset, [*names, "ice"]))
    assert len(set(zip(rows.groups, rows.X[:, 0], strict=True))) == 3


def test_a_dimension_that_no_input_has_makes_a_field():
    plain = grid().transpose("lat", "time", "lon")
    data = open_data(plain, "time", "T")
    like = Schema.from_json(json.loads(json.dumps(data.schema.to_json())))
    assert like == data.schema and like.field and not like.flat
    np.testing.assert_array_equal(read(data).Y, grid()["T"].values.reshape(4, 30))
    (mean,) = apply(lambda X: (X + np.arange(30),), plain[["time"]], like, 1)
    assert mean.dims == tuple(INPUTS) and mean.sel(time=30, lat=-1, lon=20) == 38
    for other, message in [
        (plain.isel(lat=slice(None, None, -1)), "'lat'.*differs"),
        (plain.transpose(), "same way"),
    ]:
        with pytest.raises(InputError, match=message):
            as_dataset(other, like=like)


@pytest.mark.parametrize(
    ("units", "calendar", "time"),
    [
        ("hours since 1999-01-01", "360_day", [360 * 24, 420 * 24 + 12]),
        ("days since 2000-01-01", "noleap", [0, 59.5]),
        ("days since 1999-12-31", "gregorian", [1, 61.5]),
    ],
)
@pytest.mark.parametrize("decode", [lambda d: d, xr.decode_cf])
def test_time_keeps_its_meaning(units, calendar, time, decode):
    like = open_data(grid(), INPUTS, "T").schema
    points = as_matrix(decode(grid(units, calendar, time)), like)
    assert np.unique(points[:, 0]).tolist() == [0, 60.5]  # 1 January, and noon on 1 March


def test_dates_in_a_frame_meet_a_model_fitted_on_a_file():
    like = open_data(grid("hours since 2000-01-01", "standard"), INPUTS, "T").schema
    times = pd.to_datetime(["2000-01-02 03:00+01:00", None])
    points = as_matrix(pd.DataFrame({"lon": 0, "lat": 0, "time": times}), like)
    np.testing.assert_allclose(points[:, 0], [26, np.nan])


def test_files_that_count_from_different_dates(tmp_path):
    grid().to_netcdf(tmp_path / "a.nc")
    grid("days since 2001-01-01").to_netcdf(tmp_path / "b.nc")
    assert read(open_data(tmp_path, INPUTS, "T")).X[:, 0].max() == 450
    grid(calendar="noleap").to_netcdf(tmp_path / "c.nc")
    with pytest.raises(InputError, match=r"noleap in .*c\.nc"):
        open_data(tmp_path, INPUTS, "T")


def test_a_file_for_each_variable(tmp_path):
    grid().to_netcdf(tmp_path / "T.nc")
    grid().rename(T="U").to_netcdf(tmp_path / "U.nc")
    assert read(open_data(tmp_path, INPUTS, ["T", "U"])).Y.shape == (120, 2)
    grid(time=(1, 2, 3, 4)).rename(T="U").to_netcdf(tmp_path / "U.nc")
    with pytest.raises(InputError, match="'time' differs"):
        open_data(tmp_path, INPUTS, ["T", "U"])


def test_variables_that_do_not_line_up():
    plain = grid().assign(area=lambda d: d["T"][0].drop_vars("time"))
    with pytest.raises(InputError, match="Fit them separately"):
        open_data(plain, INPUTS, ["T", "area"])
    with pytest.raises(InputError, match=r"'time'.* does not"):
        open_data(plain, INPUTS, "area")
    with pytest.raises(InputError, match="same coordinates"):
        as_dataset(plain[["area"]], plain["T"][:, ::-1])


def test_an_append_keeps_the_stamps_of_earlier_times(tmp_path):
    def stamp():
        return open_data(tmp_path / "a.zarr", INPUTS, "T").parts[0].stamp(0, 60)

    encoding = {"T": {"chunks": (2, 5, 6)}, "time": {"chunks": (100,)}}
    grid().to_zarr(tmp_path / "a.zarr", encoding=encoding, consolidated=False)
    before = stamp()
    grid(time=[120.0]).to_zarr(tmp_path / "a.zarr", append_dim="time", consolidated=False)
    assert stamp() == before
