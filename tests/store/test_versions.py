import errno
import json
import os
import pickle
import shutil
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import zarr

from bigemu.data import storage
from bigemu.errors import InputError, NotFoundError, OverwriteError, RunError
from bigemu.store import files, lock, records
from bigemu.store.records import Record
from bigemu.store.versions import ModelStore, is_model


def opened(store, version=None):
    """A record whose arrays have not been read."""
    return store.load(lambda _, record: record, version)


def record(value):
    arrays = {"a": np.full(5, float(value)), "sums/b": np.full((2, 3), value)}
    return Record({"value": value, "summary": {"rows": value}}, arrays)


def value_of(number, loaded):
    """The value that a record was made from, having checked that all of it agrees."""
    (value,) = {loaded.attrs["value"], *loaded.arrays["a"], *loaded.arrays["sums/b"].ravel()}
    return value


@pytest.fixture(params=["disk", "s3"])
def place(request, tmp_path):
    if request.param == "disk":
        return tmp_path / "m.zarr", None
    bucket, options = request.getfixturevalue("s3")
    return f"{bucket}/m.zarr", options


@pytest.fixture
def store(tmp_path):
    return ModelStore(tmp_path / "m.zarr")


def folder_of(tmp_path, version):
    (folder,) = (tmp_path / "m.zarr" / "versions").glob(f"{version}-*")
    return folder


def test_every_kind_of_array_comes_back_exactly(place, monkeypatch):
    monkeypatch.setattr(records, "CHUNK_BYTES", 256)
    arrays = {
        "empty": np.zeros((0, 3)),
        "no/columns": np.zeros((3, 0), np.float32),
        "no/axes": np.array(2.5),
        "flags": np.array([True, False]),
        "hashes": np.array([2**64 - 1, 0], np.uint64),
        "a/b/fortran": np.asfortranarray(np.random.default_rng(0).normal(size=(23, 4))),
        "odd": np.array([np.nan, -0.0, np.inf]),
    }
    assert not is_model(*place)
    assert ModelStore(*place).publish(Record({"n": np.int64(3), "k": {1: (2,)}}, arrays)) == 1
    assert is_model(*place)
    loaded = pickle.loads(pickle.dumps(opened(ModelStore(*place))))
    assert loaded.attrs == {"n": 3, "k": {"1": [2]}}
    assert list(loaded.arrays) == list(arrays)
    for name, array in arrays.items():
        np.testing.assert_array_equal(loaded.arrays[name], array, strict=True)


@pytest.mark.filterwarnings("error")
def test_a_model_is_a_plain_zarr_group(store):
    store.publish(record(7))
    root = zarr.open_group(store.location.path, mode="r")
    folder = root.attrs["versions"][0]["folder"]
    found = {name for name, _ in root.members(max_depth=None)}
    assert f"versions/{folder}/sums/b" in found
    assert root[f"versions/{folder}/a"][:].tolist() == [7] * 5


def test_history_rollback_and_pruning(place):
    store = ModelStore(*place)
    assert [store.publish(record(v), keep=3) for v in (10, 20, 30)] == [1, 2, 3]
    assert store.rollback() == 2
    assert store.load(value_of) == 20
    assert store.load(value_of, version=3) == 30
    assert store.publish(record(40), keep=2) == 4
    history = [(h["version"], h["current"], h["summary"]["rows"]) for h in store.history()]
    assert history == [(2, False, 20), (4, True, 40)]  # not the version that was rolled back
    assert len(storage.names_in(store.location.child("versions"))) == 3
    with pytest.raises(InputError, match=r"no version 1\. .* 2, 4"):
        opened(store, 1)
    assert store.rollback() == 2
    with pytest.raises(InputError, match="nothing to roll back"):
        store.rollback()
    assert store.rollback(4) == 4
    with pytest.raises(InputError, match="keep"):
        store.publish(record(50), keep=0)


@pytest.mark.parametrize("how", ["pruned", "replaced"])
def test_arrays_of_a_version_that_has_gone_are_an_error(store, how):
    store.publish(record(1))
    loaded = opened(store)
    if how == "replaced":
        shutil.rmtree(store.location.path)
    store.publish(record(2), keep=1)
    with pytest.raises(InputError, match="pruned or replaced"):
        loaded.arrays["a"]


def edit(old, new):
    return lambda path: path.write_bytes(path.read_bytes().replace(old, new))


def truncate(path):
    path.write_bytes(path.read_bytes()[:20])


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        ("a/c/0", os.remove),
        ("a/c/0", truncate),
        ("a/c/0", edit(b"\x40", b"\x41")),
        ("a/zarr.json", os.remove),
        ("a/zarr.json", truncate),
        ("a/zarr.json", edit(b"float64", b"int64")),
        ("zarr.json", os.remove),
        ("zarr.json", truncate),
        ("zarr.json", edit(b'"value": 2', b'"value": 3')),
    ],
)
def test_damage_is_reported_and_can_be_rolled_back(store, tmp_path, name, damage):
    store.publish(record(1))
    store.publish(record(2))
    damage(folder_of(tmp_path, 2) / name)
    with pytest.raises(InputError, match=r"Version 2 .* is damaged"):
        store.load(value_of)
    assert store.rollback() == 1
    with pytest.raises(InputError, match="damaged"):
        store.rollback(2)
    assert store.load(value_of) == 1


@pytest.mark.parametrize(
    ("damage", "message"),
    [(truncate, "damaged"), (edit(b'format_version": ', b'format_version": 99'), "Upgrade bigemu")],
)
def test_an_unreadable_index_is_neither_loaded_nor_overwritten(store, tmp_path, damage, message):
    store.publish(record(1))
    damage(tmp_path / "m.zarr" / "zarr.json")
    assert is_model(store.location)
    for action in (lambda: opened(store), store.check_writable, lambda: store.publish(record(2))):
        with pytest.raises(InputError, match=message):
            action()


@pytest.mark.parametrize("name", ["", "/notes.txt", "/zarr.json"])
def test_other_things_are_never_overwritten(place, name):
    store = ModelStore(*place)
    fs, path = store.location.fs, store.location.path + name
    if store.location.is_local:
        os.makedirs(os.path.dirname(path), exist_ok=True)
    fs.pipe_file(path, b"{}")
    for action in (store.check_writable, lambda: store.publish(record(1))):
        with pytest.raises(OverwriteError):
            action()
    with pytest.raises(InputError, match="not a bigemu model"):
        opened(store)
    assert fs.find(store.location.path) == [path]


def test_looking_leaves_nothing_behind(place):
    store = ModelStore(*place)
    store.check_writable()
    with store.lock(), pytest.raises(NotFoundError):
        store.rollback()
    assert not store.location.fs.exists(store.location.path)


def test_an_unwritable_place_is_refused_early(tmp_path, s3):
    (tmp_path / "file").touch()
    for place in [(tmp_path / "file" / "m.zarr", None), (f"{s3[0]}-absent/m.zarr", s3[1])]:
        with pytest.raises(InputError, match="Could not write"):
            ModelStore(*place).check_writable()


@pytest.mark.parametrize("earlier", [False, True])
def test_a_full_disk_at_any_write_loses_nothing(tmp_path, monkeypatch, earlier):
    real_replace = os.replace
    for room in range(100):
        store = ModelStore(tmp_path / f"{room}.zarr")
        if earlier:
            store.publish(record(1))
        budget = iter(range(room))

        def replace(*args, budget=budget, **kwargs):
            if next(budget, None) is None:
                raise OSError(errno.ENOSPC, "No space left on device")
            real_replace(*args, **kwargs)

        with monkeypatch.context() as patch:
            patch.setattr(os, "replace", replace)
            try:
                store.publish(record(2), keep=1)
                break
            except RunError as error:
                assert "No space left" in str(error)
        if earlier:
            assert store.load(value_of) == 1
        assert store.publish(record(3)) == 1 + earlier
    assert 5 < room < 99


# Forks a writer for each step of a save, and kills it there.
KILLED_SAVES = """
import os, signal, sys
import numpy as np
from bigemu.store.versions import ModelStore, Record

def save(path, steps):
    def audit(event, args):
        if event in ("os.rename", "os.remove", "os.mkdir") and next(steps, None) is None:
            os.kill(os.getpid(), signal.SIGKILL)
    sys.addaudithook(audit)
    arrays = {"a": np.full(5, 2.0), "sums/b": np.full((2, 3), 2)}
    ModelStore(path).publish(Record({"value": 2}, arrays), keep=1)
    os._exit(0)

for step, path in enumerate(sys.argv[1:]):
    if os.fork() == 0:
        save(path, iter(range(step)))
    if os.wait()[1] == 0:
        print(step)
        break
"""


@pytest.mark.parametrize("earlier", [False, True])
@pytest.mark.long
def test_a_kill_at_any_step_loses_nothing(store, tmp_path, earlier):
    paths = [tmp_path / f"{step}.zarr" for step in range(80)]
    if earlier:
        store.publish(record(1))
        for path in paths:
            shutil.copytree(store.location.path, path)
    steps = int(subprocess.check_output([sys.executable, "-c", KILLED_SAVES, *paths]))
    seen = []
    for path in paths[: steps + 1]:
        store = ModelStore(path)
        try:
            seen.append(store.load(value_of))
        except NotFoundError:
            seen.append(0)
        store.publish(record(3), keep=1)  # at once: the dead writer's lock does not block
        assert store.load(value_of) == 3
        assert len(os.listdir(path / "versions")) == 2
    assert seen == sorted(seen)
    assert set(seen) == {int(earlier), 2}


def test_a_reader_always_gets_a_whole_version(place):
    ModelStore(*place).publish(record(1))
    seen = []
    with ThreadPoolExecutor(1) as pool:
        writing = pool.submit(
            lambda: [ModelStore(*place).publish(record(v), keep=1) for v in range(2, 7)]
        )
        while not writing.done():
            seen.append(ModelStore(*place).load(value_of))
    assert writing.result() == [2, 3, 4, 5, 6]
    assert seen == sorted(seen)
    assert len(set(seen)) > 1


def test_the_second_writer_says_so(place):
    first, second = ModelStore(*place), ModelStore(*place)
    with first.lock():
        with pytest.raises(RunError, match=f"Another job is writing .*process {os.getpid()}"):
            second.publish(record(2))
        first.publish(record(1))
    assert second.publish(record(2)) == 2


def test_writers_that_arrive_together_never_overlap(store):
    start, inside, crowd = threading.Barrier(6), [], []

    def write(_):
        start.wait()
        try:
            with ModelStore(store.location).lock():
                inside.append(None)
                time.sleep(0.02)
                crowd.append(len(inside))
                inside.pop()
        except RunError as error:
            assert "Another job" in str(error)

    with ThreadPoolExecutor(6) as pool:
        list(pool.map(write, range(6)))
    assert set(crowd) == {1}


def test_a_lock_from_another_machine_lapses(place, monkeypatch):
    store = ModelStore(*place)
    claim = store.location.child(f"lock-{'0' * 32}.json")
    files.write_json(claim, {"host": "node7", "pid": 2**22 + 1, "pid_space": "elsewhere"})
    monkeypatch.setattr(lock, "LEASE_SECONDS", 1.9)
    started = time.monotonic()
    assert store.publish(record(1)) == 1
    assert time.monotonic() - started > 0.9  # S3 keeps whole seconds


def test_a_live_lock_on_another_machine_stops_a_writer(store, monkeypatch):
    monkeypatch.setattr(lock, "LEASE_SECONDS", 5.0)
    with monkeypatch.context() as elsewhere:
        elsewhere.setattr(lock, "_pid_space", lambda: "elsewhere")
        elsewhere.setattr(lock.socket, "gethostname", lambda: "node7")
        theirs = lock.Lock(store.location)
    with theirs, pytest.raises(RunError, match="node7"):
        store.publish(record(1))


def test_a_live_lock_outlasts_its_lease(store, monkeypatch):
    monkeypatch.setattr(lock, "LEASE_SECONDS", 3.0)
    with store.lock():
        time.sleep(3.3)
        with pytest.raises(RunError, match="Another job"):
            ModelStore(store.location).publish(record(1))


def test_a_writer_taken_for_dead_publishes_nothing(store, tmp_path):
    with store.lock():
        (claim,) = (tmp_path / "m.zarr").glob("lock-*")
        assert json.loads(claim.read_text())["pid"] == os.getpid()
        os.utime(claim, (0, 0))
        ModelStore(store.location).publish(record(1))
        with pytest.raises(RunError, match="lost its lock"):
            store.publish(record(2))
    assert store.load(value_of) == 1
