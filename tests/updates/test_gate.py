"""What leads to a refit, and what is turned down."""

import copy
import shutil
from dataclasses import replace

import numpy as np
import pytest
import zarr

import bigemu
from bigemu import UpdateRejectedError
from bigemu.maths.rows.grouping import Grouping
from bigemu.store import codec
from bigemu.training import stages
from bigemu.updates.refits import for_growth
from tests.updates.stores import (
    FIXED,
    POINTS,
    append,
    assert_has_learnt,
    given_centers,
    placed_centers,
    put,
    runs,
    truth,
    write,
)

pytestmark = pytest.mark.filterwarnings("ignore::bigemu.BigemuWarning")

WRONG_UNITS = {
    "outputs x1000": lambda X, y: (X, y * 1000),
    "outputs /1000": lambda X, y: (X, y / 1000),
    "outputs in kelvin": lambda X, y: (X, y + 273.15),
    "outputs in yards": lambda X, y: (X, y * 1.094),
    "inputs x1000": lambda X, y: (X * 1000, y),
    "inputs /1000": lambda X, y: (X / 1000, y),
    "an input in feet": lambda X, y: (X * [3.28, 1], y),
    "an input in kelvin": lambda X, y: (X + np.array([0, 273.15]), y),
}


def refusal(emulator, *data, **options):
    before = emulator._fit
    with pytest.raises(UpdateRejectedError) as caught:
        emulator.update(*data, **options)
    assert emulator._fit is before
    return str(caught.value), caught.value.report


@pytest.mark.parametrize("kind", ["streamed", "exact"])
def test_wrong_units_are_turned_down_without_a_refit(tmp_path, monkeypatch, kind):
    emulator = placed_centers() if kind == "streamed" else bigemu.Emulator(**FIXED)
    emulator.fit(write(tmp_path / "runs.zarr", *runs(2100 if kind == "streamed" else 100, 0)))
    monkeypatch.setattr(stages, "fit", lambda *_: pytest.fail("a refit was begun"))
    for name, spoil in WRONG_UNITS.items():
        batch = write(tmp_path / "batch.zarr", *spoil(*runs(150, 1)))
        message, report = refusal(emulator, batch, refit="always")
        assert "units" in message, name
        assert report["suspect"] == [str(batch)], name


def test_units_that_leave_the_old_range_altogether(tmp_path):
    X, y = runs(1500, 0)
    emulator = placed_centers(length_scale=[350, 0.35])
    emulator.fit(write(tmp_path / "runs.zarr", X * [1000, 1] + [1000, 0], y))
    X, y = runs(100, 1)
    for factor in (0.001, 0.3048, 2.2):
        batch = write(tmp_path / "batch.zarr", (X * [1000, 1] + [1000, 0]) * [factor, 1], y)
        assert "different scale" in refusal(emulator, batch)[0], factor


def test_a_rough_model_still_notices_outputs_that_have_shrunk(tmp_path):
    X, y = runs(2100, 0, noise=0.6)
    emulator = given_centers().fit(write(tmp_path / "runs.zarr", X, y - 3))
    X, y = runs(200, 1, noise=0.6)
    assert "varies less" in refusal(emulator, write(tmp_path / "bad.zarr", X, (y - 3) / 1000))[0]
    assert emulator.update(write(tmp_path / "good.zarr", X, y - 3)).n_rows_ == 2300


def test_a_field_in_the_wrong_units(tmp_path):
    def field(n, seed):
        X, _ = runs(n, seed)
        return X, np.sin(2 * X[:, :1] + np.linspace(0, 3, 80)) * (1 + X[:, 1:])

    store = write(tmp_path / "runs.zarr", *field(900, 0))
    emulator, (X, Y) = given_centers().fit(store), field(100, 1)
    assert "the field" in refusal(emulator, write(tmp_path / "bad.zarr", X, 100 * Y))[0]
    append(store, X, Y)
    assert emulator.update().update_report_["status"] == "updated"
    gate = emulator.update(refit="always").update_report_["gate"]
    assert gate["old"]["candidate"] == pytest.approx(gate["old"]["current"], rel=0.01)


def test_a_bad_batch_among_good_ones_is_named_excluded_and_later_mended(emulator, store, first):
    before, (X, y), after = runs(300, 1), runs(250, 2), runs(300, 3)
    for batch in (before, (X, 1000 * y), after):
        append(store, *batch)
    message, report = refusal(emulator)
    assert report["suspect"] == [f"{store}:2400-2650"]
    assert f"--exclude {store}:2400-2650" in message
    assert "--force" in message
    assert_has_learnt(emulator.update(exclude=report["suspect"]), first, before, after)
    assert emulator.update(exclude=report["suspect"]).update_report_["status"] == "unchanged"
    assert_has_learnt(emulator.update(refit="always"), first, before, after)
    put(store, 2400, y=y)
    assert emulator.update().update_report_["status"] == "updated"
    assert_has_learnt(emulator, first, before, (X, y), after)


def test_one_wild_row_is_named(emulator, store):
    X, y = runs(1000, 1)
    y[500] = -9999
    append(store, X, y)
    assert refusal(emulator)[1]["suspect"] == [f"{store}:2600-2601"]


def test_a_slight_bias_passes_for_drift_but_not_the_gate(emulator, store, first):
    X, y = runs(1500, 1)
    append(store, X, y + 0.04)
    message, report = refusal(emulator)
    assert "worse on" in message
    assert report["gate"]["old"]["candidate"] > 1.5 * report["gate"]["old"]["current"]
    assert report["drift"]["error"] > 3 * report["drift"]["expected_error"]
    assert report["drift"]["coverage_95"] < 0.2
    assert report["suspect"] == [f"{store}:2100-3600"]
    assert "worse on" in refusal(emulator, refit="always")[0]
    assert emulator.update(force=True).n_rows_ == 3600
    with pytest.raises(ValueError, match="Only a refit"):
        emulator.update(exclude=report["suspect"], refit="never")
    assert_has_learnt(emulator.update(exclude=report["suspect"]), first)


def test_sound_batches_of_any_size_pass(tmp_path):
    store = write(tmp_path / "runs.zarr", *runs(600, 0, noise=0))
    emulator = placed_centers().fit(store)
    for seed, n in enumerate([1, 3, 12, 30, 100, 400], 1):
        append(store, *runs(n, seed, noise=0))
        assert emulator.update().update_report_["status"] == "updated"


def test_intervals_are_recalibrated(emulator, store):
    append(store, *runs(6000, 1, noise=0.02))
    X, y = runs(4000, 2, noise=0.018)

    def coverage():
        lower, upper = emulator.predict_interval(X)
        return np.mean((lower <= y) & (y <= upper))

    assert coverage() < 0.8
    emulator.update()
    assert coverage() == pytest.approx(0.95, abs=0.025)


def test_rewritten_rows_lead_to_a_refit(emulator, store, first):
    other, second = runs(10, 1), runs(100, 2)
    put(store, 1000, *other)
    append(store, *second)
    with pytest.warns(bigemu.BigemuWarning, match="rewritten.*No refit"):
        emulator.update(refit="never")
    assert_has_learnt(emulator, first, second)
    report = emulator.update().update_report_
    assert report["status"] == "refitted"
    assert f"rewritten or removed, within {store}:1000-1200" in report["refit_reasons"][0]
    kept = tuple(np.delete(values, slice(1000, 1010), axis=0) for values in first)
    assert_has_learnt(emulator, kept, other, second)
    assert emulator.update().update_report_["status"] == "unchanged"


@pytest.mark.parametrize("how", ["truncated", "chunk deleted", "store deleted", "path deleted"])
def test_removed_rows_lead_to_a_refit(tmp_path, store, first, how):
    other = write(tmp_path / "other.zarr", *(second := runs(400, 1)))
    source = [store, other] if how == "path deleted" else tmp_path / "*.zarr"
    emulator, left = (
        given_centers().fit(source),
        0 if how.endswith(("e deleted", "h deleted")) else 200,
    )
    for name in ("X", "y") if left else ():
        array = zarr.open_array(other / name, mode="r+")
        if how == "truncated":
            array.resize((200, *array.shape[1:]))
        else:
            array[200:] = 0
    if not left:
        shutil.rmtree(other)
    assert "removed" in emulator.update().update_report_["refit_reasons"][0]
    assert_has_learnt(emulator, first, tuple(values[:left] for values in second))


def test_a_store_that_cannot_be_read_is_not_taken_for_removed(tmp_path, store):
    other = write(tmp_path / "other.zarr", *runs(400, 1))
    emulator = given_centers().fit(tmp_path / "*.zarr")
    (other / "y" / "zarr.json").write_text("{")
    with pytest.raises(RuntimeError, match="holds absorbed rows, and cannot be read now"):
        emulator.update()


def test_a_store_rewritten_with_nonsense_is_turned_down(emulator, store, first):
    put(store, 0, y=first[1][::-1])
    assert "worse" in refusal(emulator)[0]


def test_rows_outside_the_region_lead_to_a_refit(store):
    emulator = placed_centers(60).fit(store)
    append(store, *runs(900, 1, 1, 1.8))
    report = emulator.update().update_report_
    assert report["status"] == "refitted"
    assert "outside the region" in report["refit_reasons"][0]
    X, _ = runs(500, 2, 0.05, 1.75)
    assert np.abs(emulator.predict(X) - truth(X)).mean() < 0.005


def test_creeping_out_of_the_region_is_noticed(store):
    emulator, statuses = placed_centers().fit(store), []
    for night in range(1, 4):
        append(store, *runs(400, night, 0, 1 + 0.03 * night))
        emulator._fitted = codec.decode_all(
            codec.encode(emulator.update()._fit, emulator._arguments)
        )
        statuses.append(emulator.update_report_["status"])
    assert statuses[0] == "updated"
    assert "refitted" in statuses


def test_growth_leads_to_a_refit_with_more_centres(tmp_path):
    arguments = FIXED | {"kernel": "matern32", "max_model_size": "1MB"}
    store = write(tmp_path / "runs.zarr", *runs(340, 0, noise=0))
    emulator = bigemu.Emulator(**arguments).fit(store)
    before = len(emulator.centers_)
    for n, status in ((200, "updated"), (300, "refitted")):
        append(store, *runs(n, n, noise=0))
        assert emulator.update().update_report_["status"] == status
    assert "grown from 340 to 840" in emulator.update_report_["refit_reasons"][0]
    assert len(emulator.centers_) > 1.5 * before


@pytest.mark.parametrize(
    ("noise", "refine", "pays"), [(0, None, True), (0.3, None, False), (0, False, False)]
)
def test_more_capacity_pays_only_against_misfit_and_where_it_is_allowed(noise, refine, pays):
    emulator = given_centers().fit(*runs(4000, 0, noise=noise))
    settings = replace(emulator._fitted_settings(), refine=refine)
    assert bool(for_growth(emulator._fit, 6000, settings)) == pays


def test_a_refit_for_growth_that_is_worse_gives_way_to_the_plain_update(tmp_path, monkeypatch):
    arguments = FIXED | {"kernel": "matern32", "max_model_size": "1MB"}
    store = write(tmp_path / "runs.zarr", *runs(340, 0, noise=0))
    emulator, refits, fit = bigemu.Emulator(**arguments).fit(store), [], stages.fit

    def poor_fit(runner, data, settings, present):
        refits.append(data.n_rows)
        return fit(runner, data, replace(settings, n_centers=3))

    monkeypatch.setattr(stages, "fit", poor_fit)
    for seed, n in ((1, 700), (2, 50)):
        append(store, *runs(n, seed, noise=0))
        assert emulator.update().update_report_["status"] == "updated"
    assert refits == [1040]


def test_a_refit_does_not_lose_rows_from_memory_silently(emulator, store, first):
    second = runs(100, 1)
    emulator.partial_fit(*second)
    assert "would lose 100 rows" in refusal(emulator, refit="always")[0]
    emulator.update({"X": second[0], "y": second[1]}, refit="always")
    assert_has_learnt(emulator, first, second)
    assert_has_learnt(emulator.update(refit="always", force=True), first)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"refit": True}, "refit must be"),
        ({"exclude": "nowhere.zarr"}, "not among the stores"),
        ({"exclude": ["{}:2000-9000"]}, "there are 2,100 rows"),
        ({"exclude": [3]}, "takes PATH"),
        ({"data": (POINTS, POINTS[:, 0])}, "partial_fit"),
    ],
)
def test_mistakes_are_explained(emulator, store, options, message):
    if options.get("exclude") == ["{}:2000-9000"]:
        options = {"exclude": [f"{store}:2000-9000"]}
    with pytest.raises(bigemu.BigemuError, match=message):
        emulator.update(**options)


def test_a_large_model_is_judged_without_solving_it_again(store, monkeypatch):
    monkeypatch.setattr("bigemu.training.plan.HELD_ROWS", 200)
    append(store, *runs(25_000, 1))
    emulators = [given_centers().fit(store) for _ in range(2)]
    append(store, *runs(500, 2))
    with monkeypatch.context() as patch:
        patch.setattr("bigemu.updates.gate.without_held", None)
        quick = emulators[0].update().update_report_["gate"]
    monkeypatch.setattr("bigemu.training.increments._SLIGHT_SHARE", 0)
    slow = emulators[1].update().update_report_["gate"]
    for rows in ("old", "new"):
        assert quick[rows] == pytest.approx(slow[rows], rel=1e-3)


def test_held_out_rows_that_are_a_slight_share_need_no_solve_of_their_own(
    emulator, store, monkeypatch
):
    append(store, *runs(400, 1))
    twice = copy.deepcopy(emulator).update()
    monkeypatch.setattr("bigemu.training.increments._SLIGHT_SHARE", 1.0)
    once = emulator.update()
    points = runs(200, 9)[0]
    (mean, std), expected = (e.predict(points, return_std=True) for e in (once, twice))
    np.testing.assert_allclose(mean, expected[0], atol=1e-8)
    np.testing.assert_allclose(std, expected[1], rtol=0.1)
    errors = [e._fit.summary()["normalised_error"] for e in (once, twice)]
    assert errors[0] != errors[1]
    assert errors[0] == pytest.approx(errors[1], rel=0.01)


def bump(X):
    return truth(X) + 3 * np.exp(-np.square((X - [0.7, 0.3]) / 0.006).sum(axis=1))


def around_the_bump(n, seed):
    return np.random.default_rng(seed).uniform([0.688, 0.288], [0.712, 0.312], (n, 2))


@pytest.fixture
def blind(tmp_path):
    """A model whose rows missed a narrow feature."""
    X, y = runs(2500, 0, noise=0.02)
    keep = np.abs(X - [0.7, 0.3]).max(axis=1) > 0.02
    return bigemu.Emulator(effort=0.1).fit(write(tmp_path / "runs.zarr", X[keep], y[keep]))


@pytest.mark.long
def test_rows_around_a_narrow_feature_are_learned(blind, tmp_path):
    X, points = around_the_bump(1000, 1), around_the_bump(200, 2)
    y = bump(X) + 0.02 * np.random.default_rng(3).standard_normal(1000)
    report = blind.update(write(tmp_path / "more.zarr", X, y)).update_report_
    assert report["status"] == "refitted"
    assert np.abs(blind.predict(points) - bump(points)).mean() < 0.1


@pytest.mark.long
def test_rows_that_nothing_can_learn_are_blamed_after_the_attempt(blind, tmp_path):
    X = around_the_bump(300, 1)
    batch = write(tmp_path / "more.zarr", X, np.random.default_rng(2).normal(3, 2, 300))
    message, report = refusal(blind, batch)
    assert "contradict" in message
    assert "may show a feature" in report["refit_reasons"][0]
    assert report["suspect"] == [str(batch)]


@pytest.mark.long
@pytest.mark.parametrize("n", [1, 8])
def test_a_few_sound_runs_outside_the_region_are_not_blamed(tmp_path, n):
    X, y = runs(3000, 0, high=0.5, noise=0)
    emulator = bigemu.Emulator(effort=0.05).fit(write(tmp_path / "runs.zarr", X, y))
    points, expected = runs(1000, 2, high=0.5, noise=0)
    before = np.std(emulator.predict(points) - expected)
    batch = write(tmp_path / "more.zarr", *runs(n, 1, 0.85, 1, noise=0))
    message, report = refusal(emulator, batch, refit="never")
    assert "Nothing suggests that the new rows are at fault" in message
    assert not report["suspect"]
    assert emulator.update(batch).update_report_["status"] == "refitted"
    assert np.std(emulator.predict(points) - expected) < 3 * before


def test_a_refit_that_finds_runs_is_not_held_to_the_flattering_figures(tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    X = np.c_[np.repeat(rng.random((150, 4)), 10, axis=0), np.tile(np.linspace(0, 1, 10), 150)]
    store = write(tmp_path / "runs.zarr", X, np.sin(9 * X[:, :4]).prod(axis=1) + X[:, 4])
    with monkeypatch.context() as patch:
        patch.setattr("bigemu.training.grouping.find_grouping", lambda *_: Grouping())
        emulator = placed_centers(400, length_scale=[0.15] * 4 + [3]).fit(store)
    flattering = emulator._fit.normalised_error
    assert emulator.update(refit="always")._fit.normalised_error > 3 * flattering


def test_biased_near_copies_do_not_escape_the_gate_by_changing_the_groups(tmp_path):
    X, y = runs(150, 0, noise=0.001)
    emulator = bigemu.Emulator(**FIXED).fit(write(tmp_path / "runs.zarr", X, y))
    assert (
        "old held-out" in refusal(emulator, write(tmp_path / "bad.zarr", X.round(6), y + 0.035))[0]
    )


@pytest.mark.parametrize("seed", range(4))
def test_a_small_batch_that_is_off_in_one_place_is_stopped(store, tmp_path, seed):
    emulator = placed_centers().fit(store)
    X = np.random.default_rng(seed).uniform(0.8, 0.9, (15, 2))
    assert "contradict" in refusal(emulator, write(tmp_path / "bad.zarr", X, truth(X) + 1))[0]


def test_an_input_that_comes_nearer_to_zero_is_not_in_other_units(tmp_path):
    emulator = bigemu.Emulator(**FIXED).fit(write(tmp_path / "runs.zarr", *runs(80, 0, low=0.02)))
    X = np.r_[runs(20, 1, low=0.1)[0], [[1e-4, 0.5]]]
    assert emulator.update(write(tmp_path / "more.zarr", X, truth(X))).n_rows_ == 101
