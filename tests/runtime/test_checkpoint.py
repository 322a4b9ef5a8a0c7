import errno
import io
import os
import subprocess
import sys
from dataclasses import replace

import dask
import numpy as np
import pytest

import bigemu
from bigemu.data.blocks import Rows, Span
from bigemu.errors import BigemuWarning, InputError, OverwriteError
from bigemu.maths.kernels import Gaussian
from bigemu.runtime import stage_files
from bigemu.runtime.checkpoint import Checkpoint
from bigemu.runtime.passes import Runner
from tests.runtime.counting import BLOCK, SCHEMA, is_every_row_once, listing, numbers, starts_read

pytestmark = pytest.mark.filterwarnings("error::bigemu.BigemuWarning")


def stages_computed(path, data=None, arguments=None, names="abc", **options):
    computed = []
    runner = Runner(Checkpoint(path, data or numbers(2), arguments or {}, **options))
    for name in names:
        assert runner.stage(name, lambda name=name: computed.append(name) or name) == name
    return "".join(computed)


def test_values_come_back_with_their_types():
    own = object()
    value = {
        "records": [Span(0, 1, 2), SCHEMA, Rows(np.eye(2), np.zeros((2, 0), np.float32))],
        (1, "key"): (None, True, 2**80, float("inf"), 0.1, "array", b"\0", slice(1, None), {3}),
        "numpy": [np.float32(1.5), np.uint64(2**64 - 1), np.array(3), np.array(["a"])],
        "objects": [Gaussian(), own],
    }
    file = io.BytesIO()
    stage_files.dump(value, file, {"kernel": own})
    file.seek(0)
    assert repr(stage_files.load(file, {"kernel": own})) == repr(value)


def test_only_our_own_classes_are_rebuilt():
    for module, name in [("pathlib", "Path"), ("bigemu.store.lock", "Path")]:
        file = io.BytesIO()
        tree = f'["record", "{module}", "{name}", ["dict"]]'
        np.savez(file, tree=np.frombuffer(tree.encode(), np.uint8))
        file.seek(0)
        with pytest.raises(ValueError, match="not a class of bigemu"):
            stage_files.load(file, {})


@pytest.mark.parametrize("on_s3", [False, True])
def test_finished_stages_are_not_repeated(request, tmp_path, on_s3):
    folder, options = request.getfixturevalue("s3") if on_s3 else (tmp_path, None)
    path = f"{folder}/job"
    assert stages_computed(path, names="ab", storage_options=options) == "ab"
    assert stages_computed(path, storage_options=options) == "c"
    assert stages_computed(path, storage_options=options) == ""
    checkpoint = Checkpoint(path, numbers(2), {}, options)
    checkpoint.clear()
    assert not checkpoint.location.fs.exists(checkpoint.location.path)


def test_a_pass_goes_on_after_its_last_wave_with_other_threads(tmp_path):
    log = tmp_path / "log"
    data = numbers(96, log=log, failures=1, failing_row=60 * BLOCK, error=InputError)

    def run(threads):
        with dask.config.set(num_workers=threads):
            return Runner(Checkpoint(tmp_path / "job", data, {})).reduce(data, listing())

    with pytest.raises(InputError):
        run(threads=1)
    before = len(starts_read(log))
    assert is_every_row_once(run(threads=3), data)
    assert is_every_row_once(run(threads=2), data)
    assert sorted(set(starts_read(log)[before:])) == list(range(48 * BLOCK, data.n_rows, BLOCK))


def in_memory(last):
    return bigemu.open_data({"X": np.arange(6.0).reshape(3, 2), "y": np.array([1, 2, last])})


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (lambda: numbers(2), lambda: numbers(3)),
        (lambda: numbers(2), lambda: numbers(2, version="rewritten")),
        (lambda: numbers(2), lambda: numbers(2, location="elsewhere")),
        (lambda: numbers(2), lambda: replace(numbers(2), only=(Span(0, 0, BLOCK),))),
        (lambda: in_memory(3), lambda: in_memory(4)),
    ],
)
def test_other_data_is_detected(tmp_path, first, second):
    stages_computed(tmp_path, first())
    assert stages_computed(tmp_path, first()) == ""
    with pytest.warns(BigemuWarning, match="other data"):
        assert stages_computed(tmp_path, second()) == "abc"
    assert len(list(tmp_path.glob("*.stage"))) == 3


def scaled(factor):
    return lambda X: X * factor


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (1, 2),
        (np.zeros(5000), np.eye(1, 5000, 2500)[0]),
        (scaled(1), scaled(2)),
        (np.sin, np.cos),
        (Gaussian(), "gaussian"),
    ],
)
def test_other_arguments_are_detected(tmp_path, first, second):
    stages_computed(tmp_path, arguments={"a": first})
    assert stages_computed(tmp_path, arguments={"a": first}) == ""
    with pytest.warns(BigemuWarning, match="other arguments"):
        assert stages_computed(tmp_path, arguments={"a": second}) == "abc"


SCRIPT = """
import bigemu
from bigemu.runtime.fingerprints import of_arguments

for source in ("1 / (1 + d)", "1 / (2 + d)"):
    exec(f"class Own(bigemu.Kernel):\\n def profile(self, d): return {source}")
    print(of_arguments({"kernel": Own(), "trend": lambda X: X[:, :1], "log": {"a", "b", "c"}}))
"""


@pytest.mark.slow
def test_a_kernel_from_a_script_is_known_in_the_next_process():
    first, again = (subprocess.check_output([sys.executable, "-c", SCRIPT]).split() for _ in "12")
    assert first == again
    assert first[0] != first[1]


def test_another_version_is_detected(tmp_path, monkeypatch):
    stages_computed(tmp_path)
    monkeypatch.setattr(bigemu, "__version__", "99.0")
    with pytest.warns(BigemuWarning, match="another version"):
        assert stages_computed(tmp_path) == "abc"


def test_a_damaged_stage_is_redone_with_all_that_rests_on_it(tmp_path):
    stages_computed(tmp_path)
    (entry,) = tmp_path.glob("b-*")
    entry.write_bytes(entry.read_bytes().replace(b'"b"', b'"x"'))
    with pytest.warns(BigemuWarning, match="unreadable"):
        assert stages_computed(tmp_path, names="ab") == "b"
    assert stages_computed(tmp_path) == "c"


@pytest.mark.parametrize("path", ["", "notes.txt"])
def test_other_things_are_never_overwritten(tmp_path, path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(OverwriteError):
        Checkpoint(tmp_path / path, numbers(2), {})
    assert [file.read_text() for file in tmp_path.iterdir()] == ["mine"]


def test_clearing_spares_what_else_was_put_there(tmp_path):
    stages_computed(tmp_path)
    (tmp_path / "notes.npz").touch()
    Checkpoint(tmp_path, numbers(2), {}).clear()
    assert os.listdir(tmp_path) == ["notes.npz"]


def test_a_full_disk_does_not_end_the_job(tmp_path, monkeypatch):
    def full(*args, **kwargs):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(np, "savez", full)
    with pytest.warns(BigemuWarning, match="No space left") as caught:
        assert stages_computed(tmp_path) == "abc"
    assert len(caught) == 1
