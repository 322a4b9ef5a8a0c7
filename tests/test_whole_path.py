"""Fit, predict and update once through each library. `make test-lowest` runs this too."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import bigemu
from bigemu.cli import main


def runs(n, seed):
    a, b = np.random.default_rng(seed).random((2, n))
    return pd.DataFrame({"a": a, "b": b, "y": np.sin(3 * a) + b * b})


def write(table, path):
    if path.suffix == ".nc":
        xr.Dataset({name: ("run", table[name].to_numpy()) for name in table}).to_netcdf(path)
    elif path.suffix == ".zarr":
        for name in table:
            zarr.open_group(path).create_array(name, data=table[name].to_numpy())
    elif path.suffix == ".csv":
        table.to_csv(path, index=False)
    else:
        table.to_parquet(path)
    return str(path)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("suffix", "rows", "flags"),
    [
        ("csv", 60, ""),
        ("nc", 600, "--n-centers 12 --kernel matern52 --refine"),
        ("parquet", 2500, "--effort 0.01"),
        ("zarr", 600, "--n-centers 30 --kernel gaussian --no-refine --workers 1"),
    ],
)
def test_fit_predict_and_update(suffix, rows, flags, tmp_path):
    first, second = (write(runs(rows, i), tmp_path / f"{i}.{suffix}") for i in range(2))
    model, out = str(tmp_path / "model.zarr"), str(tmp_path / "out.parquet")
    columns = ["--inputs", "a,b", "--outputs", "y"]
    assert main(["fit", first, *columns, "-o", model, *flags.split()]) == 0
    assert main(["predict", model, second, "-o", out]) == 0
    assert np.abs(pd.read_parquet(out)["mean"] - runs(rows, 1)["y"]).mean() < 0.01
    assert main(["update", model, second, "--refit", "never"]) == 0
    assert bigemu.load(model).n_rows_ == 2 * rows
    assert main(["validate", model, first, "--report", str(tmp_path / "report.html")]) == 0
