"""Bad input gets one message with its cause, exit status 2, and leaves everything as it was."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import zarr

import bigemu

NAMED = "--inputs a,b --outputs y"
X = np.random.default_rng(0).uniform(1, 2, (60, 2))
Y = np.sin(3 * X[:, 0]) + X[:, 1]


def store(**arrays):
    group = zarr.open_group("d.zarr", mode="w")
    for name, values in arrays.items():
        group.create_array(name, data=values)


def snapshot():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


def refused(cli, line, *mentions):
    before = snapshot()
    ran = cli(line, "-q", status=2)
    assert ran.out == ""
    assert ran.err.startswith("error: ")
    assert ran.err.count("\n") == 1
    for words in mentions:
        assert words in ran.err
    assert snapshot() == before


@pytest.mark.parametrize(
    ("line", "mentions"),
    [
        ("fit nowhere.zarr -o m.zarr", ["nowhere.zarr"]),
        ("fit nowhere/*.csv -o new/m.zarr", ["nowhere"]),
        ("predict nowhere.zarr fresh.csv -o p.csv", ["no model", "nowhere.zarr"]),
        ("predict m.zarr nowhere.csv -o p.csv", ["nowhere.csv"]),
        ("validate m.zarr nowhere.csv", ["nowhere.csv"]),
        ("validate fresh.csv m.zarr", ["not a bigemu model"]),
        ("info nowhere", ["nowhere"]),
        ("info m.zarr --version 7", ["no version 7"]),
        ("info runs.csv --version 1", ["is data"]),
        ("convert nowhere.csv -o d.zarr", ["nowhere.csv"]),
        ("fit m.zarr -o other.zarr", ["model"]),
        ("fit runs.csv -o m.zarr --inputs a,bb --outputs y", ["'bb'", "'b'"]),
        ("fit runs.csv -o m.zarr --inputs a,,b", ["--inputs"]),
        (f"fit runs.csv {NAMED}", ["-o model.zarr"]),
        (f"fit runs.csv -o m.zarr {NAMED} --n-centres 5", ["Did you mean --n-centers?"]),
        (f"fit runs.csv -o m.zarr {NAMED} --n-centers 101", ["more centres than rows", "101"]),
        (f"fit runs.csv {NAMED} --n-centers 101 --dry-run", ["more centres than rows"]),
        (f"fit runs.csv -o m.zarr {NAMED} --n-centers many", ["n_centers", "'many'"]),
        (f"fit runs.csv -o m.zarr {NAMED} --kernel gauss", ["'gaussian'", "'gauss'"]),
        (f"fit runs.csv -o m.zarr {NAMED} --nugget -1", ["nugget", "-1"]),
        (f"fit runs.csv -o m.zarr {NAMED} --length-scale 1,2,3", ["length_scale"]),
        (f"fit runs.csv -o m.zarr {NAMED} --max-model-size big", ["max_model_size"]),
        (f"fit runs.csv -o m.zarr {NAMED} --log z", ["'z'"]),
        (f"fit runs.csv -o m.zarr {NAMED} --keep 0", ["--keep"]),
        (f"fit runs.csv -o m.zarr {NAMED} --centers nowhere.npy", ["nowhere.npy"]),
        (f"fit runs.csv -o m.zarr {NAMED} --n-centers all --refine true", ["refine"]),
        (f"fit runs.csv -o m.zarr {NAMED} --n-centers 5 --centers runs.csv", ["n_centers=5"]),
        (f"fit runs.csv -o m.zarr {NAMED} --kernel cubic --variance cluster", ["covariance"]),
        (f"fit runs.csv -o m.zarr {NAMED} --scheduler s.json --workers 2", ["one or the other"]),
        (f"fit runs.csv -o m.zarr {NAMED} --workers 0", ["--workers"]),
        (f"fit runs.csv -o m.zarr {NAMED} --checkpoint c --no-checkpoint", ["--checkpoint"]),
        (f"fit runs.csv -o m.zarr {NAMED} --checkpoint m.zarr/c", ["apart"]),
        (f"fit runs.csv -o m.zarr {NAMED} --checkpoint fresh.csv", ["not a bigemu checkpoint"]),
        ("predict m.zarr fresh.csv -o p.csv --level 95", ["level", "0.95"]),
        ("predict m.zarr fresh.csv -o p.xlsx", [".xlsx"]),
        ("demo --rows 3", ["--rows"]),
        ("refit m.zarr", ["'refit'"]),
        # -o never overwrites what is not bigemu's own output of that kind.
        (f"fit runs.csv -o fresh.csv {NAMED}", ["not a bigemu model"]),
        (f"fit runs.csv -o . {NAMED}", ["not a bigemu model"]),
        (f"fit runs.csv -o fresh.csv/m.zarr {NAMED}", ["fresh.csv"]),
        ("predict m.zarr fresh.csv -o runs.csv", ["left alone"]),
        ("predict m.zarr fresh.csv -o fresh.csv", ["the input"]),
        ("predict m.zarr fresh.csv -o m.zarr", ["a bigemu model"]),
        ("convert runs.csv -o m.zarr", ["a bigemu model"]),
        ("validate m.zarr fresh.csv --report runs.csv", ["left alone"]),
        ("demo -o runs.csv", ["runs.csv"]),
    ],
)
def test_wrong_paths_and_arguments(cli, model, line, mentions):
    refused(cli, line, *mentions)


@pytest.mark.parametrize(
    ("arrays", "flags", "mentions"),
    [
        ({"settings": X, "results": Y}, "", ["settings", "results"]),
        ({"X": X}, "", ["'y'", "'X'"]),
        ({"X": X, "y": Y[:50]}, "", ["60", "50"]),
        ({"X": X, "y": Y + 1j}, "", ["complex"]),
        ({"X": X, "y": Y * np.nan}, "", ["No usable rows"]),
        ({"X": X[:0], "y": Y[:0]}, "", ["no rows"]),
        ({"X": X, "y": np.r_[np.inf, Y[1:]]}, "--on-missing raise", ["1 row"]),
        ({"X": X, "y": -Y}, "--log y", ["positive"]),
    ],
)
def test_unusable_stores(cli, model, arrays, flags, mentions):
    store(**arrays)
    refused(cli, f"fit d.zarr -o m.zarr {flags}", *mentions)


def test_a_text_column(cli, model, runs):
    runs(30).assign(b="steel").to_csv("d.csv", index=False)
    refused(cli, f"fit d.csv -o m.zarr {NAMED}", "'b'", "text")


@pytest.mark.parametrize("line", ["predict m.zarr {} -o p.zarr", "validate m.zarr {}"])
def test_wrong_columns_for_a_model(cli, model, runs, line):
    runs(30).rename(columns={"b": "c"}).to_csv("d.csv", index=False)
    refused(cli, line.format("d.csv"), "'b'")
    store(X=np.hstack([X, X + 1]), y=Y)
    refused(cli, line.format("d.zarr"), "4", "2")


READERS = ["info m.zarr", "validate m.zarr fresh.csv", "predict m.zarr fresh.csv -o p.csv"]


@pytest.mark.parametrize("line", READERS)
def test_a_damaged_model(cli, model, line):
    next(p for p in model.glob("versions/*/global/weights/data/c/*") if p.is_file()).unlink()
    refused(cli, line, "damaged")


@pytest.mark.parametrize("line", [*READERS, f"fit runs.csv -o m.zarr {NAMED}"])
def test_a_model_of_a_newer_format(cli, model, line):
    metadata = json.loads((model / "zarr.json").read_text())
    metadata["attributes"]["format_version"] = 99
    (model / "zarr.json").write_text(json.dumps(metadata))
    refused(cli, line, "99", "Upgrade")


def test_the_demo_leaves_a_model_that_it_did_not_write(cli, model):
    model.rename("model.zarr")
    refused(cli, "demo -o .", "model.zarr", "left alone")


@pytest.mark.parametrize(
    ("inputs", "outputs"),
    [
        pytest.param(np.vstack([X, X]), np.r_[Y, Y], id="duplicate rows"),
        pytest.param(np.c_[X, np.full(60, 7.0)], np.c_[Y, np.full(60, 3.0)], id="constants"),
        pytest.param((1000 * X).astype(int), Y.astype(np.float32), id="integers and float32"),
        pytest.param(X * [1, 1e-9] + [1e9, 0], Y, id="near 1e9 and 1e-9"),
    ],
)
def test_awkward_data_just_works(cli, inputs, outputs):
    store(X=inputs, y=outputs)
    assert cli("fit d.zarr -o m.zarr --kernel matern52 --json").facts["warnings"] == []
    assert cli("validate m.zarr d.zarr --json").facts["outputs"][0]["normalised_error"] < 0.02
    assert "nan" not in cli("validate m.zarr d.zarr").out + cli("info m.zarr").out


def test_rows_with_nan_are_dropped_in_a_fit_and_kept_in_place_in_predictions(cli, runs):
    table = runs(60)
    table.loc[3, "a"], table.loc[5, "y"] = np.nan, np.inf
    table.to_csv("d.csv", index=False)
    ran = cli(f"fit d.csv -o m.zarr {NAMED} --json")
    assert (ran.facts["n_rows"], ran.facts["n_dropped"]) == (58, 2)
    (warning,) = ran.facts["warnings"]
    assert "'a' (1)" in warning
    assert f"warning: {warning}\n" in ran.err
    assert cli("validate m.zarr d.csv --json").facts["n_dropped"] == 2
    assert "1 row with NaN" in cli("predict m.zarr d.csv -o p.parquet").err
    written = pd.read_parquet("p.parquet")
    assert list(np.flatnonzero(written["mean"].isna())) == [3]
    assert (written["std"].dropna() >= 0).all()


def test_a_model_no_better_than_the_mean_says_so(cli):
    store(X=X, y=np.random.default_rng(1).normal(size=60))
    assert "no better than the mean" in cli("fit d.zarr -o m.zarr").err
    assert bigemu.load("m.zarr").n_rows_ == 60
