import logging
import os
import signal
import sys
import threading
import time
import types
import weakref
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import replace

import dask
import dask.array as da
import numpy as np
import pytest
from dask.callbacks import Callback
from distributed import Client
from threadpoolctl import threadpool_limits

import bigemu
from bigemu.data import retries
from bigemu.data.locations import Location
from bigemu.errors import InputError, RunError
from bigemu.runtime import progress
from bigemu.runtime.passes import Runner
from bigemu.runtime.waves import Pass, plan
from bigemu.training.sizing.memory import find_machines
from tests.runtime import counting
from tests.runtime.counting import (
    BLOCK,
    Tracer,
    blas_threads,
    has_each_row_once,
    is_every_row_once,
    listing,
    numbers,
    partitioned_pass,
    reads,
    starts_read,
)


@pytest.fixture(autouse=True)
def _two_threads():
    with dask.config.set(num_workers=2):
        yield


@pytest.fixture
def client(cluster_address):
    with Client(cluster_address) as client:
        yield client


@pytest.fixture(params=["threads", "cluster"])
def anywhere(request):
    return request.getfixturevalue("client") if request.param == "cluster" else None


@pytest.mark.parametrize("n_blocks", [1, 2, 7, 101])
@pytest.mark.parametrize("options", [{}, {"seconds_per_row": 1e-3, "partial_bytes": 5 * 10**7}])
def test_every_row_is_read_once_and_combined_in_order(anywhere, tmp_path, n_blocks, options):
    data = numbers(n_blocks, log=tmp_path / "log")
    assert is_every_row_once(Runner().reduce(data, listing(**options)), data)
    assert sorted(starts_read(tmp_path / "log")) == list(range(0, data.n_rows, BLOCK))
    assert ({pid for _, pid in reads(tmp_path / "log")} == {os.getpid()}) == (anywhere is None)


@pytest.mark.parametrize(("n_blocks", "partitions"), [(1, 1), (3, 4), (101, 4)])
def test_a_partitioned_pass_reads_once_and_gives_each_partition_its_rows(
    anywhere, tmp_path, n_blocks, partitions
):
    data = numbers(n_blocks, log=tmp_path / "log")
    results = Runner().run_partitioned(data, partitioned_pass(partitions, seconds=0.2))
    assert len(results) == partitions and has_each_row_once(results, data)
    assert sorted(starts_read(tmp_path / "log")) == list(range(0, data.n_rows, BLOCK))
    if anywhere:
        assert len({pid for *_, pid in results} - {os.getpid()}) == min(partitions, 2)


def test_jobs_are_spread_over_the_workers_unless_this_machine_has_more_threads(client, tmp_path):
    def job(number, _=Tracer(tmp_path)):  # noqa: B008
        return 1 / (number - 200), os.getpid()

    values, pids = zip(*Runner().spread("jobs", job, iter(range(150))), strict=True)
    assert values == tuple(1 / (number - 200) for number in range(150))
    assert len(set(pids) - {os.getpid()}) == 2
    assert len(list(tmp_path.glob(f"{os.getpid()}-*"))) <= 3  # not once for each job
    with pytest.raises(ZeroDivisionError):
        Runner().spread("jobs", job, [1, 200, 3])
    with dask.config.set(num_workers=3):
        assert {pid for _, pid in Runner().spread("jobs", job, range(5))} == {os.getpid()}


def test_one_block_needs_no_scheduler_and_more_use_the_configured_one():
    graphs = []

    def scheduler(graph, keys, **options):
        graphs.append(graph)
        return dask.get(graph, keys)

    with dask.config.set(scheduler=scheduler):
        Runner().reduce(numbers(1), listing())
        assert not graphs
        Runner().reduce(numbers(100), listing())
    assert len(graphs) == plan(numbers(100), listing(), threads=2).waves == 3


@pytest.mark.parametrize("n_blocks", [1, 6])
def test_a_read_that_fails_twice_is_repeated(anywhere, tmp_path, n_blocks):
    data = numbers(n_blocks, log=tmp_path / "log", failures=2, failing_row=0)
    assert is_every_row_once(Runner().reduce(data, listing()), data)
    assert len(reads(tmp_path / "log")) == n_blocks + 2


@pytest.mark.parametrize(("error", "raised"), [(InputError,) * 2, (PermissionError, RunError)])
def test_a_lasting_failure_is_not_repeated(anywhere, tmp_path, error, raised):
    with pytest.raises(raised, match="hiccuped"):
        Runner().reduce(numbers(6, log=tmp_path / "log", failures=9, error=error), listing())
    assert starts_read(tmp_path / "log").count(3 * BLOCK) == 1


def test_retries_end_and_tell_no_secret(monkeypatch):
    monkeypatch.setattr(retries, "RETRY_PAUSES", (0, 0))
    Location.parse("s3://bucket/a", {"secret": "a-secret-value"})
    calls = []

    def fail():
        calls.append(None)
        raise OSError("refused a-secret-value")

    with pytest.raises(RunError, match=r"refused \*\*\*\."):
        retries.retrying(fail)
    assert len(calls) == 3


def test_a_failure_stops_the_other_threads(tmp_path):
    data = numbers(400, log=tmp_path / "log", seconds=0.01, failures=1, error=InputError)
    with pytest.raises(InputError):
        Runner().reduce(data, listing(seconds_per_row=0, partial_bytes=10**8))
    count = len(reads(tmp_path / "log"))
    time.sleep(0.1)
    assert len(reads(tmp_path / "log")) == count < 200


def test_blas_has_one_thread_in_a_pass_and_is_restored():
    with threadpool_limits(2, "blas"):
        assert Runner().reduce(numbers(4), Pass("blas", blas_threads, set.union)) == {1}
        assert Runner().map("blas", blas_threads, range(3)) == [{1}] * 3
        assert blas_threads() == {2}


def test_constants_leave_the_client_once_however_long_the_pass(client, tmp_path):
    sent = []
    for n_blocks in (1, 150):
        (folder := tmp_path / str(n_blocks)).mkdir()
        Runner().reduce(numbers(n_blocks), listing(ballast=Tracer(folder)))
        sent.append(len(list(folder.glob(f"{os.getpid()}-*"))))
    assert sent[0] == sent[1] > 0


def test_a_wave_of_one_task_for_each_thread_uses_every_worker(client, tmp_path):
    data = numbers(4, log=tmp_path / "log", seconds=0.02)
    Runner().reduce(data, listing(seconds_per_row=1, partial_bytes=10**8))
    assert list(Counter(pid for _, pid in reads(tmp_path / "log")).values()) == [2, 2]


def test_the_scheduler_is_left_empty_with_readable_names(client, tmp_path):
    with pytest.raises(InputError) as held:
        data = numbers(90, log=tmp_path / "log", failures=1, error=InputError)
        Runner().reduce(data, listing("first look"))
    deadline = time.monotonic() + 10
    while client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)):
        assert time.monotonic() < deadline, held
    names = client.run_on_scheduler(lambda dask_scheduler: set(dask_scheduler.task_prefixes))
    assert {"first-look", "first-look-combine", "first-look-constants"} <= names


def test_a_pass_inside_a_task_does_not_wait_for_the_cluster(client):
    def nested(_):
        return is_every_row_once(Runner().reduce(numbers(5), listing()), numbers(5))

    assert [future.result(30) for future in client.map(nested, range(2))] == [True, True]


@pytest.mark.parametrize("n_chunks", [1, 9])
def test_each_chunk_of_a_dask_array_is_computed_once(anywhere, tmp_path, n_chunks):
    rows = 2**18
    part = counting.Numbers(n_chunks * rows, log=tmp_path / "log")
    chunks = [dask.delayed(part.read)(i * rows, (i + 1) * rows).X for i in range(n_chunks)]
    X = da.concatenate([da.from_delayed(chunk, (rows, 1), float) for chunk in chunks])
    data = bigemu.open_data({"X": X, "y": da.ones(len(X), chunks=rows)})
    job = listing(seconds_per_row=1e-6, partial_bytes=10**8)
    assert is_every_row_once(Runner().reduce(data, job), data)
    assert len(reads(tmp_path / "log")) == n_chunks


def test_a_dask_array_that_fails_twice_is_computed_again(anywhere, tmp_path):
    part = counting.Numbers(50, log=tmp_path / "log", failures=2, failing_row=0)
    X = da.from_delayed(dask.delayed(part.read)(0, 50).X, (50, 1), float)
    data = bigemu.open_data({"X": X, "y": X[:, 0]})
    assert is_every_row_once(Runner().reduce(data, listing()), data)


def test_a_worker_that_cannot_see_the_store_says_so(client):
    # This names a folder for this process, and nothing for any other.
    with open(__file__) as file:
        path = f"/proc/self/task/{threading.get_native_id()}/fd/{file.fileno()}"
        if not os.path.exists(path):
            pytest.skip("needs /proc")
        with pytest.raises(RunError, match=r"cannot see /proc.*shared file system"):
            Runner().reduce(numbers(3, location=path), listing())


def test_workers_with_another_version_are_refused(client, monkeypatch):
    monkeypatch.setattr(bigemu, "__version__", "99.0")
    with pytest.raises(RunError, match=r"The worker at .* has bigemu .* has 99\.0"):
        Runner().reduce(numbers(3), listing())


def test_resources_are_those_of_the_active_scheduler(client):
    limits = client.run(lambda dask_worker: dask_worker.memory_manager.memory_limit)
    with dask.config.set(num_workers=5):
        assert (find_machines().threads, find_machines().worker_memory) == (2, min(limits.values()))
        with dask.config.set(scheduler="threads"):
            assert find_machines().threads == 5


def test_map_keeps_order_and_holds_few_items():
    alive, crowd = [], []

    def items():
        for i in range(40):
            item = np.full(3, i)
            alive.append(weakref.ref(item))
            crowd.append(sum(ref() is not None for ref in alive))
            yield item

    def work(item):
        time.sleep(0.003 * (item[0] % 3))
        return int(item[0]), threading.get_ident()

    values, threads = zip(*Runner().map("work", work, items()), strict=True)
    assert values == tuple(range(40))
    assert len(set(threads)) == 2
    assert max(crowd) <= 3
    assert Runner().map("none", work, []) == []


def test_map_stops_at_a_failure():
    items = iter(range(1000))
    with pytest.raises(ZeroDivisionError):
        Runner().map("work", lambda i: time.sleep(0.005) or 1 / (i - 3), items)
    assert next(items) < 500


def run_as(kind, work):
    """Run `work` on this process's threads, in a map, a map within a map, or a pass."""
    if kind == "reduce":
        return Runner().reduce(numbers(2), Pass("work", work, max))
    inner = work if kind == "map" else lambda _: max(Runner().map("inner", work, range(2)))
    return max(Runner().map("outer", inner, range(2)))


@pytest.mark.parametrize("kind", ["map", "nested map", "reduce"])
def test_ctrl_c_reaches_work_on_other_threads(kind):
    all_begun, ended = threading.Barrier(4 if kind == "nested map" else 2, timeout=30), []

    def endless(*_):
        if all_begun.wait() == 0:
            time.sleep(0.1)
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        for _ in range(1000):
            time.sleep(0.01)
        ended.append(None)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with threadpool_limits(2, "blas"):
        with pytest.raises(KeyboardInterrupt):
            run_as(kind, endless)
        assert blas_threads() == {2}
    signal.signal(signal.SIGINT, before)
    assert not ended


@pytest.mark.parametrize("kind", ["map", "nested map", "reduce"])
def test_ctrl_c_spares_the_other_jobs_in_the_process(kind):
    begun, stopped = threading.Event(), threading.Event()

    def background(*_):
        begun.set()
        return stopped.wait(30)

    def foreground(_):
        time.sleep(0.05)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        for _ in range(1000):
            time.sleep(0.01)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with ThreadPoolExecutor(1) as pool:
        other = pool.submit(run_as, kind, background)
        assert begun.wait(30)
        with pytest.raises(KeyboardInterrupt):
            Runner().map("stopped", foreground, [0])
        stopped.set()
        assert other.exception() is None and other.result() is True
    signal.signal(signal.SIGINT, before)


def test_a_failure_stops_the_maps_within_its_job():
    items, begun = iter(range(2000)), threading.Event()

    def work(index):
        if index:
            return Runner().map("inner", lambda _: begun.set() or time.sleep(0.005), items)
        begun.wait(30)
        raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        Runner().map("outer", work, range(2))
    assert next(items) < 1000


def test_a_failure_that_a_task_handles_stops_nothing_else():
    def work(index):
        with pytest.raises(ZeroDivisionError):
            Runner().map("inner", lambda i: 1 / i, range(2))
        return Runner().map("again", abs, [-index])

    assert Runner().map("outer", work, range(4)) == [[0], [1], [2], [3]]


def test_a_map_leaves_the_users_callbacks_registered():
    with Callback():
        assert Runner().map("look", lambda _: len(Callback.active), [0]) == [1]


def run_all_kinds():
    Runner().stage("tune", lambda: Runner().map("starts", abs, [1, 2]))
    Runner().reduce(numbers(10), replace(listing(), name="sum"))


def test_progress_is_silent_unless_asked_for(capsys, caplog):
    run_all_kinds()
    assert not caplog.messages
    with caplog.at_level(logging.INFO, "bigemu"):
        run_all_kinds()
    assert "sum: 1,000 rows ..." in caplog.messages
    assert capsys.readouterr() == ("", "")


def test_progress_in_a_log_is_plain_lines(capsys, monkeypatch):
    monkeypatch.setattr(progress, "LINE_SECONDS", 0)
    with progress.shown():
        run_all_kinds()
    out, err = capsys.readouterr()
    assert not out
    assert "\r" not in err
    for line in ("tune ...", "starts: 50% of 2 jobs", "sum: 30% of 1,000 rows", "sum: done in"):
        assert line in err


@pytest.mark.parametrize("where", ["terminal", "notebook"])
def test_progress_is_a_bar_where_one_can_be_drawn(capsys, monkeypatch, where):
    if where == "terminal":
        monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    else:
        cell = types.SimpleNamespace(update=lambda shown, **_: print(shown["text/plain"]) or cell)
        monkeypatch.setattr("IPython.display.display", cell.update)
        monkeypatch.setattr("IPython.get_ipython", lambda: types.SimpleNamespace(kernel=object()))
        monkeypatch.setattr(progress, "_NOTEBOOK_DELAY", 0)
    with progress.shown() if where == "terminal" else nullcontext():
        run_all_kinds()
    assert "sum: 100%|" in capsys.readouterr()[where == "terminal"]
