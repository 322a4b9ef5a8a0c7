"""What is exported, what is refused, and what is left alone."""

import json
import os

import numpy as np
import onnx
import pytest

import bigemu
from bigemu import BigemuWarning, Emulator
from bigemu.cli import main
from bigemu.errors import InputError, OverwriteError
from bigemu.exports import binary
from tests.exports.models import fitted, scattered

FILES = ["bigemu.c", "bigemu.f90", "bigemu.h", "bigemu_runtime.c", "model.bin"]


@pytest.fixture
def emu():
    return fitted("cubic")[0]


def test_the_command_writes_both_forms_without_rows_or_paths(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    X, Y = scattered(400)
    np.savetxt(
        "secret.csv", np.c_[X, Y[:, 0]], delimiter=",", header="a,b,y\n(m),(s),(K)", comments=""
    )
    data = bigemu.open_data("secret.csv", ["a", "b"], "y")
    Emulator(20, kernel="gaussian", refine=False).fit(data).save("m.zarr")
    for out in ("c", "m.onnx"):
        assert main(["export", "m.zarr", "-o", out, "--json"]) == 0
        assert json.loads(capsys.readouterr().out)["std"]
    for raw in ((tmp_path / name).read_bytes() for name in ("c/model.bin", "m.onnx")):
        assert b"secret" not in raw and not any(value.tobytes() in raw for value in Y[:, 0])
    about = {entry.key: json.loads(entry.value) for entry in onnx.load("m.onnx").metadata_props}
    assert (about["inputs"], about["input_units"], about["output_units"]) == (
        ["a", "b"],
        ["m", "s"],
        ["K"],
    )
    assert main(["export", "m.zarr", "-o", "small", "--format", "c", "--no-std"]) == 0
    assert os.path.getsize("small/model.bin") < os.path.getsize("c/model.bin") / 3


def test_the_user_hears_that_an_exact_gp_holds_their_rows(tmp_path):
    with pytest.warns(BigemuWarning, match="centres in its export are your rows"):
        bigemu.export(fitted("log")[0], tmp_path / "m.onnx")
    assert "your rows" in onnx.load(tmp_path / "m.onnx").doc_string


def test_own_code_is_refused(tmp_path):
    own = Emulator(9, kernel="gaussian", length_scale=1.0, trend=np.sin).fit(*scattered(40))
    with pytest.raises(InputError, match="your own trend, which is Python code"):
        bigemu.export(own, tmp_path / "c")
    assert not os.listdir(tmp_path)


def test_only_an_earlier_export_is_replaced(emu, tmp_path):
    for name in ("c", "m.onnx", "c", "m.onnx"):
        bigemu.export(emu, tmp_path / name)
    (tmp_path / "c" / "main.f90").write_text("mine")
    bigemu.export(emu, tmp_path / "c")
    assert (tmp_path / "c" / "main.f90").read_text() == "mine"
    with open(tmp_path / "c" / "bigemu.c", "a") as file:
        file.write("/* my change */")
    (tmp_path / "theirs.onnx").write_text("theirs")
    emu.save(tmp_path / "m.zarr")
    for name in ("c", "theirs.onnx", "m.zarr", "m.zarr/inside", "c/main.f90", "."):
        with pytest.raises(OverwriteError):
            bigemu.export(emu, tmp_path / name)


def test_an_empty_folder_is_filled_and_not_replaced(emu, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bigemu.export(emu, ".")
    assert sorted(os.listdir(".")) == FILES


def test_an_export_of_four_files_is_replaced(emu, tmp_path):
    bigemu.export(emu, tmp_path)
    (tmp_path / "bigemu_runtime.c").unlink()
    bigemu.export(emu, tmp_path)
    assert sorted(os.listdir(tmp_path)) == FILES


def test_a_failure_leaves_nothing(emu, tmp_path, monkeypatch):
    def fail(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(binary, "_member", fail)
    with pytest.raises(bigemu.BigemuError, match="No space left"):
        bigemu.export(emu, tmp_path / "c")
    assert not os.listdir(tmp_path)
