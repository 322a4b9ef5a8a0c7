"""An update learns each new row once, and reads little else."""

import os
import pickle
import shutil
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import zarr

import bigemu
from bigemu.data.readers import tiling
from bigemu.training.ledger import stamps
from tests.updates.stores import (
    FIXED,
    POINTS,
    append,
    assert_has_learnt,
    given_centers,
    joined,
    put,
    runs,
    truth,
    write,
)

pytestmark = pytest.mark.filterwarnings("ignore::bigemu.BigemuWarning")


def test_appended_rows_give_the_fit_of_all_rows(emulator, store, first):
    batches = [runs(n, n) for n in (1, 333, 2)]
    for batch in batches:
        append(store, *batch)
        assert emulator.update().update_report_["n_new_rows"] == len(batch[0])
    assert emulator.update_report_["new"] == [f"{store}:2434-2436"]
    assert_has_learnt(emulator, first, *batches)
    whole = given_centers().fit(store)
    spread = [e.predict(POINTS, return_std=True)[1].mean() for e in (emulator, whole)]
    assert spread[0] == pytest.approx(spread[1], rel=0.1)
    assert emulator.update().update_report_["status"] == "unchanged"


def test_a_new_row_that_is_held_out_is_learnt_too(emulator, store, first):
    X, y = runs(400, 1)
    row = given_centers().fit(X, y)._fit.update_state().held.kept.X[0]
    one = (X[:, 0] == row[0]).nonzero()[0]
    append(store, X[one], y[one])
    assert_has_learnt(emulator.update(), first, (X[one], y[one]))


def test_only_new_chunks_and_the_old_last_one_are_read(tmp_path, chunks_read):
    store = write(tmp_path / "runs.zarr", *runs(20_100, 0))
    emulator = given_centers().fit(store)
    chunks_read.clear()
    emulator.update()
    assert not chunks_read
    append(store, *runs(450, 1))
    chunks_read.clear()
    assert emulator.update().n_rows_ == 20_550
    assert chunks_read == {("runs.zarr", 100): 3, ("runs.zarr", 101): 2, ("runs.zarr", 102): 2}


def test_new_stores_under_a_glob(tmp_path, first, chunks_read):
    write(tmp_path / "job_5.zarr", *first)
    emulator = given_centers().fit(tmp_path / "job_*.zarr")
    before, after = runs(300, 1), runs(50, 2)
    write(tmp_path / "job_1.zarr", *before)
    write(tmp_path / "job_9.zarr", *after)
    zarr.open_group(tmp_path / "job_7.zarr", mode="w")  # its job has only just begun
    chunks_read.clear()
    with pytest.warns(bigemu.BigemuWarning, match="may still be being written"):
        emulator.update()
    assert {name for name, _ in chunks_read} == {"job_1.zarr", "job_9.zarr"}
    assert_has_learnt(emulator, first, before, after)


def test_a_further_source_is_remembered_and_counted_once(emulator, tmp_path, first):
    second, third = runs(300, 1), runs(100, 2)
    other = write(tmp_path / "other.zarr", *second)
    emulator.update(other)
    assert emulator.update(other).update_report_["status"] == "unchanged"
    append(other, *third)
    assert_has_learnt(emulator.update(), first, second, third)


@pytest.mark.parametrize("fill", [0.0, np.nan])
def test_holes_that_have_been_filled(tmp_path, first, fill, chunks_read):
    store = write(tmp_path / "runs.zarr", *first, length=4000, fill=fill)
    far, middle, next_to = runs(400, 1), runs(200, 2), runs(60, 3)
    put(store, 3600, *far)
    emulator = given_centers().fit(store)
    put(store, 3000, *middle)
    chunks_read.clear()
    assert emulator.update().update_report_["status"] == "updated"
    assert {number for _, number in chunks_read} <= {14, 15, 16}
    put(store, 2100, *next_to)  # inside a chunk that was half written
    assert emulator.update().update_report_["status"] == "updated"
    assert_has_learnt(emulator, first, far, middle, next_to)
    assert emulator.n_dropped_ == (40 if np.isnan(fill) else 0)


def test_failed_runs_that_are_run_again_are_new_rows(tmp_path, first):
    X, y = first
    store = write(
        tmp_path / "runs.zarr", X, np.where(np.isin(np.arange(2100), [7, 900]), np.nan, y)
    )
    emulator = given_centers().fit(store)
    put(store, 900, y=y[900:901])
    assert emulator.update().update_report_["status"] == "updated"
    assert emulator.n_dropped_ == 1
    assert_has_learnt(emulator, (np.delete(X, 7, axis=0), np.delete(y, 7)))


def test_inputs_that_are_ahead_of_their_outputs_wait(emulator, store, first):
    X, y = runs(90, 1)
    group = zarr.open_group(store, mode="r+")
    group["X"].append(X)
    assert emulator.update().update_report_["status"] == "unchanged"
    group["y"].resize((2190,))
    assert emulator.update().update_report_["status"] == "unchanged"
    group["y"][2100:] = y
    assert_has_learnt(emulator.update(), first, (X, y))


def test_new_times_on_old_rows_change_nothing(emulator, store):
    for path in store.rglob("*"):
        os.utime(path, (1, 1))
    assert emulator.update().update_report_["status"] == "unchanged"


@pytest.mark.parametrize("how", ["move", "copy", "rechunk", "link"])
def test_data_in_a_new_place_is_not_counted_again(emulator, store, first, tmp_path, how):
    place, second, third = tmp_path / "elsewhere.zarr", runs(150, 1), runs(70, 2)
    if how == "rechunk":
        write(place, *first, chunk=77)
    else:
        {"move": shutil.move, "copy": shutil.copytree, "link": os.symlink}[how](store, place)
    append(place, *second)
    report = emulator.update(place).update_report_
    assert (report["status"], report["n_new_rows"]) == ("updated", 150)
    append(place, *third)
    assert_has_learnt(emulator.update(), first, second, third)


def test_a_source_that_has_gone_asks_for_its_new_place(emulator, store, tmp_path):
    place = shutil.move(store, tmp_path / "elsewhere.zarr")
    with pytest.raises(FileNotFoundError, match="give its new path"):
        emulator.update()
    assert emulator.update(place).update_report_["status"] == "recorded"
    assert emulator._fit.summary()["sources"] == [str(place)]
    assert emulator.update().update_report_["status"] == "unchanged"


def test_a_copied_folder_replaces_the_old_one(tmp_path):
    batches = [runs(n, n) for n in (700, 701, 90)]
    for index in (0, 1):
        write(tmp_path / "old" / f"{index}.zarr", *batches[index])
    emulator = given_centers().fit(tmp_path / "old")
    write(tmp_path / "old" / "2.zarr", *batches[2])
    shutil.copytree(tmp_path / "old", tmp_path / "new")
    assert_has_learnt(emulator.update(tmp_path / "new" / "*.zarr"), *batches)


def test_a_backup_under_the_glob_counts_only_once_its_original_has_gone(tmp_path, store, first):
    emulator, second = given_centers().fit(tmp_path / "*.zarr"), runs(100, 1)
    shutil.copytree(store, tmp_path / "backup.zarr")
    append(store, *second)
    assert_has_learnt(emulator.update(), first, second)
    assert_has_learnt(emulator.update(refit="always"), first, second)
    shutil.rmtree(store)
    assert_has_learnt(emulator.update(), first)


def test_the_same_rows_in_another_order(emulator, first, tmp_path):
    order = np.random.default_rng(0).permutation(2100)
    shuffled = tuple(values[order] for values in first)
    part = write(tmp_path / "part.zarr", *(values[:900] for values in shuffled))
    with pytest.raises(bigemu.UpdateRejectedError, match="would count twice"):
        emulator.update(part)
    place = write(tmp_path / "shuffled.zarr", *shuffled)
    assert emulator.update(place).update_report_["status"] == "recorded"
    second = runs(200, 1)
    mixed = write(tmp_path / "mixed.zarr", *joined(second, first))
    report = emulator.update(mixed).update_report_
    assert (report["status"], report["n_new_rows"]) == ("refitted", 200)
    assert_has_learnt(emulator, first, second)
    assert emulator._fit.summary()["sources"] == [str(mixed)]


def test_a_growing_table_is_read_with_the_names_it_was_opened_with(tmp_path):
    def table(X, y):
        weights, labels = 1 + X[:, 0], (X[:, 1] * 300).astype(int)
        return pd.DataFrame({"w": weights, "b": X[:, 1], "a": X[:, 0], "out": y, "run": labels})

    def opened():
        return bigemu.open_data(tmp_path / "*.csv", ["a", "b"], "out", weights="w", groups="run")

    table(*runs(1500, 0)).to_csv(tmp_path / "1.csv", index=False)
    emulator = given_centers().fit(opened())
    table(*runs(200, 1)).to_csv(tmp_path / "1.csv", index=False, header=False, mode="a")
    table(*runs(100, 2)).to_csv(tmp_path / "2.csv", index=False)
    report = emulator.update(tmp_path / "2.csv").update_report_
    assert (report["status"], report["n_new_rows"]) == ("updated", 300)
    expected = given_centers().fit(opened()).predict(POINTS)
    np.testing.assert_allclose(emulator.predict(POINTS), expected, rtol=0, atol=1e-8)


def test_a_design_and_its_results_in_two_files(tmp_path):
    X, y = runs(1200, 0)

    def save(n):
        pd.DataFrame(X[:n], columns=["a", "b"]).to_csv(tmp_path / "design.csv", index=False)
        pd.DataFrame({"out": y[:n]}).to_csv(tmp_path / "results.csv", index=False)

    save(1000)
    emulator = given_centers().fit(tmp_path / "design.csv", tmp_path / "results.csv")
    save(1200)
    assert emulator.update().update_report_["status"] == "updated"
    assert emulator.n_rows_ == 1200


def test_a_grid_that_grows_inside_its_last_tiles(tmp_path, monkeypatch):
    xr = pytest.importorskip("xarray")
    monkeypatch.setattr(tiling, "TILE_CELLS", 64)
    monkeypatch.setattr(bigemu.data.dataset, "MAX_BLOCK_ROWS", 64)
    t, x = np.random.default_rng(0).permutation(np.linspace(0.01, 1, 27)), np.linspace(0.01, 1, 40)
    X = np.stack(np.meshgrid(t, x, indexing="ij"), axis=-1).reshape(-1, 2)
    grid = xr.Dataset({"u": (("t", "x"), truth(X).reshape(27, 40))}, {"t": t, "x": x})
    store = tmp_path / "grid.zarr"
    grid.isel(t=slice(22)).to_zarr(store, encoding={"u": {"chunks": (4, 16)}}, consolidated=False)
    emulator = given_centers().fit(bigemu.open_data(store, ["t", "x"], "u"))
    for times in (slice(22, 23), slice(23, 27)):
        grid.isel(t=times).to_zarr(store, append_dim="t", consolidated=False)
        report = emulator.update().update_report_
        assert (report["status"], report["refit_reasons"]) == ("updated", [])
    assert emulator.n_rows_ == 27 * 40


def test_rows_from_memory_are_known_by_their_content(first, tmp_path):
    emulator, second, third = given_centers().fit(*first), runs(100, 1), runs(50, 2)
    with pytest.raises(ValueError, match="no source"):
        emulator.update()
    X, y = joined(first, second)
    assert emulator.update({"X": X, "y": y}).update_report_["n_new_rows"] == 100
    assert emulator.update({"X": X, "y": y}).update_report_["status"] == "unchanged"
    emulator.update(write(tmp_path / "all.zarr", *joined(first, second, third)))
    assert_has_learnt(emulator.update(refit="always"), first, second, third)


def test_partial_fit_remembers_a_store_and_refuses_it_twice(emulator, first, tmp_path):
    second, third = runs(100, 1), runs(50, 2)
    other = write(tmp_path / "other.zarr", *second)
    emulator.partial_fit(other)
    with pytest.raises(ValueError, match="Use update"):
        emulator.partial_fit(other)
    append(other, *third)
    assert_has_learnt(pickle.loads(pickle.dumps(emulator)).update(), first, second, third)


def test_an_exact_gp_is_fitted_afresh(tmp_path):
    store = write(tmp_path / "runs.zarr", *runs(120, 0))
    emulator = bigemu.Emulator(**FIXED).fit(store)
    append(store, *runs(40, 1, 0.8, 1.4))
    report = emulator.update().update_report_
    assert report["status"] == "updated"
    assert [report["gate"][side]["n_rows"] for side in ("old", "new")] == [120, 40]
    assert report["gate"]["new"]["candidate"] < report["gate"]["new"]["current"] / 3
    expected = bigemu.Emulator(**FIXED).fit(store).predict(POINTS)
    np.testing.assert_allclose(emulator.predict(POINTS), expected, rtol=0, atol=1e-7)


@pytest.mark.slow
def test_patches_stay_within_a_tenth_of_a_refit(tmp_path):
    def rough(n, seed):
        X = np.random.default_rng(seed).random((n, 2))
        return X, np.sin(25 * X[:, 0] * X[:, 1]) + np.cos(14 * X[:, 0])

    def noisy(n, seed):
        X, y = rough(n, seed)
        return X, y + 0.02 * np.random.default_rng(seed + 50).standard_normal(n)

    arguments = {"kernel": "gaussian", "refine": True, "max_model_size": "2MB"}
    store = write(tmp_path / "runs.zarr", *noisy(8000, 0))
    emulator = bigemu.Emulator(16, **arguments).fit(store)
    append(store, *noisy(800, 1))
    assert emulator.update().update_report_["status"] == "updated"
    assert emulator._fit.summary()["n_patches"] > 1
    X, y = rough(20_000, 2)
    refit = bigemu.Emulator(16, **arguments).fit(store)
    errors = [np.sqrt(np.mean((e.predict(X) - y) ** 2)) for e in (emulator, refit)]
    assert errors[0] <= 1.1 * errors[1]


@pytest.mark.long
def test_the_ledger_stays_small_however_many_blocks_there_are(tmp_path, monkeypatch):
    monkeypatch.setattr("bigemu.training.ledger.stamps.MOST_STAMPS", 4)
    monkeypatch.setattr("bigemu.training.recorder._ALL_STRETCHES", 4)
    monkeypatch.setattr(bigemu.data.dataset, "MAX_BLOCK_ROWS", 50)
    (X, y), second, third = runs(5020, 0), runs(700, 1), runs(100, 2)
    failed = np.arange(5020) % 50 == 7
    store = write(tmp_path / "runs.zarr", X, np.where(failed, np.nan, y), chunk=50, length=6000)
    emulator = given_centers().fit(store)
    (entry,) = emulator._fit.ledger.entries
    assert max(len(entry.segments), len(entry.stamps)) <= 6
    put(store, 5020, *second)
    assert emulator.update().update_report_["status"] == "updated"
    assert_has_learnt(emulator, (X[~failed], y[~failed]), second)
    put(store, 5620, *third)
    assert emulator.update().update_report_["status"] == "refitted"
    assert_has_learnt(emulator, (X[~failed], y[~failed]), [v[:600] for v in second], third)


def test_long_ranges_are_read_in_blocks_on_the_stores_chunks(store, monkeypatch):
    monkeypatch.setattr(bigemu.data.dataset, "MAX_BLOCK_ROWS", 200)
    data = stamps.only(bigemu.open_data(store), {0: [(10, 20), (150, 750), (750, 1400)]})
    edges = [150, 200, 400, 600, 750, 800, 1000, 1200, 1400]
    assert [span[1:] for span in data.spans()] == [(10, 20), *pairwise(edges)]
