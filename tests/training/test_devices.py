"""Whole fits through PyTorch, and the refusal of a GPU that is not there."""

import sys

import numpy as np
import pytest

import bigemu
from bigemu import Emulator
from bigemu.maths.neural import sizes
from bigemu.runtime.passes import Runner
from bigemu.training.trend import devices
from tests.training.problems import covered, error, front


@pytest.fixture
def no_passes(monkeypatch):
    monkeypatch.setattr(Runner, "reduce", lambda *_: pytest.fail("the data was read"))


def test_a_missing_gpu_is_refused_before_any_pass(no_passes, tmp_path):
    pytest.importorskip("torch")
    with pytest.raises(ValueError, match=r"'cuda:99' names a GPU that is not there.*'cpu'"):
        Emulator(device="cuda:99").fit(*front(5000), checkpoint=tmp_path / "c")


def test_without_pytorch_the_extra_is_named(no_passes, monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    with pytest.raises(ImportError, match="`gpu` extra"):
        Emulator(device="cuda").fit(*front(5000))


@pytest.mark.long
def test_pytorch_trains_an_ordinary_model(monkeypatch, tmp_path):
    """With no GPU, the same code runs on PyTorch's CPU."""
    torch = pytest.importorskip("torch")
    if not torch.cuda.is_available():
        monkeypatch.setattr(devices, "_find", lambda device: "cpu")
    monkeypatch.setattr(sizes, "_FEWEST_STEPS", 100)
    monkeypatch.setattr(sizes, "MOST_STEPS", 600)
    (X, y), fresh = front(6000), front(5000, 1)
    arguments = {"trend": "learned", "refine": False, "transform": None}
    on_cpu = Emulator(**arguments).fit(X, y)
    Emulator(**arguments, device="cuda").fit(X, y).save(tmp_path / "m")
    monkeypatch.setitem(sys.modules, "torch", None)
    emu = bigemu.load(tmp_path / "m")
    assert not np.array_equal(emu.predict(X), on_cpu.predict(X))
    assert error(emu, *fresh) < 1.5 * error(on_cpu, *fresh)
    assert 0.92 < covered(emu, *fresh).mean() < 0.98
