"""Work that must stay on this machine never takes the user's scheduler from another thread."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor

import dask
import numpy as np
import pytest
from distributed import Client, futures_of

import bigemu
from bigemu.runtime.local_graphs import computing_here
from bigemu.runtime.workers import active_client


@pytest.fixture
def client(cluster_address):
    with Client(cluster_address) as client:
        yield client


def computing_process():
    return dask.delayed(os.getpid)().compute()


def test_only_this_thread_leaves_the_cluster(client):
    with computing_here(), ThreadPoolExecutor(1) as other:
        assert computing_process() == os.getpid()
        assert other.submit(computing_process).result() != os.getpid()
        assert other.submit(active_client).result() is client
        assert futures_of(other.submit(dask.delayed(int)().persist).result())
    assert dask.config.get("scheduler") == "dask.distributed"


def test_a_task_on_a_worker_computes_there(client):
    def task():
        with computing_here():
            return dask.base.get_scheduler() is dask.threaded.get

    assert client.submit(task).result()


def test_with_no_scheduler_set_none_is_set():
    with dask.config.set(scheduler=None), computing_here():
        assert dask.config.get("scheduler") is None


def test_a_setting_that_changes_meanwhile_is_kept():
    with dask.config.set(scheduler="processes"):
        with computing_here():
            change = dask.config.set(scheduler="sync")
        assert dask.config.get("scheduler") == "sync"
        change.__exit__(None, None, None)
        assert dask.base.get_scheduler() is dask.base.named_schedulers["processes"]


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::bigemu.BigemuWarning")
def test_fits_on_several_threads_keep_the_client(client):
    X = np.random.default_rng(0).random((200, 2))
    together = threading.Barrier(3, timeout=30)

    def fit(_):
        together.wait()
        emu = bigemu.Emulator(12, kernel="gaussian", length_scale=0.5, refine=False)
        return emu.fit(X, X[:, 0] * X[:, 1]).predict(X[:5])

    with ThreadPoolExecutor(3) as pool:
        first, *others = pool.map(fit, range(3))
    np.testing.assert_allclose(others, [first, first])
    assert dask.config.get("scheduler") == "dask.distributed"
    assert active_client() is client
