"""Each command does what its Python counterpart does."""

import inspect
import os
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import zarr
from numpy.testing import assert_allclose

import bigemu
from bigemu.cli import build_parser, options
from bigemu.cli.commands import demo
from bigemu.errors import RunError
from bigemu.store.versions import ModelStore

NAMED = "--inputs a,b --outputs y"
GIVEN = "--kernel gaussian --length-scale 0.3,1 --no-refine"


def write_store(path, table, chunk):
    group = zarr.open_group(path, mode="w")
    group.create_array("X", data=table[["a", "b"]].to_numpy(), chunks=(chunk, 2))
    group.create_array("y", data=table["y"].to_numpy(), chunks=(chunk,))


def test_every_argument_has_a_flag():
    arguments = {*bigemu.Emulator().get_params(), *inspect.signature(bigemu.open_data).parameters}
    values = {"unwritten": "keep", "storage_options": "k=v", "periodic": "a=1"}
    values |= {"output_bounds": "u=0:1", "state": "a=u"}
    for name in arguments - {"source"}:
        value = values.get(name, "1")
        args = build_parser().parse_args(["fit", "d", f"--{name.replace('_', '-')}", value])
        assert getattr(args, name) is not None


@pytest.mark.parametrize(
    ("flags", "arguments"),
    [
        ("", {}),
        (
            "--n-centers all --kernel matern32 --length-scale 0.5,2 --trend none --nugget 1e-3 "
            "--signal-variance 4 --variance posterior --log y --log a --precision exact "
            "--n-components none --refine false --random-state 3 --max-model-size 8MB",
            {
                "n_centers": "all",
                "kernel": "matern32",
                "length_scale": [0.5, 2],
                "trend": None,
                "nugget": 1e-3,
                "signal_variance": 4,
                "variance": "posterior",
                "log": ["y", "a"],
                "precision": "exact",
                "n_components": None,
                "refine": False,
                "random_state": 3,
                "max_model_size": "8MB",
            },
        ),
    ],
)
def test_fit_gives_the_model_that_python_does(cli, runs, flags, arguments):
    table = runs(80).assign(w=np.arange(80) % 3 + 1, run=np.arange(80) // 4)
    table.to_parquet("d.parquet")
    facts = cli(f"fit d.parquet -o m.zarr {NAMED} --weights w --groups run --json {flags}").facts
    data = bigemu.open_data("d.parquet", ["a", "b"], "y", weights="w", groups="run")
    expected, saved = bigemu.Emulator(**arguments).fit(data), bigemu.load("m.zarr")
    assert saved.get_params() == expected.get_params()
    assert_allclose(saved.predict(table, True), expected.predict(table, True), rtol=1e-9)
    assert facts["outputs"][0]["normalised_error"] == pytest.approx(expected._fit.normalised_error)
    assert sorted(os.listdir()) == ["d.parquet", "m.zarr"]


def test_centres_come_from_a_file_by_name(cli, model, runs):
    centers = runs(25, 2)
    centers[["b", "a"]].to_parquet("c.parquet")
    np.save("c.npy", centers[["a", "b"]].to_numpy())
    for name in ("c.parquet", "c.npy"):
        ran = cli(f"fit fresh.csv -o m.zarr {NAMED} {GIVEN} --centers {name} --keep 2")
        assert_allclose(bigemu.load("m.zarr").centers_, centers[["a", "b"]])
    assert "a network of 25 centres" in ran.out
    assert "rows in turn:" in ran.out
    history = cli("info m.zarr --json").facts["history"]
    assert [(entry["version"], entry["current"]) for entry in history] == [(2, False), (3, True)]


def test_a_fit_remembers_its_source_for_update(cli, runs):
    runs(40).to_csv("job1.csv", index=False)
    cli(f"fit job*.csv -o m.zarr {NAMED} --kernel gaussian")
    assert "job*.csv" in cli("info m.zarr").out
    runs(20, 1).to_csv("job2.csv", index=False)
    assert bigemu.load("m.zarr").update(force=True).n_rows_ == 60


@pytest.mark.parametrize(
    ("flags", "kept"), [("", "m.zarr.checkpoint"), ("--checkpoint c", "c"), ("--no-checkpoint", "")]
)
def test_a_failed_save_loses_no_work(cli, runs, monkeypatch, flags, kept):
    """The model and the checkpoint lie in the folder that is being read."""

    def full(*_, **__):
        raise RunError("The disk is full.")

    runs(50).to_csv("runs.csv", index=False)
    line = f"fit . -o m.zarr {NAMED} --kernel gaussian {flags}"
    with monkeypatch.context() as patch:
        patch.setattr(ModelStore, "publish", full)
        assert ("resumes" in cli(line, status=1).err) == bool(kept)
    assert set(os.listdir()) == {"runs.csv", kept} - {""}
    assert ("tune: found in the checkpoint" in cli(line).err) == bool(kept)
    assert sorted(os.listdir()) == ["m.zarr", "runs.csv"]


def test_something_in_the_way_of_the_default_checkpoint_stops_nothing(cli, model):
    Path("m.zarr.checkpoint").write_text("mine")
    assert "keeps no checkpoint" in cli(f"fit runs.csv -o m.zarr {NAMED} {GIVEN}").err
    assert Path("m.zarr.checkpoint").read_text() == "mine"


@pytest.mark.long
def test_two_workers_give_the_model_that_threads_do(cli, runs, cluster_address):
    table = runs(600_000)
    write_store("d.zarr", table, 100_000)
    np.save("c.npy", table[["a", "b"]][:20].to_numpy())
    line = f"fit d.zarr {GIVEN} --centers c.npy --precision exact --no-checkpoint"
    cli(f"{line} -o threads.zarr")
    assert "Connected" in cli(f"{line} -o workers.zarr --scheduler {cluster_address}").err
    X = runs(50, 1)[["a", "b"]].to_numpy()
    assert_allclose(*(bigemu.load(f"{m}.zarr").predict(X) for m in ("threads", "workers")), 1e-7)
    write_store("t.zarr", runs(500, 1), 100)
    here, there = (
        cli(f"validate workers.zarr t.zarr --json {where}").facts["outputs"][0]["rmse"]
        for where in ("", f"--scheduler {cluster_address}")
    )
    assert here == pytest.approx(there)


@pytest.mark.parametrize("name", ["p.zarr", "p.csv"])
def test_predict(cli, model, name):
    fresh = pd.read_csv("fresh.csv")
    fresh[["b", "a"]].to_csv("points.csv", index=False)
    cli(f"predict m.zarr runs.csv -o {name}")
    assert cli(f"predict m.zarr points.csv -o {name} --level 0.8 --json").facts["n_rows"] == 400
    written = pd.read_csv(name) if name.endswith("csv") else zarr.open_group(name, mode="r")
    emulator = bigemu.load("m.zarr")
    expected = *emulator.predict(fresh, True), *emulator.predict_interval(fresh, 0.8)
    assert_allclose([written[k][:] for k in ("mean", "std", "lower", "upper")], expected, 1e-6)


def test_columns_under_other_names_can_be_named(cli, model):
    table = pd.read_csv("fresh.csv")
    np.save("bare.npy", table[["y", "a", "b"]].to_numpy())
    names = [v["name"] for v in cli("info bare.npy --json").facts["variables"]]
    flags = f"--inputs {names[0]}[1],{names[0]}[2]"
    cli(f"predict m.zarr bare.npy -o p.csv {flags}")
    assert_allclose(pd.read_csv("p.csv")["mean"], bigemu.load("m.zarr").predict(table), 1e-6)
    found = cli(f"validate m.zarr bare.npy --json {flags} --outputs {names[0]}[0]").facts
    assert found["outputs"][0]["normalised_error"] < 0.05


def test_validate(cli, model):
    expected = bigemu.validate(bigemu.load("m.zarr"), "fresh.csv")
    assert cli("validate m.zarr fresh.csv").out == f"{expected!r}\n"
    facts = cli("validate m.zarr fresh.csv --json").facts
    assert facts.pop("verdict") == expected.verdict
    assert facts == {"command": "validate", "exit_status": 0, **expected.to_dict(), "warnings": []}


def test_validate_writes_a_report(cli, model):
    pytest.importorskip("matplotlib")
    assert "r.html" in cli("validate m.zarr fresh.csv --report r.html").out
    assert "<html" in Path("r.html").read_text()


def test_convert_keeps_names_and_values(cli, model):
    assert "100 rows of 3 columns" in cli("convert runs.csv -o all.zarr").out
    cli(f"convert runs.csv -o named.zarr {NAMED}")
    X = pd.read_csv("fresh.csv")
    for line in (f"all.zarr {NAMED}", "named.zarr"):
        cli(f"fit {line} -o again.zarr")
        assert_allclose(
            bigemu.load("again.zarr").predict(X), bigemu.load("m.zarr").predict(X), 1e-9
        )


def test_info_needs_none_of_the_users_code(cli, runs):
    class Cauchy(bigemu.Kernel):
        def profile(self, d):
            return 1 / (1 + d**2)

    def level(X):
        return np.ones((len(X), 1))

    table = runs(40)
    emulator = bigemu.Emulator(kernel=Cauchy(), length_scale=1.0, trend=level)
    emulator.fit(table[["a", "b"]], table["y"]).save("m.zarr")
    facts = cli("info m.zarr --json").facts
    assert (facts["kernel"], facts["trend"], facts["n_rows"]) == ("Cauchy", "level", 40)
    assert facts["inputs"][1]["high"] == table["b"].max()
    on_disk = sum(p.stat().st_size for p in Path("m.zarr").rglob("c/**/*") if p.is_file())
    assert facts["size_bytes"] == pytest.approx(on_disk, rel=0.1)
    assert "your own kernel and trend" in cli("info m.zarr").out


def test_the_command_that_info_suggests_runs(cli, runs):
    names = {"a": "-flow rate, in", "b": "it's $(b)", "y": "lift"}
    runs(40).rename(columns=names).to_parquet("my runs.parquet")
    (line,) = [s for s in cli("info", "my runs.parquet").out.splitlines() if "bigemu fit" in s]
    cli("", *shlex.split(line)[1:])
    assert list(bigemu.load("model.zarr").feature_names_in_) == [names["a"], names["b"]]


def test_names_survive_being_joined_and_split():
    names = ["a", "T[3,4]", "flow, in", "größe"]
    assert options.names(options.joined(names)) == names


@pytest.mark.long
def test_s3_with_credentials_that_are_never_shown(cli, model, s3):
    bucket, storage = s3
    flags = " ".join(f"--storage-options {key}={value}" for key, value in storage.items())
    ran = [
        cli(f"convert runs.csv -o {bucket}/d.zarr {NAMED} {flags}"),
        cli(f"fit {bucket}/d.zarr -o {bucket}/m.zarr {GIVEN} --json {flags}"),
        cli(f"info {bucket}/d.zarr {flags}"),
        cli(f"info {bucket}/nothing.zarr --json {flags}", status=2),
    ]
    assert (ran[1].facts["n_rows"], ran[1].facts["warnings"]) == (100, [])
    assert not any(storage["secret"] in r.out + r.err for r in ran)


def test_the_demo_reruns_and_its_suggestions_parse(cli, monkeypatch):
    pytest.importorskip("matplotlib")
    with monkeypatch.context() as patch:
        patch.setattr(demo, "find_spec", lambda name: None)
        ran = cli("demo --rows 60")
    assert "install matplotlib" in ran.out
    suggestions = ran.out.partition("Try next:\n")[2].splitlines()
    assert len([build_parser().parse_args(shlex.split(s, True)[1:]) for s in suggestions]) > 3
    facts = cli("demo --rows 250 --json").facts
    assert (facts["n_rows"], facts["version"]) == (250, 2)
    assert facts["validation"]["outputs"][0]["normalised_error"] < 0.2
    assert Path(facts["picture"]).read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
@pytest.mark.parametrize("where", ["", "--workers 2"])
def test_kin40k(cli, shared_data, where):
    cli(f"fit -o m.zarr {where}", shared_data / "kin40k/train.zarr")
    facts = cli(f"validate m.zarr --json {where}", shared_data / "kin40k/test.zarr").facts
    assert facts["outputs"][0]["normalised_error"] <= 0.015
