"""Through the estimator: the format and the chunks of the data do not show in the model."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bigemu
from tests.data.reading import sample, store
from tests.data.selection.test_grids import INPUTS, grid
from tests.data.test_sources import FRAME, NAMES, write

POINTS = pd.DataFrame(sample(20, seed=1)[0], columns=list("abc"))


def fitted(data, centers, length_scale):
    options = {"kernel": "gaussian", "nugget": 1e-6, "precision": "exact", "refine": False}
    return bigemu.Emulator(centers=centers, length_scale=length_scale, **options).fit(data)


def predictions(source, **options):
    emulator = fitted(bigemu.open_data(source, **NAMES, **options), sample(12, seed=2)[0], 1.0)
    points = POINTS[list("cab")]
    return emulator.predict(points, return_std=True)


@pytest.mark.parametrize("kind", ["zarr-sharded", "jobs-glob", "nc", "parquet", "csv", "dask"])
def test_a_table(kind, tmp_path):
    np.testing.assert_allclose(predictions(write(kind, tmp_path)), predictions(FRAME), rtol=1e-6)


def test_a_table_on_s3(s3):
    bucket, options = s3
    xr.Dataset(FRAME).to_zarr(f"{bucket}/a.zarr", storage_options=options, consolidated=False)
    found = predictions(f"{bucket}/a.zarr", storage_options=options)
    np.testing.assert_allclose(found, predictions(FRAME), rtol=1e-6)


@pytest.mark.filterwarnings("ignore::bigemu.BigemuWarning")
def test_a_grid_and_its_table(tmp_path):
    encoding = {"T": {"chunks": (4, 2, 2)}}
    grid().to_zarr(tmp_path / "a.zarr", encoding=encoding, consolidated=False)
    frame = grid().to_dataframe().reset_index()
    centers = frame[INPUTS].to_numpy()[::7]
    on_grid, on_rows = (
        fitted(bigemu.open_data(source, INPUTS, "T"), centers, [40, 2, 20])
        for source in (tmp_path / "a.zarr", frame)
    )
    mean = on_grid.predict(xr.decode_cf(grid()))
    assert mean.dims == tuple(INPUTS) and on_grid.n_rows_ == 112
    np.testing.assert_allclose(mean.values.ravel(), on_rows.predict(frame), rtol=1e-8)


def test_a_hole_is_reported_and_not_learnt(tmp_path):
    X, y = sample()
    store(tmp_path / "a.zarr", X=X, y=y)
    (tmp_path / "a.zarr/y/c/2").unlink()
    with pytest.warns(bigemu.BigemuWarning, match="Skipped 10 unwritten"):
        emulator = fitted(tmp_path / "a.zarr", X[::3], 2.0)
    assert emulator.n_rows_ == 50
    np.testing.assert_allclose(emulator.predict(X[20:30]), y[20:30], rtol=0.05)
