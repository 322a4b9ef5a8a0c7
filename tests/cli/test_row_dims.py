"""The flag --row-dims, and the commands on a model that remembers it."""

import shlex

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bigemu
from tests.data.columns import INPUTS, OUTPUTS, columns, stacked
from tests.data.reading import read

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:The data type")
NAMES = f"--inputs {','.join(INPUTS)} --outputs {','.join(OUTPUTS)}"
ROWS = ["time", "ncol"]


@pytest.fixture
def fresh(cli):
    """The working folder gets runs.nc, fresh.nc and the model m.zarr."""
    columns(time=8, ncol=10).transpose("time", "level", ...).to_netcdf("runs.nc")
    ds = columns(1, time=2, ncol=6).assign_coords(lat=("ncol", np.arange(6.0)))
    ds.transpose().to_netcdf("fresh.nc")
    cli(f"fit runs.nc -o m.zarr {NAMES} --row-dims time,ncol --n-centers 30")
    return ds


def test_predictions_are_written_with_each_variables_dimensions(cli, fresh):
    mean, std = bigemu.load("m.zarr").predict(stacked(fresh, INPUTS, ROWS), return_std=True)
    cli("predict m.zarr fresh.nc -o p.zarr --with-inputs")
    written = xr.open_zarr("p.zarr")
    for result, expected in (("mean", mean), ("std", std)):
        found = stacked(written, [f"{name}_{result}" for name in OUTPUTS], ROWS)
        np.testing.assert_allclose(found, expected, rtol=1e-7)
    assert written.heating_upper.dims == (*ROWS, "level") and written.flux_std.units == "W m-2"
    for name in ("level", "kind", "lat"):
        assert written[name].values.tolist() == fresh[name].values.tolist()

    cli("predict m.zarr fresh.nc -o p.zarr --row-dims ncol,time")
    assert xr.open_zarr("p.zarr").flux_mean.dims == ("ncol", "time", "kind")
    cli("predict m.zarr fresh.nc runs.nc -o p.zarr")
    written = xr.open_zarr("p.zarr").heating_mean
    assert written.sizes == {"row": 92, "level": 3}
    np.testing.assert_allclose(written[:12], mean[:, :3], rtol=1e-7)
    cli("predict m.zarr fresh.nc -o p.csv")
    np.testing.assert_allclose(pd.read_csv("p.csv")["flux[1]_mean"], mean[:, 4], rtol=1e-7)


def test_the_other_commands_work_with_the_flag_or_without(cli, fresh):
    for flag in ("", "--row-dims time,ncol"):
        assert cli(f"validate m.zarr fresh.nc --json {flag}").facts["n_rows"] == 12
        points = cli(f"suggest m.zarr -n 2 --candidates fresh.nc --json {flag}").facts["points"]
        assert points[0] in stacked(fresh, INPUTS, ROWS).tolist()
        matched = f"match m.zarr --observed rain=2 --observed-std rain=99 --json {flag}"
        assert cli(f"{matched} --candidates fresh.nc").facts["n_kept"] == 12
    assert cli("update m.zarr fresh.nc --force --json").facts["n_new_rows"] == 12
    columns(2, site=9).to_netcdf("sites.nc")
    assert "none has 'row'" in cli("update m.zarr sites.nc --row-dims row", status=2).err
    assert cli("update m.zarr sites.nc --row-dims site --force --json").facts["n_rows"] == 101
    assert cli("update m.zarr --json").facts["status"] == "unchanged"
    for line in ("update m.zarr", "validate m.zarr", "suggest m.zarr", "info m.zarr"):
        assert "none is given" in cli(f"{line} --row-dims row", status=2).err


def test_a_converted_store_gives_the_same_model(cli, fresh):
    cli(f"convert runs.nc -o named.zarr {NAMES} --row-dims time,ncol")
    cli("convert runs.nc -o all.zarr --row-dims time,ncol")
    original = bigemu.load("m.zarr")
    for line in ("named.zarr", "named.zarr --row-dims time,ncol", f"all.zarr {NAMES}"):
        cli(f"fit {line} -o c.zarr --n-centers 30")
        converted = bigemu.load("c.zarr")
        assert converted._fit.schema == original._fit.schema
        xr.testing.assert_allclose(converted.predict(fresh.transpose()), original.predict(fresh))
    assert cli("validate m.zarr named.zarr --json").facts["n_rows"] == 80
    assert cli("update m.zarr named.zarr --json").facts["n_new_rows"] == 0
    cli("convert fresh.nc -o fresh.zarr --row-dims time,ncol")
    rows = read(bigemu.open_data("fresh.zarr", ["lat", "kelvin"], "flux"))
    np.testing.assert_array_equal(rows.X, stacked(fresh, ["lat", "kelvin"], ROWS))


def test_a_store_converted_cell_by_cell_is_not_taken_for_columns(cli):
    columns().to_netcdf("runs.nc")
    assert (
        "--row-dims row" in cli("convert runs.nc -o c.zarr --inputs kelvin --outputs heating").err
    )
    assert "converted without row_dims" in cli("fit c.zarr -o m.zarr --row-dims row", status=2).err


def test_info_suggests_it(cli):
    columns(time=4, ncol=5).to_netcdf("runs.nc")
    assert "(--row-dims time,ncol)" in cli("info runs.nc").out
    told = cli("info runs.nc --row-dims time,ncol --json").facts
    assert told["n_rows"] == 20 and told["fit_command"].count("--row-dims time,ncol") == 1
    assert "none has 'row'" in cli("info runs.nc --row-dims row").out

    columns(time=4, ncol=5)[["kelvin", "heating"]].rename(kelvin="X", heating="y").to_netcdf(
        "xy.nc"
    )
    command = shlex.split(cli("info xy.nc --json").facts["fit_command"])
    assert cli(" ".join(command[1:]), "--json").status == 0
    assert bigemu.load("model.zarr").n_rows_ == 20

    grid = columns(lat=4, lon=5)[["sun", "rain"]].assign_coords(lat=range(4), lon=range(5))
    grid.to_netcdf("grid.nc")
    assert "row-dims" not in cli("info grid.nc").out
