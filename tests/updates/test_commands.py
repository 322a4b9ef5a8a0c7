"""`bigemu update` and `bigemu rollback`, as a timer and its owner would use them."""

import json
import pickle
import shlex

import pytest

import bigemu
from bigemu.cli import main
from bigemu.store.versions import ModelStore
from tests.updates.stores import (
    append,
    assert_has_learnt,
    command,
    files,
    given_centers,
    joined,
    runs,
    write,
)

pytestmark = pytest.mark.filterwarnings("ignore::bigemu.BigemuWarning")


def test_the_nightly_cycle(model, store, first, capsys):
    before = files(model)
    status, report = command(capsys, "update", model)
    assert (status, report["status"], report["version"]) == (0, "unchanged", 1)

    second, (X, y) = runs(300, 1), runs(200, 2)
    append(store, *second)
    append(store, X, 1000 * y)
    status, report = command(capsys, "update", model)
    assert (status, report["status"], report["version"]) == (3, "rejected", 1)
    assert report["drift"]["error"] > 100
    assert files(model) == before

    remedy = shlex.split(report["error"].split("`")[1])
    status, report = command(capsys, "update", model, *remedy)
    assert (status, report["version"], report["n_new_rows"], report["n_rows"]) == (0, 2, 300, 2400)
    assert report["n_excluded_rows"] == 200
    assert report["drift"]["error"] == pytest.approx(report["drift"]["expected_error"], rel=0.3)
    assert set(report["gate"]["new"]) == {"n_rows", "current", "candidate"}
    assert_has_learnt(bigemu.load(model), first, second)
    assert bigemu.load(model, version=1).n_rows_ == 2100

    summaries = [entry["summary"] for entry in command(capsys, "info", model)[1]["history"]]
    assert [(s["change"], s["sources"]) for s in summaries] == [
        ("fit", [str(store)]),
        ("update", [str(store)]),
    ]
    assert command(capsys, "update", model)[1]["status"] == "unchanged"


def test_a_rollback_says_how_to_keep_the_batch_out(model, store, capsys):
    append(store, *runs(300, 1))
    assert main(["update", str(model), "--quiet"]) == 0
    assert "300 rows" in capsys.readouterr().out
    assert main(["rollback", str(model)]) == 0
    _, *words = shlex.split(capsys.readouterr().out.splitlines()[-1])
    status, report = command(capsys, *words, "--keep", 2)
    assert (status, report["status"], report["n_rows"]) == (0, "recorded", 2100)
    assert [entry["version"] for entry in ModelStore(model).history()] == [1, 3]
    assert command(capsys, "rollback", model, "--version", 2)[0] == 2


def test_the_fit_command_leaves_a_model_that_can_be_updated(tmp_path, store, capsys):
    model, flags = tmp_path / "m", "--n-centers 20 --kernel gaussian --length-scale 0.35"
    assert command(capsys, "fit", store, "-o", model, *flags.split(), "--no-refine")[0] == 0
    append(store, *runs(50, 1))
    assert command(capsys, "update", model)[1]["n_rows"] == 2150


def test_a_second_update_says_that_one_is_at_work(model, store, capsys):
    append(store, *runs(50, 1))
    with ModelStore(model).lock():
        status, report = command(capsys, "update", model)
    assert status == 1
    assert "process" in report["error"]
    assert len(ModelStore(model).history()) == 1


def test_a_wrong_path_leaves_nothing_behind(tmp_path, capsys):
    for name in ("update", "rollback"):
        status, report = command(capsys, name, tmp_path / "typo.zarr")
        assert (status, list(tmp_path.iterdir())) == (2, [])
        assert "no model" in report["error"]


@pytest.mark.slow
def test_the_cycle_on_s3(s3, first, capsys):
    bucket, options = s3
    store, model = f"{bucket}/runs/1.zarr", f"{bucket}/model.zarr"
    access = ["--storage-options", json.dumps(options)]
    second, third, fourth, (X, y) = runs(300, 1), runs(100, 2), runs(50, 3), runs(100, 4)
    write(store, *first, storage_options=options)
    emulator = given_centers().fit(bigemu.open_data(f"{bucket}/runs", storage_options=options))
    assert options["secret"].encode() not in pickle.dumps(emulator)
    append(store, *second, storage_options=options)
    emulator.update().save(model, storage_options=options)
    assert command(capsys, "update", model, *access)[1]["status"] == "unchanged"

    append(store, *third, storage_options=options)
    write(f"{bucket}/runs/2.zarr", *fourth, storage_options=options)
    write(f"{bucket}/runs/3.zarr", X, 1000 * y, storage_options=options)
    status, report = command(capsys, "update", model, *access)
    assert (status, report["suspect"]) == (3, [f"{bucket}/runs/3.zarr"])
    assert command(capsys, "update", model, *access, "--exclude", *report["suspect"])[0] == 0
    loaded = bigemu.load(model, storage_options=options)
    assert_has_learnt(loaded, first, second, third, fourth)
    assert loaded.update().update_report_["status"] == "unchanged"

    assert command(capsys, "rollback", model, *access)[1]["version"] == 1
    assert_has_learnt(bigemu.load(model, storage_options=options), first, second)
    fs = ModelStore(model, options).location.fs
    assert all(options["secret"].encode() not in fs.cat_file(path) for path in fs.find(model))


def test_a_rollback_names_every_batch_that_would_come_back(tmp_path, first, capsys):
    model, folder = tmp_path / "model.zarr", tmp_path / "jobs"
    write(folder / "first.zarr", *first)
    given_centers().fit(folder).save(model)
    for seed in range(1, 24):
        write(folder / f"{seed}.zarr", *runs(5, seed))
    other = write(tmp_path / "other.zarr", *runs(50, 50))
    assert command(capsys, "update", model, other)[1]["n_rows"] == 2100 + 23 * 5 + 50
    assert main(["rollback", str(model)]) == 0
    _, *words = shlex.split(capsys.readouterr().out.splitlines()[-1])
    status, report = command(capsys, *words)
    assert (status, report["n_rows"], report["n_excluded_rows"]) == (0, 2100, 23 * 5)


def test_a_refit_keeps_its_checkpoint_until_it_is_published(
    model, capsys, monkeypatch, chunks_read
):
    def fail(*_, **__):
        raise OSError("disk full")

    with monkeypatch.context() as patch:
        patch.setattr(ModelStore, "publish", fail)
        assert command(capsys, "update", model, "--refit", "always")[0] == 1
    checkpoint = model.with_name("model.zarr.refit.checkpoint")
    assert checkpoint.exists()
    chunks_read.clear()
    assert command(capsys, "update", model, "--refit", "always")[1]["status"] == "refitted"
    assert (chunks_read, checkpoint.exists()) == ({}, False)


def test_a_rollback_repeats_the_exclusions_that_it_undoes(model, store, capsys):
    append(store, *runs(300, 1))
    assert command(capsys, "update", model, "--exclude", f"{store}:2200-2300")[0] == 0
    assert main(["rollback", str(model)]) == 0
    _, *words = shlex.split(capsys.readouterr().out.splitlines()[-1])
    assert command(capsys, *words)[1]["n_rows"] == 2100


def test_a_rollback_never_advises_excluding_rows_that_the_model_had(model, store, first, capsys):
    write(store, *joined(runs(200, 1), first))
    assert command(capsys, "update", model)[1]["status"] == "refitted"
    assert main(["rollback", str(model)]) == 0
    assert "--exclude" not in capsys.readouterr().out
