"""What each release pickled or saved loads, predicts, updates, and can be stored again."""

import pickle
import pickletools
import shutil
from pathlib import Path

import fsspec
import joblib
import numpy as np
import pandas as pd
import pytest

import bigemu
from bigemu.store.versions import ModelStore
from tests.released.make import POINTS, answers, write_source
from tests.released.make_pickles import ARGUMENTS, CODE, LATER_KINDS, STORE

pytestmark = pytest.mark.filterwarnings("ignore::bigemu.BigemuWarning")
KINDS = [*ARGUMENTS, "field", "loaded", "updated"]


@pytest.fixture(params=["0.2.0", "0.3.0"])
def folder(tmp_path, request):
    archive = Path(__file__).with_name(f"release-{request.param}.tar.xz")
    shutil.unpack_archive(archive, tmp_path, filter="data")
    memory = fsspec.filesystem("memory")
    memory.put(str(tmp_path / "loaded.zarr"), STORE, recursive=True)
    yield tmp_path
    if memory.exists(STORE):
        memory.rm(STORE, recursive=True)


def assert_as_released(emu, folder, kind):
    np.testing.assert_allclose(answers(emu), np.load(folder / f"{kind}.npy"), 1e-6, 1e-7)


@pytest.mark.parametrize("form", ["joblib", "zarr"])
@pytest.mark.parametrize("kind", KINDS)
def test_it_predicts_the_same_and_learns_new_rows(folder, kind, form):
    path, code = folder / f"{kind}.{form}", CODE if kind == "own code" else {}
    emu = joblib.load(path) if form == "joblib" else bigemu.load(path, **code)
    assert_as_released(emu, folder, kind)
    assert emu.get_params().keys() == bigemu.Emulator().get_params().keys()
    assert emu.device == "cpu"
    emu.save(folder / "again.zarr")
    assert_as_released(bigemu.load(folder / "again.zarr", **code), folder, kind)
    emu = pickle.loads(pickle.dumps(emu))
    assert_as_released(emu, folder, kind)
    if kind != "field":  # whose runs came from memory
        rows = emu.n_rows_ + 30
        write_source(pd.read_csv(folder / "runs.csv")[:rows])
        report = emu.update(force=True, refit="never").update_report_
        assert (report["status"], report["n_new_rows"], emu.n_rows_) == ("updated", 30, rows)


@pytest.mark.parametrize("folder", ["0.3.0"], indirect=True)
@pytest.mark.parametrize("kind", LATER_KINDS)
def test_a_pickle_of_a_later_kind_predicts_the_same_and_learns_new_rows(folder, kind):
    emu = joblib.load(folder / f"{kind}.joblib")
    assert_as_released(emu, folder, kind)
    assert_as_released(pickle.loads(pickle.dumps(emu)), folder, kind)
    runs, before = pd.read_csv(folder / "runs.csv"), emu.n_rows_
    write_source(runs.assign(v=runs.u * runs.w)[:180], kind)
    assert emu.update(force=True, refit="never").n_rows_ > before


def test_plain_pickles_and_memory_maps_load(folder):
    assert_as_released(pickle.loads((folder / "logged.pickle").read_bytes()), folder, "logged")
    assert_as_released(joblib.load(folder / "patches.joblib", mmap_mode="r"), folder, "patches")
    assert joblib.load(folder / "updated.joblib").update_report_["n_new_rows"] == 30
    unfitted = pickle.loads((folder / "unfitted.pickle").read_bytes())
    assert unfitted.length_scale == ARGUMENTS["own code"]["length_scale"]
    assert unfitted.get_params().keys() == bigemu.Emulator().get_params().keys()


def test_a_pickle_names_no_class_but_the_estimator(folder):
    emu = bigemu.load(folder / "patches.zarr")
    emu.predict(POINTS, return_std=True)
    texts = {word for _, word, _ in pickletools.genops(pickle.dumps(emu)) if isinstance(word, str)}
    assert {text for text in texts if text.startswith("bigemu.")} == {"bigemu.emulator"}


def test_a_pickle_of_a_loaded_model_outlives_its_store(folder):
    emu = bigemu.load(folder / "logged.zarr")
    whole = pickle.dumps(emu)
    shutil.rmtree(folder / "logged.zarr")
    pickle.loads(whole).save(folder / "again.zarr")
    too_late = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(emu))))
    assert_as_released(too_late, folder, "logged")
    with pytest.raises(bigemu.BigemuError, match="can only predict"):
        too_late.save(folder / "again.zarr")


@pytest.mark.parametrize("folder", ["0.2.0"], indirect=True)
def test_an_old_pickle_of_a_loaded_model_predicts_without_its_store(folder):
    fsspec.filesystem("memory").rm(STORE, recursive=True)
    assert_as_released(joblib.load(folder / "loaded.joblib"), folder, "loaded")


@pytest.mark.parametrize("kind", ["patches", "field", "given centres", "updated"])
def test_no_stored_key_has_changed(folder, kind):
    path = folder / f"{kind}.zarr"
    bigemu.load(path).save(path)
    old, new = (ModelStore(path).load(lambda _, record: record, version) for version in (1, 2))
    assert (set(new.arrays), new.attrs["values"]) == (set(old.arrays), old.attrs["values"])
    assert new.attrs["schema"] == old.attrs["schema"]
