"""Files as other programs wrote them, against those programs' usual readers."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from bigemu import open_data
from bigemu.data.arguments import as_dataset
from bigemu.data.descriptions import describe
from bigemu.data.results import as_matrix
from tests.data.reading import read


@pytest.mark.filterwarnings("ignore::xarray.SerializationWarning")
@pytest.mark.parametrize(
    ("pattern", "output", "valid"),
    [("A1B*", "air_temperature", 435_120), ("sic_*", "siconc", 780_804), ("bcsd*", "pr", 24_960)],
)
def test_grids(shared_data, pattern, output, valid):
    (path,) = (shared_data / "gridded").glob(pattern)
    found = describe(path)
    assert found["inputs"] == ["time", "latitude", "longitude"] and output in found["outputs"]
    rows = read(open_data(path, found["inputs"], output))
    assert np.isfinite(np.c_[rows.X, rows.Y]).all(axis=1).sum() == valid
    with xr.open_dataset(path, decode_times=False) as dataset:
        columns = xr.broadcast(*(dataset[name] for name in [output, *found["inputs"]]))
        np.testing.assert_array_equal(np.c_[rows.Y, rows.X].T, [c.values.ravel() for c in columns])


@pytest.mark.parametrize(
    ("name", "side"),
    [("v2_fortran_order.zarr", 10), ("v3_transposed.zarr", 10), ("v3_sharded.zarr/group/array", 8)],
)
def test_stores_of_another_writer(shared_data, name, side):
    path, values = shared_data / "foreign-zarr" / name, np.arange(side**2).reshape(side, side)
    rows = read(open_data(path, outputs=side - 1, inputs=f"0:{side - 1}"))
    np.testing.assert_array_equal(np.c_[rows.X, rows.Y], values)
    np.testing.assert_array_equal(as_matrix(path, as_dataset(values, values[0]).schema), values)


@pytest.mark.parametrize(
    ("pattern", "count"), [("PArthENoPE*", 528), ("FASTOut.out", 21), ("mesa.history", 72)]
)
def test_text(shared_data, pattern, count):
    (path,) = (shared_data / "text").glob(pattern)
    found = describe(path)
    rows = read(open_data(path, found["inputs"], found["outputs"]))
    lines = [line for line in path.read_text("latin-1").splitlines() if line.strip()]
    np.testing.assert_array_equal(np.c_[rows.X, rows.Y], np.loadtxt(lines[-count:]))


def test_a_design_and_three_files_of_results(shared_data):
    folder = shared_data / "flyer"
    rows = read(open_data(folder))
    results = [pd.read_csv(p, engine="pyarrow") for p in sorted(folder.glob("*.csv"))]
    np.testing.assert_array_equal(rows.X, np.loadtxt(folder / "Al.trial5.design.txt", skiprows=1))
    np.testing.assert_array_equal(rows.Y, np.hstack(results))
    assert rows.Y.shape == (1000, 30)
