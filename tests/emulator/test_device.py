"""The argument `device` describes the machine, and is no part of a model or of a checkpoint."""

import pickle

import numpy as np
import pytest
import zarr
from sklearn.base import clone

import bigemu
from bigemu.runtime.checkpoint import CheckpointFolder
from bigemu.store.versions import ModelStore

X = np.random.default_rng(0).random((40, 2))
y = X.sum(axis=1) + np.random.default_rng(1).normal(0, 0.05, 40)


def quick(**others):
    return bigemu.Emulator(kernel="gaussian", length_scale=0.5, **others)


@pytest.mark.parametrize("device", ["cpu", "cuda", "cuda:0", "cuda:12"])
def test_a_well_spelt_device_reaches_the_settings(device):
    emu = quick().fit(X, y).set_params(device=device)
    assert emu._fitted_settings().device == clone(emu).device == device


@pytest.mark.parametrize("device", ["gpu", "CUDA", "cuda:", "cuda:-1", "cuda:01", "cpu\n", 0, None])
def test_a_misspelt_device_is_refused(device):
    with pytest.raises(ValueError, match=r"device must be .* Use 'cuda'") as caught:
        quick(device=device).fit(X, y)
    assert f"not {device!r}." in str(caught.value)


def test_a_saved_model_has_no_device_and_a_pickle_keeps_the_argument(devices, tmp_path):
    emu = quick(device="cuda:1").fit(X, y)
    assert set(devices) == {"cuda:1"}
    emu.save(tmp_path / "m")
    record = ModelStore(tmp_path / "m").load(lambda _, record: record, None)
    assert "cuda" not in repr(record.attrs) and "device" not in record.attrs["arguments"]
    assert bigemu.load(tmp_path / "m").device == "cpu"
    assert pickle.loads(pickle.dumps(emu)).device == "cuda:1"


@pytest.mark.filterwarnings("error::bigemu.BigemuWarning")
def test_further_training_uses_the_device_that_is_set_now(devices, tmp_path):
    zarr.save_group(tmp_path / "runs.zarr", X=X[:30], y=y[:30])
    quick(device="cuda").fit(tmp_path / "runs.zarr").save(tmp_path / "m")
    emu = bigemu.load(tmp_path / "m").set_params(device="cuda:1")
    devices.clear()
    assert emu.update(refit="always", force=True).update_report_["status"] == "refitted"
    assert emu.set_params(device="cuda:2").partial_fit(X[30:], y[30:]).n_rows_ == 40
    assert devices == ["cuda:1", "cuda:2"]
    with pytest.raises(ValueError, match="not 'gpu'"):
        emu.set_params(device="gpu").update()


def test_a_checkpoint_belongs_to_the_same_job_on_any_device(devices, monkeypatch, tmp_path):
    zarr.save_group(tmp_path / "runs.zarr", X=X, y=y)
    jobs = []
    opener = CheckpointFolder.opener

    def recording(folder, arguments):
        jobs.append(dict(arguments))
        return opener(folder, arguments)

    monkeypatch.setattr(CheckpointFolder, "opener", recording)
    for device in ("cpu", "cuda"):
        quick(device=device).fit(tmp_path / "runs.zarr").update()
    assert len(jobs) == 4 and jobs[:2] == jobs[2:]
