"""bigemu sobol, match and suggest."""

import io
import json

import numpy as np
import pandas as pd
import pytest

import bigemu
from bigemu.cli import main
from tests.analysis import models


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    path = tmp_path_factory.mktemp("commands") / "model.zarr"
    models.two_outputs().save(path)
    return path


@pytest.fixture
def run(model, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        command, *words = line.split()
        assert main([command, str(model), *words]) == status
        return capsys.readouterr()[status != 0]

    return run


def test_sobol(run):
    facts = json.loads(run("sobol --bounds a=0:1,b=0:0.5 --bounds c=0.5 --json"))
    assert facts["outputs"] == ["lift", "drag"]
    assert facts["total_order"]["a"] == pytest.approx([0.5, 1], abs=0.003)
    assert run("sobol").strip() == repr(bigemu.sobol(models.two_outputs()))


def test_match(run):
    np.save("observed.npy", [1.5, 250])
    expected = bigemu.history_match(
        models.two_outputs(), [1.5, 250], [0.1, 30], discrepancy_std={"drag": 9}, candidates=2000
    )
    rest = "--observed-std 0.1,30 --discrepancy-std drag=9 --candidates 2e3 -o kept.csv --json"
    for observed in ("drag=250,lift=1.5", "1.5,250", "observed.npy"):
        facts = json.loads(run(f"match --observed {observed} {rest}"))
        assert facts["fraction"] == expected.fraction > 0
    np.testing.assert_allclose(pd.read_csv("kept.csv")[list("abc")], expected.points)
    again = run("match --observed lift=1.5 --observed-std 0.1 --candidates kept.csv")
    assert again.startswith(f"{expected.n_kept} of {expected.n_kept} candidates (100%)")


def test_suggest(run):
    expected = models.frame(bigemu.suggest(models.two_outputs(), 4, {"b": (-1, 0)}))
    printed = pd.read_csv(io.StringIO(run("suggest -n 4 --bounds b=-1:0")))
    run("suggest -n 4 --bounds b=-1:0 -o next.parquet")
    for table in (printed, pd.read_parquet("next.parquet")):
        pd.testing.assert_frame_equal(table, expected)
    assert "left alone" in run("suggest -o next.parquet", status=2)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("sobol --bounds 0:1", "NAME=LOW:HIGH"),
        ("sobol --bounds a=0:x", "NAME=LOW:HIGH"),
        ("sobol --bounds a=0:1 --bounds a=0:2", "given twice"),
        ("sobol --bounds d=0:1", "no 'd'"),
        ("match --observed 1,2", "--observed-std"),
        ("match --observed 1 --observed 2 --observed-std 1", "repeated only"),
        ("match --observed none.npy --observed-std 1", "cannot read"),
        ("match --observed 1,2 --observed-std 1 -o kept.txt", "must end in"),
        ("match --observed 1,2 --observed-std 1 --candidates none.csv", "none.csv"),
        ("suggest -n 0", "1 or more"),
    ],
)
def test_bad_usage(run, line, message):
    assert message in run(line, status=2)
