"""Updates beside real writers and readers, and updates that are killed."""

import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

import bigemu
from bigemu.data.sources import open_source
from bigemu.store.versions import ModelStore
from tests.updates import jobs
from tests.updates.stores import (
    CHUNK,
    POINTS,
    append,
    assert_has_learnt,
    command,
    given_centers,
    runs,
    write,
)

pytestmark = pytest.mark.filterwarnings("ignore::bigemu.BigemuWarning")
slow = pytest.mark.slow


@contextmanager
def running(*words):
    line = [sys.executable, "-m", "tests.updates.jobs", *map(str, words)]
    root = Path(__file__).parents[2]
    with subprocess.Popen(line, cwd=root, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.mark.long
@pytest.mark.parametrize("library", ["zarr", pytest.param("xarray", marks=slow)])
def test_a_live_writer_has_each_row_absorbed_once(tmp_path, first, library):
    path = tmp_path / "runs.zarr"
    if library == "zarr":
        write(path, *first)
    else:
        pytest.importorskip("xarray")
        encoding = {name: {"chunks": (CHUNK,)} for name in ("a", "b", "out")}
        jobs.as_xarray(*first).to_zarr(path, encoding=encoding, consolidated=False)
    statuses = []
    source = path if library == "zarr" else open_source(path, ["a", "b"], "out", growing=True)
    given_centers().fit(source)  # a process's first fit can take as long as all the writing
    with running("write", library, path) as writer:
        assert writer.stdout.readline() == "ready\n"
        emulator = given_centers().fit(source)
        while writer.poll() is None:
            statuses.append(emulator.update().update_report_["status"])
            assert emulator._fit.tally.outputs.low > 0.5  # no fill value has been taken for a run
        assert writer.returncode == 0
    statuses.append(emulator.update().update_report_["status"])
    assert statuses.count("updated") >= 3
    assert "refitted" not in statuses
    assert emulator.n_dropped_ == 0
    assert_has_learnt(emulator, first, *jobs.batches())


def test_rows_that_are_finished_between_the_passes_of_a_fit_wait(tmp_path, first, monkeypatch):
    from bigemu.training import stages
    from tests.updates.stores import put

    X, y = first
    store = write(tmp_path / "runs.zarr", X, np.r_[y[:2050], [np.nan] * 50], fill=np.nan)
    train = stages.train
    monkeypatch.setattr(stages, "train", lambda *a: put(store, 2050, y=y[2050:]) or train(*a))
    emulator = given_centers().fit(store)
    monkeypatch.undo()
    assert emulator.n_rows_ == 2050
    assert emulator.update().update_report_["status"] == "updated"
    assert_has_learnt(emulator, first)


@pytest.mark.parametrize(
    ("event", "count"),
    [
        pytest.param("updates.cycle:find_changes", 1, marks=slow),
        pytest.param("training.increments:resume_training", 1, marks=slow),
        pytest.param("updates.cycle:compare", 1, marks=slow),
        pytest.param("store.records:_write_array", 1, marks=slow),
        pytest.param("store.records:_write_array", 30, marks=pytest.mark.long),
        pytest.param("store.versions:write_index", 1, marks=slow),
        pytest.param("store.versions:ModelStore:_remove_unlisted", 2, marks=slow),
        pytest.param("store.lock:Lock:__exit__", 1, marks=slow),
    ],
)
def test_a_killed_update_ends_with_the_same_model(model, store, capsys, event, count):
    append(store, *runs(300, 1))
    undisturbed = bigemu.load(model).update()
    with running("die_at", event, count, "update", model, "--keep", 1) as job:
        assert job.wait() == -signal.SIGKILL
    assert command(capsys, "update", model, "--keep", 1)[1]["version"] == 2
    found, expected = (
        e.predict(POINTS, return_std=True) for e in (bigemu.load(model), undisturbed)
    )
    np.testing.assert_array_equal(found, expected)


@slow
def test_a_reader_always_gets_a_whole_version(model, store, emulator, tmp_path, capsys):
    published = {2100: emulator.predict(POINTS)[0]}
    with running("read", model, tmp_path / "stop") as reader:
        lines = [reader.stdout.readline()]
        for night in range(1, 9):
            append(store, *runs(100, night))
            assert command(capsys, "update", model, "--keep", 1)[0] == 0
            published[2100 + 100 * night] = bigemu.load(model).predict(POINTS)[0]
        (tmp_path / "stop").touch()
        lines += reader.stdout.readlines()
        assert reader.wait() == 0
    seen = {(int(line.split()[0]), float(line.split()[1])) for line in lines}
    assert len(seen) >= 4
    assert seen <= set(published.items())
    assert len(ModelStore(model).history()) == 1


@slow
def test_an_update_on_a_cluster(emulator, store, first, cluster_address):
    from distributed import Client

    second, (X, y) = runs(500, 1), runs(100, 2)
    append(store, *second)
    append(store, X, 1000 * y)
    with Client(cluster_address):
        with pytest.raises(bigemu.UpdateRejectedError) as caught:
            emulator.update()
        emulator.update(exclude=caught.value.report["suspect"])
    assert_has_learnt(emulator, first, second)
