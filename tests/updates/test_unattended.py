"""Mishaps that a nightly update must neither publish nor pass over in silence."""

import shutil

import numpy as np
import pandas as pd
import pytest

import bigemu
from bigemu import UpdateRejectedError
from bigemu.errors import InputError
from bigemu.updates import cycle
from tests.updates.stores import (
    append,
    assert_has_learnt,
    given_centers,
    joined,
    placed_centers,
    put,
    runs,
    write,
)


def table(n, seed):
    X, y = runs(n, seed)
    return pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "y": y})


def test_a_wild_output_outside_the_scored_sample_is_named(emulator, store, monkeypatch):
    monkeypatch.setattr("bigemu.updates.drift._SCORED_ROWS", 25)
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


def shuffled(*batches):
    X, y = joined(*batches)
    order = np.random.default_rng(0).permutation(len(X))
    return X[order], y[order]


def test_rows_in_a_new_layout_do_not_displace_a_small_source(emulator, first, tmp_path):
    few, more = runs(3, 5), runs(100, 2)
    small = write(tmp_path / "small.zarr", *few)
    emulator.update(small)
    assert not np.isin(few[0], emulator._fit.update_state().held.kept.X).any()
    place = write(tmp_path / "shuffled.zarr", *shuffled(first, more))
    with pytest.raises(UpdateRejectedError, match=f"lacks rows of {small}"):
        emulator.update(place)
    assert_has_learnt(emulator.update([place, small]), first, few, more)


def test_excluded_rows_do_not_come_back_in_a_new_layout(emulator, store, first, tmp_path):
    unwanted = runs(100, 1)
    append(store, *unwanted)
    emulator.update(exclude=f"{store}:2100-2200")
    place = write(tmp_path / "shuffled.zarr", *joined(unwanted, shuffled(first)))
    with pytest.raises(UpdateRejectedError, match="100 that were excluded cannot be found"):
        emulator.update(place)
    assert_has_learnt(emulator.update(place, exclude=f"{place}:0-100"), first)


def test_a_refit_resumes_from_its_checkpoint(
    emulator, store, first, tmp_path, monkeypatch, chunks_read
):
    def fail(*_):
        raise OSError("the node went down")

    folder = tmp_path / "progress"
    with monkeypatch.context() as patch:
        patch.setattr(cycle, "compare", fail)
        with pytest.raises(OSError, match="went down"):
            emulator.update(refit="always", checkpoint=folder)
    chunks_read.clear()
    emulator.update(refit="always", checkpoint=folder)
    assert (emulator.update_report_["status"], chunks_read) == ("refitted", {})
    assert not folder.exists()
    assert_has_learnt(emulator.update(), first)


@pytest.mark.parametrize("more", [0, 150])
def test_stores_that_are_merged_into_one_do_not_count_twice(tmp_path, first, more):
    second, third = runs(900, 1), runs(more, 2)
    write(tmp_path / "jobs" / "1.zarr", *first)
    write(tmp_path / "jobs" / "2.zarr", *second)
    emulator = given_centers().fit(tmp_path / "jobs")
    merged = write(tmp_path / "all.zarr", *joined(first, second, third))
    assert emulator.update(merged).update_report_["status"] == ("refitted" if more else "recorded")
    assert_has_learnt(emulator.update(), first, second, third)


def test_an_excluded_store_stays_out_when_the_others_are_compacted(tmp_path, first):
    folder, more = tmp_path / "jobs", runs(200, 2)
    store = write(folder / "1.zarr", *first)
    emulator = given_centers().fit(folder)
    emulator.update(exclude=write(folder / "unwanted.zarr", *runs(100, 1)))
    shutil.rmtree(store)
    write(folder / "compact.zarr", *shuffled(first, more))
    assert_has_learnt(emulator.update(), first, more)
    assert emulator.update_report_["gate"]["new"]["n_rows"] > 10
    assert_has_learnt(emulator.update(refit="always"), first, more)


def test_a_few_biased_rows_are_not_hidden_among_old_ones(emulator, first, tmp_path):
    X, y = runs(60, 1)
    with pytest.raises(UpdateRejectedError, match="contradict the old ones"):
        emulator.update(write(tmp_path / "shuffled.zarr", *shuffled(first, (X, y + 0.15))))


def test_only_the_rows_that_log_cannot_take_are_named(store):
    emulator, (X, y) = given_centers(log=["y"]).fit(store), runs(400, 1)
    y[123] = 0
    append(store, X, y)
    with pytest.raises(UpdateRejectedError, match="needs positive values") as caught:
        emulator.update()
    assert emulator.update(exclude=caught.value.report["suspect"]).n_rows_ == 2499


def test_a_damaged_new_chunk_is_named_and_no_exclusion_is_advised(emulator, store):
    append(store, *runs(400, 1))
    (store / "X" / "c" / "11" / "0").write_bytes(b"damaged")
    with pytest.raises(UpdateRejectedError, match=r"c/11/0 .* is damaged") as caught:
        emulator.update()
    assert "--exclude" not in str(caught.value)


def test_a_worse_refit_does_not_blame_a_sound_batch(tmp_path):
    folder = tmp_path / "jobs"
    write(folder / "1.zarr", *runs(160, 0, noise=0))
    gone = write(folder / "2.zarr", *runs(3000, 1, noise=0))
    emulator = placed_centers(140, length_scale=0.06).fit(folder)
    shutil.rmtree(gone)
    write(folder / "3.zarr", *runs(10, 2, noise=0))
    with pytest.raises(UpdateRejectedError, match="add --refit never") as caught:
        emulator.update()
    assert caught.value.report["suspect"] == []
    with pytest.warns(bigemu.BigemuWarning, match="No refit is made"):
        assert emulator.update(refit="never").n_rows_ == 3170


def test_a_timer_that_names_the_folder_still_refuses_repeated_rows(tmp_path, first):
    folder = tmp_path / "jobs"
    write(folder / "1.zarr", *first)
    emulator = given_centers().fit(folder)
    again = write(folder / "2.zarr", *(values[:400] for values in shuffled(first)))
    with pytest.raises(UpdateRejectedError, match="would count twice"):
        emulator.update(folder)
    assert_has_learnt(emulator.update(folder, exclude=again), first)


@pytest.mark.parametrize("named", [False, True])
def test_stores_that_are_merged_in_their_folder_beside_a_backup(tmp_path, first, named):
    folder, few, second = tmp_path / "jobs", runs(100, 1), runs(900, 2)
    stores = [write(folder / f"{i}.zarr", *rows) for i, rows in enumerate((few, first, second))]
    emulator = given_centers().fit(folder)
    shutil.copytree(stores[0], folder / "backup.zarr")
    emulator.update()
    write(folder / "merged.zarr", *shuffled(first, second))
    for store in stores[1:]:
        shutil.rmtree(store)
    assert_has_learnt(emulator.update(folder if named else None), few, first, second)


def test_a_folder_that_is_named_again_is_not_forgotten(tmp_path, first):
    folder = tmp_path / "jobs"
    store = write(folder / "1.zarr", *first)
    emulator = given_centers().fit(folder)
    shutil.rmtree(store)
    store = write(folder / "2.zarr", *shuffled(first))
    assert emulator.update(folder).update_report_["status"] == "recorded"
    shutil.move(store, folder / "3.zarr")
    assert emulator.update(folder).update_report_["status"] == "recorded"
    assert emulator._fit.summary()["sources"] == [str(folder)]


def test_an_exclusion_in_the_old_layout_is_not_passed_over(emulator, store, first, tmp_path):
    append(store, *(unwanted := runs(100, 1)))
    place = write(tmp_path / "shuffled.zarr", *shuffled(first, unwanted))
    with pytest.raises(UpdateRejectedError):
        emulator.update(place, exclude=f"{store}:2100-2200")
