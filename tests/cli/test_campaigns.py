"""From a campaign on disk to a table of predictions, by commands alone."""

import shlex

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.data import campaigns
from tests.data.campaigns import RUNS

RESULTS = ["mean", "std", "lower", "upper"]


def test_the_command_that_info_suggests_fits(cli, tmp_path):
    campaigns.folders(tmp_path / "runs", write=campaigns.series)
    shown = cli("info runs").out
    assert "30 rows in 31 files" in shown
    words = shlex.split(shown.splitlines()[-1])[1:]
    facts = cli("", *words, "--kernel", "gaussian", "--json").facts
    assert [i["name"] for i in facts["inputs"]] == ["mach", "angle"]
    assert len(facts["outputs"]) == 8


@pytest.mark.parametrize(("east", "expected"), [(350, {"lon": 360}), (200, {})])
def test_info_suggests_periodic_for_a_whole_globe(cli, east, expected):
    grid = {"lat": [-10.0, 0, 10], "lon": np.arange(0.0, east + 1, 10)}
    xr.DataArray(1.0, grid, list(grid), "t").to_netcdf("grid.nc")
    facts = cli("info grid.nc --json").facts
    assert facts["periodic"] == expected
    assert ("--periodic lon=360" in facts["fit_command"]) == bool(expected)


def test_predictions_carry_the_id_and_the_inputs_as_they_were_written(cli):
    runs = RUNS.assign(wing=["swept, thin", "=delta"] * 15)
    runs.to_csv("runs.csv", index=False)
    flags = "--inputs mach,angle,wing --outputs lift --categorical wing --periodic angle=360"
    cli(f"fit runs.csv -o m.zarr --kernel gaussian {flags}")
    assert "labels =delta, swept, thin" in cli("info m.zarr").out
    runs[:2].assign(run=["007", "1e3"]).to_csv("points.csv", index=False)
    cli("predict m.zarr points.csv -o out.csv")
    assert pd.read_csv("out.csv", dtype=str).run.tolist() == ["007", "1e3"]
    cli("predict m.zarr points.csv -o out.csv --with-inputs")
    found = pd.read_csv("out.csv")
    assert list(found) == [*RESULTS, "run", "mach", "angle", "wing"]
    assert found.wing.tolist() == ["swept, thin", "'=delta"]
    cli("predict m.zarr runs.csv -o out.parquet --with-inputs")
    carried = ["run", "mach", "angle", "wing"]
    pd.testing.assert_frame_equal(pd.read_parquet("out.parquet")[carried], runs[carried])
    cli("predict m.zarr runs.csv -o plain.csv --run-id none")
    assert list(pd.read_csv("plain.csv")) == RESULTS
    assert '"swept, thin"' in cli("suggest m.zarr -n 4").out
    cli("convert runs.csv -o runs.zarr --inputs mach,angle,wing --outputs lift")
    facts = cli("fit runs.zarr -o n.zarr --kernel gaussian --categorical wing --json").facts
    assert facts["inputs"][2]["labels"] == ["=delta", "swept, thin"]


def test_a_masked_model_is_described_whole(cli):
    runs = RUNS.assign(lift=RUNS.lift.where(RUNS.run > 5), drag=RUNS.drag.where(RUNS.run < 27))
    runs.to_csv("runs.csv", index=False)
    flags = "--inputs mach,angle --outputs lift,drag --kernel gaussian --on-missing mask"
    assert "2, for outputs with different gaps" in cli(f"fit runs.csv -o m.zarr {flags}").out
    facts = cli("info m.zarr --json").facts
    assert facts["n_rows"] == 30
    assert [o["normalised_error"] < 0.05 for o in facts["outputs"]] == [True, True]
