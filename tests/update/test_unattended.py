"""Mishaps that a nightly update must neither publish nor pass over in silence."""

import shutil

import pandas as pd
import pytest

import bigemu
from bigemu import UpdateRejectedError
from bigemu.engine.updating import cycle
from bigemu.errors import InputError
from tests.update.stores import append, given_centers, placed_centers, put, runs, write


def table(n, seed):
    X, y = runs(n, seed)
    return pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "y": y})


def test_a_wild_output_outside_the_scored_sample_is_named(emulator, store, monkeypatch):
    monkeypatch.setattr("bigemu.engine.updating.drift._SCORED_ROWS", 25)
    X, y = runs(1000, 1)
    y[500] = -9999
    append(store, X, y)
    with pytest.raises(UpdateRejectedError, match="runs from -9999"):
        emulator.update()
    assert emulator.update_report_["suspect"] == [f"{store}:2600-2601"]


def test_a_batch_that_is_appended_again_is_reported(emulator, store, first):
    append(store, *(values[:600] for values in first))
    with pytest.warns(bigemu.BigemuWarning, match="100% .* repeat earlier rows"):
        emulator.update()


def test_an_old_snapshot_does_not_displace_the_live_store(emulator, store, tmp_path):
    snapshot = shutil.copytree(store, tmp_path / "snapshot.zarr")
    append(store, *runs(300, 1))
    with pytest.raises(ValueError, match="older copy"):
        emulator.update().update(snapshot)


def test_a_store_rewritten_in_other_units_is_turned_down_and_named(emulator, store, first):
    put(store, 0, y=1000 * first[1])
    with pytest.raises(UpdateRejectedError, match="outputs on another scale"):
        emulator.update()
    assert emulator.update_report_["suspect"] == [str(store)]


def test_rows_that_log_cannot_take_are_named_with_earlier_exclusions(store):
    emulator, (X, y) = given_centers(log=["y"]).fit(store), runs(100, 1)
    append(store, X, y - 273)
    flags = f"--exclude {store}:2100-2150 --exclude {store}:2150-2200"
    with pytest.raises(UpdateRejectedError, match=f"needs positive values.*{flags}"):
        emulator.update(exclude=f"{store}:2100-2150")
    assert emulator.update(exclude=f"{store}:2100-2200").n_rows_ == 2100


def test_text_files_are_not_taken_for_removed_when_a_binary_one_joins_them(tmp_path):
    table(800, 0).to_csv(tmp_path / "1.csv", index=False)
    emulator = given_centers().fit(bigemu.open_data(tmp_path, ["a", "b"], "y"))
    table(300, 1).to_parquet(tmp_path / "2.parquet")
    with pytest.raises(bigemu.BigemuError, match=r"1\.csv holds absorbed rows.*left out"):
        emulator.update()
    assert emulator.update(tmp_path / "1.csv").n_rows_ == 1100


def test_an_emptied_folder_can_be_pointed_elsewhere(tmp_path):
    store = write(tmp_path / "old" / "1.zarr", *runs(800, 0))
    emulator = given_centers().fit(tmp_path / "old")
    place = shutil.move(store, tmp_path / "1.zarr")
    assert emulator.update(place).update_report_["status"] == "recorded"


def test_a_refit_that_is_optional_and_too_large_gives_way(store, monkeypatch):
    def refuse(*_):
        raise InputError("This fit needs more memory.")

    emulator = placed_centers().fit(store)
    append(store, *runs(400, 1, low=1.0, high=1.3))
    monkeypatch.setattr(cycle, "check_memory", refuse)
    with pytest.warns(bigemu.BigemuWarning, match="no refit is made.*more memory"):
        assert emulator.update(force=True).update_report_["status"] == "updated"
