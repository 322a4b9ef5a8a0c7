"""Effort: a quick look, zones on the workers, and what a fit says limits it."""

import json
import logging
import pickle

import dask
import dask.array as da
import numpy as np
import pytest
import zarr
from dask.utils import key_split
from distributed import Client, get_task_stream

import bigemu
from bigemu import Emulator
from bigemu.cli import main
from bigemu.data.arguments import as_dataset
from bigemu.maths.neural import sizes
from bigemu.maths.neural.zoned import ZonedFunctions
from bigemu.maths.tuning import selection
from bigemu.runtime.passes import Runner
from bigemu.training import plan
from bigemu.training.sizing.timing import estimate
from bigemu.training.trend import zones
from tests.training.problems import arm, covered, error, front

pytestmark = pytest.mark.long


def shrink(patch):
    patch.setattr(sizes, "_FEWEST_STEPS", 100)
    patch.setattr(sizes, "MOST_STEPS", 500)
    patch.setattr(sizes, "_ROWS_PER_ZONE", 1000)
    patch.setattr(plan, "SAMPLE_ROWS_WITHOUT_PATCHES", 3000)  # so that zones draw on more
    patch.setattr(plan, "_POOL_ROWS", 3000)


@pytest.fixture
def small(monkeypatch):
    """An emulator that trains six small zones, on two threads."""
    shrink(monkeypatch)
    with dask.config.set(num_workers=2):
        yield Emulator(trend="learned", refine=False, effort=4)


@pytest.fixture(scope="module")
def zoned():
    with pytest.MonkeyPatch.context() as patch:
        shrink(patch)
        return Emulator(trend="learned", refine=False, effort=4).fit(*front(20_000))


def functions(emu):
    return emu._fit.model.mixture.global_network.basis.trend.functions


def test_more_effort_lowers_the_error_and_the_intervals_hold(zoned, small):
    X, y = front(20_000, 1)
    assert len(functions(zoned).copies) == 6
    assert error(zoned, X, y) < error(small.set_params(effort=1).fit(*front(20_000)), X, y) / 1.5
    assert 0.93 < covered(zoned, X, y).mean() < 0.97


def test_the_mean_is_smooth_across_borders(zoned):
    X = front(300, 1)[0]
    assert sum(len(rows) for _, rows, _ in functions(zoned).router.route(X)) > 330
    slopes = [(zoned.predict(X + h) - zoned.predict(X - h)) / 2e-6 for h in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(zoned.gradient(X), np.stack(slopes, axis=-1), atol=1e-4)


def test_zones_are_stored_whole_and_described(zoned, tmp_path, capsys):
    X = front(100, 1)[0]
    zoned.save(tmp_path / "m")
    for copy in (bigemu.load(tmp_path / "m"), pickle.loads(pickle.dumps(zoned))):
        np.testing.assert_allclose(copy.predict(X, True), zoned.predict(X, True), 1e-9)
        assert copy.effort == 4
    main(["info", str(tmp_path / "m"), "--json"])
    facts = json.loads(capsys.readouterr().out)
    gains = {gain["part"]: gain["error"] for gain in facts["gains"]}
    assert facts["n_zones"] == 6 and gains["zones"] < gains["learned trend"]


@pytest.mark.parametrize("stored", [True, False])
def test_one_model_whatever_the_chunks_order_and_workers(
    zoned, small, cluster_address, monkeypatch, tmp_path, stored
):
    monkeypatch.setattr("bigemu.data.dataset.MAX_BLOCK_ROWS", 3000)
    monkeypatch.setattr(zones, "ZONES_PER_THREAD", 1)
    arrays = [da.from_array(values[::-1], chunks=(3000, -1)) for values in front(20_000)]
    for name, array in zip("Xy", arrays, strict=True):
        array.to_zarr(tmp_path / "runs.zarr", name)
    with Client(cluster_address):
        small.fit(*([tmp_path / "runs.zarr"] if stored else arrays))
    X = front(100, 1)[0]
    np.testing.assert_allclose(small.predict(X, True), zoned.predict(X, True), 1e-6, 1e-8)


def test_a_stopped_fit_trains_only_the_zones_that_are_left(zoned, small, monkeypatch, tmp_path):
    (X, y), batches, partitioned = front(20_000), [], Runner.run_partitioned

    def failing_once(runner, data, job):
        batches.append(job.partitions)
        if len(batches) == 2:
            raise OSError("the node was lost")
        return partitioned(runner, data, job)

    monkeypatch.setattr(Runner, "run_partitioned", failing_once)
    with pytest.raises(OSError, match="lost"):
        small.fit(X, y, checkpoint=tmp_path / "c")
    small.fit(X, y, checkpoint=tmp_path / "c")
    assert batches == [4, 2, 2]
    np.testing.assert_allclose(small.predict(X[:50]), zoned.predict(X[:50]), 1e-6, 1e-8)
    data = as_dataset(X, y)
    priced = {stage.name: stage for stage in estimate(data, small._settings_for(data)).stages}
    assert priced["train zones"].passes == 2


def test_zones_draw_bounded_unbiased_rows_from_all_but_those_that_judge(small, monkeypatch):
    (X, y), drawn, trained = front(40_000), [], zones._Zoning._trained

    def noting(zoning, rows, *more):
        drawn.append(rows)
        return trained(zoning, rows, *more)

    monkeypatch.setattr(zones._Zoning, "_trained", noting)
    held = small.fit(X, y)._fit.update_state().held.kept
    assert all(1000 < len(rows) <= 1500 for rows in drawn)
    points, weights = (np.concatenate([getattr(r, n) for r in drawn]) for n in ("X", "weights"))
    assert len(np.unique(points[:, 0])) > 2 * 3000 and not np.isin(points, held.X).any()
    at_front = np.abs(points[:, 0] - points[:, 1]) < 0.1  # 19% of the inputs, and the worst errors
    assert np.average(at_front, weights=weights) == pytest.approx(0.19, abs=0.02)
    assert at_front.mean() > 0.22
    assert weights.sum() == pytest.approx(0.86 * len(X), rel=0.05)


def test_zones_that_do_harm_are_not_kept(small, monkeypatch):
    def spoilt(zoning, *_):
        own = zoning.boost.trend.functions
        return type(own)(own.origin + 0.1, own.spread, own.layers)

    monkeypatch.setattr(zones._Zoning, "train", spoilt)
    assert not isinstance(functions(small.fit(*front(8000))), ZonedFunctions)


def test_one_noisy_output_does_not_stop_the_work_on_another(small):
    X, y = front(8000)
    y[:, 0] = np.random.default_rng(0).standard_normal(len(y))
    assert small.fit(X, y)._fit.decisions.limit != "noise"


def test_workers_tune_and_solve_to_the_bit_as_threads_do(cluster_address, rippled, monkeypatch):
    X, y = rippled[0], np.column_stack([rippled[1], rippled[1] ** 2, rippled[0][:, 0] ** 3])
    monkeypatch.setattr(selection, "EXACT_ROWS", 200)
    emu = Emulator(20, kernel="matern52", max_model_size="1MB")
    with dask.config.set(num_workers=2):
        expected = emu.fit(X, y).predict(X)
        with Client(cluster_address), get_task_stream() as stream:
            np.testing.assert_array_equal(emu.fit(X, y).predict(X), expected)
    assert {"plan-patches", "solve-patches"} <= {key_split(task["key"]) for task in stream.data}


def test_an_update_keeps_the_zones(small, tmp_path):
    X, y = front(9000)
    store = zarr.open_group(tmp_path / "runs.zarr", mode="w")
    store["X"], store["y"] = X[:8000], y[:8000]
    before = functions(small.fit(tmp_path / "runs.zarr"))
    store["X"].append(X[8000:])
    store["y"].append(y[8000:])
    assert small.update().update_report_["status"] == "updated"
    assert isinstance(before, ZonedFunctions) and functions(small) is before
    assert 0.92 < covered(small, *front(4000, 1)).mean() < 0.98


def test_a_quick_look_has_no_trial_and_no_patches_and_shows_its_errors(caplog):
    with caplog.at_level(logging.INFO, "bigemu"):
        emu = Emulator(effort=0.1).fit(*arm(12_000))
    assert emu._fit.has_learned_trend and not emu._fit.decisions.trial
    assert "patches" not in caplog.text and caplog.text.count("on unseen rows so far") == 3
    assert error(emu, *arm(5000, 1)) < 0.05


GIVEN = {"n_centers": 20, "kernel": "matern52", "length_scale": 1.0}


def noisy(n):
    X = np.random.default_rng(0).random((n, 2))
    return X, X.sum(axis=1) + 0.3 * np.random.default_rng(1).standard_normal(n)


@pytest.mark.parametrize(
    ("arguments", "rows", "limit"),
    [
        ({}, noisy(300), "noise"),
        ({}, arm(300), "rows"),
        ({**GIVEN, "refine": False}, noisy(5000), "noise"),
        ({**GIVEN, "refine": False}, front(5000), None),
        ({**GIVEN, "max_model_size": "1MB"}, front(3000), "max_model_size"),
        ({"effort": 0.25}, noisy(20_000), "noise"),
        ({"effort": 0.01}, arm(100_000), "effort"),
    ],
)
def test_a_fit_ends_by_saying_what_limits_it(arguments, rows, limit, caplog):
    with caplog.at_level(logging.INFO, "bigemu"):
        assert Emulator(**arguments).fit(*rows)._fit.decisions.limit == limit
    assert (" the error" in caplog.messages[-1]) == (limit is not None)


def test_detail_that_the_rows_barely_show_is_not_called_noise():
    """Each cluster of rows has a level of its own, which stalls a small network as noise would."""
    rng = np.random.default_rng(0)
    centres, levels = rng.random((3000, 5)), rng.standard_normal(3000)

    def rows(n):
        cluster = rng.integers(3000, size=n)
        X = centres[cluster] + 0.02 * rng.standard_normal((n, 5))
        return X, 4 * X[:, 0] + levels[cluster]

    assert Emulator(effort=0.25).fit(*rows(6000))._fit.decisions.limit == "rows"


@pytest.mark.parametrize("effort", [0, -1, np.nan, np.inf, "high", True, None])
def test_a_bad_effort_is_refused(effort):
    with pytest.raises(ValueError, match="effort must be a number above 0"):
        Emulator(effort=effort).fit(*front(50))
