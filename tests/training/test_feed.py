"""The pools of rows that a trend trains on, and the machine that it trains on."""

import os
from functools import partial

import dask
import numpy as np
import pytest
from dask.utils import key_split
from distributed import Client, get_task_stream

from bigemu import Emulator
from bigemu.maths.neural import sizes
from bigemu.runtime.machines import Needs
from bigemu.runtime.passes import Runner
from bigemu.runtime.threads import local_threads
from bigemu.training import plan
from bigemu.training.trend import feed
from tests.runtime.processes import wait_until
from tests.training.problems import error

pytestmark = pytest.mark.long
POOL, ROWS = 3000, 60_000


def spike(n, seed=0):
    """A plane with a narrow peak, near which 2% of the rows lie."""
    X = np.random.default_rng(seed).random((n, 2))
    return X, X.sum(axis=1) + 2 * np.exp(-np.square(X - 0.5).sum(axis=1) / 0.03**2)


def layers(emu):
    return emu._fit.model.mixture.global_network.basis.trend.functions.layers


def shrink(patch):
    patch.setattr(sizes, "_FEWEST_STEPS", 100)
    patch.setattr(sizes, "MOST_STEPS", 1000)
    patch.setattr(plan, "SAMPLE_ROWS_WITHOUT_PATCHES", POOL)
    patch.setattr(plan, "_POOL_ROWS", POOL)
    patch.setattr(plan, "_EPOCHS_IN_POOL", 20)
    return Emulator(trend="learned", refine=False, transform=None)


@pytest.fixture(scope="module")
def fed():
    """An emulator, and for each of its pools the inputs and the weights."""
    pools, draw = [], feed.Feed.pool

    def noting(self, number, found):
        pool, scaling = draw(self, number, found), found.trend.scaling
        pools.append((pool.examples.X * scaling.spread + scaling.origin, pool.examples.weights))
        return pool

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(feed.Feed, "pool", noting)
        return shrink(patch).fit(*spike(ROWS)), pools


def test_pools_are_bounded_and_between_them_hold_many_more_rows(fed):
    emu, pools = fed
    assert len(pools) > 4 and all(0.7 * POOL < len(X) <= POOL for X, _ in pools)
    seen = np.unique(np.concatenate([X for X, _ in pools]), axis=0)
    assert len(seen) > 0.6 * POOL * len(pools)
    held = emu._fit.update_state().held.kept.X
    assert min(np.abs(seen - row).max(axis=1).min() for row in held[:500]) > 1e-6


def test_hard_rows_are_drawn_more_often_and_their_weights_undo_it(fed):
    X, weights = map(np.concatenate, zip(*fed[1], strict=True))
    is_near = np.square(X - 0.5).sum(axis=1) < 0.02 / np.pi
    assert is_near.mean() > 0.06
    assert np.average(is_near, weights=weights) == pytest.approx(0.02, abs=0.003)


def test_rows_beyond_one_pool_lower_the_error(fed, monkeypatch):
    emu = shrink(monkeypatch)
    monkeypatch.setattr(plan.Plan, "feeds", False)
    fresh = spike(50_000, 1)
    assert error(fed[0], *fresh) < error(emu.fit(*spike(ROWS)), *fresh) / 1.3


def test_the_curve_follows_the_training_and_ends_at_the_error(fed):
    steps, errors = np.transpose(fed[0]._fit.decisions.curve)
    assert (np.diff(steps) > 0).all() and steps[-1] > 1000
    assert errors[-1] < errors[0] / 3


def test_a_resumed_fit_draws_only_the_pools_that_are_left(fed, monkeypatch, tmp_path):
    emu, (X, y), numbers, draw = shrink(monkeypatch), spike(ROWS), [], feed.Feed.pool

    def failing_once(self, number, found):
        numbers.append(number)
        if len(numbers) == 4:
            raise OSError("the node was lost")
        return draw(self, number, found)

    monkeypatch.setattr(feed.Feed, "pool", failing_once)
    with pytest.raises(OSError, match="lost"):
        emu.fit(X, y, checkpoint=tmp_path / "c")
    assert not list(tmp_path.glob("c/collect*"))
    emu.fit(X, y, checkpoint=tmp_path / "c")
    assert numbers == [0, 1, 2, 3, *range(3, len(fed[1]))]
    np.testing.assert_array_equal(emu.predict(X[:50]), fed[0].predict(X[:50]))


def test_a_worker_trains_the_same_network_from_other_chunks(fed, monkeypatch, cluster_address):
    emu, (X, y), ahead, run = shrink(monkeypatch), spike(ROWS), [], Runner.on_one_machine

    def noting(runner, name, job, need, meanwhile):
        ahead.append(meanwhile is not None)
        return run(runner, name, job, need, meanwhile)

    monkeypatch.setattr(Runner, "on_one_machine", noting)
    monkeypatch.setattr("bigemu.data.dataset.MAX_BLOCK_ROWS", 7000)
    with Client(cluster_address), get_task_stream() as stream:
        emu.fit(X[::-1], y[::-1])
    assert all(map(np.array_equal, layers(emu), layers(fed[0])))
    assert [key_split(task["key"]) for task in stream.data].count("learn-the-trend") == len(ahead)
    assert sum(ahead) == len(fed[1]) - 2  # all but the first pool of a cycle are drawn meanwhile


def test_every_worker_can_run_tasks_while_one_trains(cluster_address, tmp_path):
    def train():
        (tmp_path / "begun").touch()
        wait_until((tmp_path / "drawn").exists, 30)

    def draw():
        wait_until((tmp_path / "begun").exists, 30)
        for address in client.nthreads():
            client.submit(int, workers=[address], pure=False).result(20)
        (tmp_path / "drawn").touch()

    with Client(cluster_address) as client:
        Runner().on_one_machine("train", train, Needs(), draw)
    assert (tmp_path / "drawn").exists()


def test_a_job_gets_the_threads_of_all_the_workers_on_its_machine(cluster_address):
    with dask.config.set(num_workers=1), Client(cluster_address):
        threads = Runner().on_one_machine("count", local_threads, Needs(), None)
    assert threads == min(2, dask.system.CPU_COUNT)


@pytest.mark.parametrize("unmet", [Needs(test=bool), Needs(memory=1e15)])
def test_a_job_stays_here_if_no_worker_has_what_it_needs(cluster_address, unmet):
    with Client(cluster_address):
        run = partial(Runner().on_one_machine, "id", os.getpid, meanwhile=None)
        assert run(Needs(1e6, os.getpid)) != run(unmet) == os.getpid()


def test_a_job_that_loses_its_only_fit_worker_does_not_run_on_an_unfit_one():
    here = os.getpid()

    def job():
        if os.getpid() == fit_worker:
            os._exit(1)
        return os.getpid()

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with Client(n_workers=2, threads_per_worker=1, **options) as client:
        fit_worker = min(client.run(os.getpid).values())
        needs = Needs(test=lambda: os.getpid() == fit_worker)
        assert Runner().on_one_machine("id", job, needs, None) == here


def test_copies_of_rows_do_not_shrink_the_pools(monkeypatch):
    emu, (X, y), counts, draw = shrink(monkeypatch), spike(2 * POOL), [], feed.Feed.pool

    def noting(self, number, found):
        pool = draw(self, number, found)
        counts.append(len(pool.examples.X))
        return pool

    monkeypatch.setattr(feed.Feed, "pool", noting)
    emu.fit(np.tile(X, (20, 1)), np.tile(y, 20))
    assert min(counts) > 0.7 * POOL
