"""Observations reach the right outputs and cells, in whatever form they come."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import bigemu
from bigemu.analysis.inverse.observations import Observations
from bigemu.errors import InputError
from tests.analysis import models

pytestmark = pytest.mark.filterwarnings("error::bigemu.BigemuWarning")
ROWS = pd.DataFrame({"output": ["drag", "lift"], "value": [200, 1.5], "std": [9, 0.1]})


@cache
def gridded():
    a, b = models.points(20, 2).T
    lat, lon = np.array([3.0, 2, 1]), np.array([10.0, 20, 35])
    T = a[:, None, None] * lat[:, None] + b[:, None, None] * lon
    variables = {
        "T": (("run", "lat", "lon"), T, {"units": "K"}),
        "S": (("run", "site"), np.outer(a, [1, 2, 3])),
        "D": (("run", "time"), np.outer(b, [1, 2, 3])),
        "g": ("run", a + b, {"units": "m/s"}),
    }
    coords = {"lat": lat, "lon": lon, "site": list("qpr"), "time": pd.date_range("2020", periods=3)}
    runs = xr.Dataset({"a": ("run", a), "b": ("run", b), **variables}, coords)
    emu = bigemu.Emulator(kernel="gaussian", length_scale=2.0)
    return emu.fit(runs[["a", "b"]], runs[list(variables)]), runs[list(variables)].isel(run=0)


def read(emu, observed, std=1, discrepancy=0):
    return Observations.of(emu._members, observed, std, discrepancy)


def test_a_file_of_grids_is_read_by_its_dimensions_and_coordinates(tmp_path):
    emu, seen = gridded()
    expected = np.concatenate([seen[name].values.ravel() for name in "TSDg"])
    turned = seen.transpose("lon", ...).isel(site=[2, 0, 1], lat=[1, 0, 2], time=[2, 1, 0])
    turned.assign(T_std=turned["T"] / 10).to_netcdf(tmp_path / "seen.nc")
    for given in (tmp_path / "seen.nc", turned, dict(turned)):
        assert_array_equal(read(emu, given).values, expected)
    found = read(emu, seen[["T"]], tmp_path / "seen.nc")
    assert_allclose(np.sqrt(found.variance), expected[:9] / 10)


@pytest.mark.parametrize("name", ["T", "S", "D"])
def test_rows_find_their_cells_in_any_order(tmp_path, name):
    emu, seen = gridded()
    rows = seen[name].to_series()[:0:-1]  # backwards, and without the first cell
    rows.to_csv(tmp_path / "seen.csv")
    for given in (tmp_path / "seen.csv", rows.to_frame(), rows.reset_index(), {name: rows}):
        found = read(emu, given)
        assert_allclose(found.values, seen[name].values.ravel()[1:])
        assert_array_equal(found.outputs, read(emu, seen[[name]]).outputs[1:])


def test_outputs_may_be_named_by_an_index():
    named = xr.DataArray([200, 1.5], {"output": ["drag", "lift"]})
    for given in (ROWS.set_index("output"), ROWS.set_index("output").rename_axis(None), named):
        assert_allclose(read(models.two_outputs(), given).values, [1.5, 200])


def test_a_table_of_errors_is_never_read_for_its_values():
    emu, wide = models.two_outputs(), pd.DataFrame({"lift_std": [0.1], "drag_std": 9})
    for errors in (ROWS, ROWS[["output", "std"]], wide):
        assert_allclose(read(emu, ROWS, errors).variance, [0.01, 81])
    with pytest.raises(InputError, match="both values and a std"):
        read(emu, ROWS, None, ROWS)
    with pytest.warns(bigemu.BigemuWarning, match="no use is made of 'discrepancy_std'"):
        read(emu, ROWS.assign(discrepancy_std=1.0))


@pytest.mark.parametrize(
    ("observed", "message"),
    [
        (pd.DataFrame({"name": ["g"], "value": 1, "units": "km/h"}), "Units must agree"),
        ({"g": xr.DataArray(1.0, attrs={"units": "km/h"})}, "Units must agree"),
        (pd.DataFrame({"name": ["G0", "g"], "value": 1}), "no 'G0' in the model's outputs"),
        (pd.DataFrame({"g": [1, 2]}), "observed has 2 rows"),
        (pd.DataFrame({"site": ["p", "z"], "S": 1}), "'site' of z is not among"),
        (pd.DataFrame({"site": ["p", "p"], "S": 1}), "several values at one place"),
        (pd.DataFrame({"S": [1, 2]}), r"must have the shape \(3,\)"),
        ({"S": xr.DataArray(np.ones(3), dims="depth")}, "must have the dimensions"),
        ({"T": xr.DataArray(np.ones((3, 3)), dims=("y", "x"))}, "must have the dimensions"),
    ],
)
def test_what_cannot_be_placed_is_refused(observed, message):
    with pytest.raises(InputError, match=message):
        read(gridded()[0], observed)
