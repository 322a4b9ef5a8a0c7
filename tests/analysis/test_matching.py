import tracemalloc
from contextlib import nullcontext

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from distributed import Client

import bigemu
from bigemu.analysis.inverse import matching
from bigemu.data import dataset
from bigemu.simulators import BOREHOLE
from tests.analysis import models

pytestmark = pytest.mark.filterwarnings("ignore:.*no value in any row")
X = models.points(3000, seed=5)


def match(**options):
    options = {"observed": {"lift": 1.5}, "observed_std": 0.05, "candidates": X} | options
    return bigemu.history_match(models.two_outputs(), **options)


def test_borehole_keeps_the_truth_and_rules_out_most_of_the_box():
    truths, flows = BOREHOLE.run(100, seed=1)
    box, _ = BOREHOLE.run(500, seed=2)
    observed = flows + np.random.default_rng(3).standard_normal(100)
    kept, fractions = 0, []
    for truth, value in zip(truths, observed, strict=True):
        found = bigemu.history_match(models.borehole(), value, 1, candidates=np.r_[[truth], box])
        kept += np.array_equal(found.points[:1], [truth])
        fractions.append(found.fraction)
    print(f"Borehole: {kept} kept; left {np.mean(fractions):.3f}, at most {max(fractions):.3f}")
    assert kept >= 95
    assert max(fractions) < 0.15


def test_it_follows_the_formula_over_several_outputs():
    mean, std = models.two_outputs().predict(X, return_std=True)
    total = np.sqrt(std**2 + np.square([0.1, 30]) + np.square([0, 40]))
    expected = (np.abs([1.5, 250] - mean) / total).max(axis=1)
    named = {"drag": 250, "lift": 1.5}
    for observed in ([1.5, 250], named, pd.Series(named), pd.DataFrame([named])):
        found = match(
            observed=observed, observed_std=[0.1, 30], discrepancy_std={"drag": 40}, threshold=2
        )
        np.testing.assert_array_equal(found.points, X[expected <= 2])
        np.testing.assert_allclose(found.implausibility, expected[expected <= 2])
        assert found.fraction == np.mean(expected <= 2) > 0


def test_the_fraction_of_a_box_is_its_volume():
    found = match(candidates=40_000, bounds={"a": 0.5, "b": (0, 1)})  # |2b − 1| ≤ 0.15
    assert found.fraction == pytest.approx(0.15, abs=0.002)
    assert found.n_candidates == 40_000
    assert (found.points[:, 0] == 0.5).all()
    assert len(np.unique(found.points, axis=0)) == found.n_kept


def test_some_cells_of_a_field():
    observed, cells = np.full(100, np.nan), [0, 50, 99]
    observed[cells] = models.field_of(X[:1])[0, cells]
    mean, std = (v[:, cells] for v in models.field().predict(X, return_std=True))
    expected = (np.abs(observed[cells] - mean) / np.hypot(std, 0.05)).max(axis=1)
    for given in (observed, {f"y[{i}]": observed[i] for i in cells}):
        found = bigemu.history_match(models.field(), given, 0.05, candidates=X)
        np.testing.assert_allclose(found.implausibility, expected[expected <= 3], atol=1e-6)


def test_an_observed_grid_is_matched_by_its_dimensions():
    a, b = models.points(40, 2).T
    lat, lon = np.array([1.0, 2, 3]), np.array([10.0, 20, 30])
    T = a[:, None, None] * lat[:, None] + b[:, None, None] * lon / 10
    runs = xr.Dataset(
        {"a": ("run", a), "b": ("run", b), "T": (("run", "lat", "lon"), T)},
        {"lat": lat, "lon": lon},
    )
    emu = bigemu.Emulator(kernel="gaussian", length_scale=2.0).fit(runs[["a", "b"]], runs["T"])
    seen, points = runs["T"].isel(run=0), np.column_stack([a, b])
    for observed in (T[0], seen, seen.T, seen.T.to_dataset(), seen[::-1]):
        found = bigemu.history_match(emu, observed, 0.01, candidates=points)
        np.testing.assert_array_equal(found.points, points[:1])
    with pytest.raises(bigemu.BigemuError, match=r"'lat' of 1\.5 is not among"):
        bigemu.history_match(emu, seen.assign_coords(lat=lat + 0.5), 0.01)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["kept.csv", "kept.zarr"])
def test_points_can_be_saved_to_an_object_store(s3, name):
    (bucket, options), found = s3, match()
    for _ in range(2):
        found.save(f"{bucket}/{name}", storage_options=options)
    again = bigemu.open_data(
        f"{bucket}/{name}", list("abc"), ["implausibility"], storage_options=options
    )
    np.testing.assert_allclose(match(candidates=again).points, found.points)


def test_many_observations_ask_for_a_higher_threshold(recwarn):
    observed = models.field_of(X[:1])[0]
    bigemu.history_match(models.field(), observed, 0.05, candidates=X, threshold=3.5)
    assert not [w for w in recwarn if "threshold" in str(w.message)]
    with pytest.warns(bigemu.BigemuWarning, match=r"99 observations.* 23% .*threshold=3\.5"):
        bigemu.history_match(models.field(), observed, 0.05, candidates=X)


def test_a_logged_output_is_judged_on_both_sides_alike():
    emu, point = models.mapped(noise=0.7), np.array([[10, 1.5]])
    up, down = (
        bigemu.history_match(emu, emu.predict(point) * factor, 0, candidates=point).implausibility
        for factor in (np.exp(1.4), np.exp(-1.4))
    )
    assert up == pytest.approx(down)
    assert up == pytest.approx(2, abs=0.3)


@pytest.mark.parametrize("on_cluster", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", ["zarr", "dask"])
def test_too_many_points_to_carry_are_found_again(kind, on_cluster, tmp_path, monkeypatch, request):
    expected = match().points
    monkeypatch.setattr(matching, "_MOST_CARRIED", 10)
    monkeypatch.setattr(dataset, "MAX_BLOCK_ROWS", 200)
    zarr.open_group(tmp_path / "c.zarr", mode="w").create_array("X", data=X, chunks=(200, 3))
    source = tmp_path / "c.zarr" if kind == "zarr" else da.from_array(X, (200, 3))
    with Client(request.getfixturevalue("cluster_address")) if on_cluster else nullcontext():
        found = match(candidates=source)
        found.save(tmp_path / "kept.parquet")
    assert found._survivors.screened.rows is None
    np.testing.assert_array_equal(found.points, expected)
    np.testing.assert_array_equal(pd.read_parquet(tmp_path / "kept.parquet")[list("abc")], expected)


@pytest.mark.parametrize("name", ["kept.csv", "kept.parquet", "kept.zarr"])
def test_saved_points_replace_only_their_like(name, tmp_path):
    with pytest.warns(bigemu.BigemuWarning, match="Every candidate is ruled out"):
        match(observed={"lift": 99}).save(tmp_path / name)
    found = match()
    found.save(tmp_path / name)
    assert match(candidates=tmp_path / name).n_candidates == found.n_kept
    with pytest.raises(FileExistsError, match="holds the candidates"):
        match(candidates=tmp_path / name).save(tmp_path / name)
    (mine := tmp_path / f"my-{name}").write_text("a,b,c\n1,2,3\n")
    with pytest.raises(FileExistsError):
        found.save(mine)
    assert mine.read_text() == "a,b,c\n1,2,3\n"


def test_candidates_are_matched_by_name_and_bad_rows_are_counted():
    table = models.frame(X)[["c", "a", "b"]].copy()
    table.iloc[:7, 0] = np.nan
    with pytest.warns(bigemu.BigemuWarning, match="Left out 7 of 3,000"):
        found = match(candidates=table)
    assert found.n_candidates == 2993
    np.testing.assert_array_equal(found.points, match(candidates=X[7:]).points)


def test_it_warns_of_points_kept_for_want_of_runs():
    with pytest.warns(bigemu.BigemuWarning, match="outside the training region"):
        match(candidates=2000, bounds={"a": (0, 5)})


@pytest.mark.slow
def test_memory_does_not_follow_the_candidates(tmp_path):
    tracemalloc.start()
    found = match(candidates=12_000_000, observed_std=10)
    found.save(tmp_path / "kept.zarr")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert zarr.open_group(tmp_path / "kept.zarr", mode="r")["X"].shape == (12_000_000, 3)
    assert peak < 0.6 * found.n_kept * 4 * 8


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observed": 1.5}, "one value for each output"),
        ({"observed": [1, 2, 3]}, r"shape \(2,\), not \(3,\)"),
        ({"observed": {"lfit": 1}}, "Did you mean 'lift'"),
        ({"observed": {"a": 1}}, "in the model's outputs"),
        ({"observed": {"lift": 1, "LIFT": 2}}, "each output once"),
        ({"observed": {"lift": "high"}}, "must hold numbers"),
        ({"observed": [np.nan, np.nan]}, "no value"),
        ({"observed": [np.inf, 1]}, "finite.*'lift'"),
        ({"observed_std": -1}, "zero or more"),
        ({"observed_std": None}, "zero or more"),
        ({"observed_std": {"drag": 1}}, "observed_std.*'lift'"),
        ({"discrepancy_std": np.nan}, "discrepancy_std"),
        ({"threshold": 0}, "above zero"),
        ({"threshold": np.nan}, "above zero"),
        ({"candidates": 0}, "whole number"),
        ({"candidates": X[:, :2]}, "3"),
        ({"candidates": X[:0]}, "no rows"),
        ({"candidates": X * np.nan}, "None of the 3,000"),
        ({"bounds": {"a": (0, 1)}}, "Drop bounds"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(bigemu.BigemuError, match=message):
        match(**options)
