"""The flag --device of `fit` and `update`."""

import pytest

import bigemu

FIT = "fit runs.csv -o m.zarr --inputs a,b --outputs y --kernel gaussian --length-scale 0.5"


@pytest.mark.parametrize("line", [FIT, "update m.zarr"])
def test_the_device_is_checked_and_used_but_not_saved(cli, model, devices, line):
    assert "not 'gpu'" in cli(line, "--device", "gpu", status=2).err
    cli(line, "--device", "cuda:1")
    assert set(devices) == {"cuda:1"}
    assert bigemu.load(model).device == "cpu"


def test_a_dry_run_says_that_its_training_time_is_for_the_cpu(cli, runs):
    runs(5000).to_csv("runs.csv", index=False)
    line = "fit runs.csv --inputs a,b --outputs y --dry-run"
    assert "an estimate for the CPU, not for cuda." in cli(line, "--device", "cuda").out
    assert "for the CPU" not in cli(line).out
