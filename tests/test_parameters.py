"""The table of arguments is the only one."""

import inspect
from dataclasses import fields

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

import bigemu
from bigemu import parameters
from bigemu.maths.settings import Settings
from bigemu.store.versions import ModelStore


@pytest.fixture
def emu():
    X = np.random.default_rng(0).random((20, 2))
    return bigemu.Emulator(kernel="gaussian", length_scale=0.5).fit(X, X.sum(axis=1))


def test_the_constructor_and_the_settings_follow_it():
    signature = inspect.signature(bigemu.Emulator).parameters
    assert {name: p.default for name, p in signature.items()} == parameters.DEFAULTS
    settings = dict.fromkeys(p.setting or p.name for p in parameters.PARAMETERS)
    assert [*settings, "outputs", "chooses_input_maps"] == [
        field.name for field in fields(Settings)
    ]


def test_a_model_stored_before_an_argument_existed_gets_its_default(emu, tmp_path):
    record = emu._record()
    del record.attrs["arguments"]["precision"]
    ModelStore(tmp_path / "m").publish(record)
    loaded = bigemu.load(tmp_path / "m")
    assert loaded.precision == "auto"
    assert loaded.partial_fit([[0.5, 0.5]], [1.0]).n_rows_ == 21


@pytest.mark.parametrize("value", [{"lon": np.float64(360)}, {"code": 1, "array": 2}])
def test_a_dict_is_stored_as_it_is(emu, tmp_path, value):
    emu._arguments["log"] = value
    emu.save(tmp_path / "m")
    assert bigemu.load(tmp_path / "m").log == value


def test_the_argument_transform_does_not_make_it_a_transformer():
    emu = clone(bigemu.Emulator().set_params(transform=None))
    assert emu.get_params()["transform"] is None
    assert not hasattr(emu, "transform") and not hasattr(make_pipeline(emu), "transform")
