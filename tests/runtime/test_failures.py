"""Whatever dies, the result is that of a clean run, or the error says what to do."""

import gc
import json
import os
import signal
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from shutil import which
from tempfile import TemporaryDirectory

import dask
import numpy as np
import psutil
import pytest
from distributed import Client

from bigemu.errors import InputError, RunError
from bigemu.runtime.cluster import connect
from bigemu.runtime.passes import Runner
from bigemu.runtime.waves import Pass
from tests.runtime.counting import (
    BLOCK,
    blas_threads,
    has_each_row_once,
    listing,
    numbers,
    partitioned_pass,
    reads,
)
from tests.runtime.processes import Site, is_running, wait_until
from tests.runtime.workloads import N_BLOCKS, WORKLOADS

pytestmark = pytest.mark.long

slow = pytest.mark.slow
WAVE_BLOCKS = 48  # on two threads


@pytest.fixture
def site(tmp_path):
    site = Site(tmp_path, {"DASK_NUM_WORKERS": "2"})
    yield site
    site.close()


@pytest.fixture(params=["count", pytest.param("fit", marks=slow)])
def workload(request):
    return request.param


@cache
def clean(workload):
    """The result of an undisturbed run, and how many blocks it read."""
    with dask.config.set(scheduler="threads"), TemporaryDirectory() as folder:
        log = Path(folder, "log")
        return WORKLOADS[workload](numbers(N_BLOCKS, log=log)), len(reads(log))


def assert_same_as_clean(workload, result):
    np.testing.assert_allclose(result, clean(workload)[0], rtol=1e-7, atol=1e-7)


def start_job(site, workload, **where):
    return site.python("-m", "tests.runtime.workloads", workload, site.folder, json.dumps(where))


def test_workers_die_are_all_replaced_and_join_late(site, workload):
    log = site.folder / "log"

    def has_read(worker):
        wait_until(lambda: job.done() or sum(pid == worker.pid for _, pid in reads(log)) > 5)
        assert not job.done(), job.result()

    site.scheduler()
    first, second = site.worker(), site.worker()
    with connect(site.scheduler_file) as client, ThreadPoolExecutor(1) as pool:
        client.wait_for_workers(2, timeout=60)
        # The job is slow until the last worker has joined, however long that takes to start.
        (brake := site.folder / "brake").touch()
        data = numbers(N_BLOCKS, log=log, brake=brake, failures=2, failing_row=100 * BLOCK)
        job = pool.submit(WORKLOADS[workload], data)
        try:
            has_read(first)
            first.kill()
            has_read(second)
            second.kill()
            has_read(site.worker())
            late = site.worker()
            client.wait_for_workers(2, timeout=60)
            brake.unlink()
            assert_same_as_clean(workload, job.result(120))
        finally:
            client.close()
    assert late.pid in {pid for _, pid in reads(log)}


@pytest.mark.parametrize(
    ("number", "after", "where"),
    [
        (signal.SIGKILL, N_BLOCKS + 70, {}),
        pytest.param(signal.SIGKILL, 70, {"workers": 2}, marks=slow),
        pytest.param(signal.SIGKILL, N_BLOCKS, {}, marks=slow),
        pytest.param(signal.SIGTERM, 70, {}, marks=slow),
        pytest.param(signal.SIGTERM, N_BLOCKS + 70, {"workers": 2}, marks=slow),
        pytest.param(signal.SIGINT, 70, {}, marks=slow),
        pytest.param(signal.SIGINT, 70, {"workers": 2}, marks=slow),
    ],
)
def test_a_killed_client_leaves_no_process_and_resumes(site, workload, number, after, where):
    log = site.folder / "log"
    job = start_job(site, workload, **where)
    wait_until(lambda: job.poll() is not None or len(reads(log)) >= after - 60)
    (brake := site.folder / "brake").touch()  # or the job could end before the signal is sent
    wait_until(lambda: job.poll() is not None or len(reads(log)) >= after)
    family = psutil.Process(job.pid).children(recursive=True)
    # A terminal sends Ctrl-C to the whole process group.
    (os.killpg if number == signal.SIGINT else os.kill)(job.pid, number)
    assert job.wait(20) == (-number if number == signal.SIGKILL else 128 + number)
    wait_until(lambda: not any(map(is_running, family)), 20)
    assert number == signal.SIGKILL or "Traceback" not in job.said(), job.said()
    assert not (site.folder / "result.npy").exists()

    brake.unlink()
    again = start_job(site, workload, **where)
    assert again.wait(120) == 0, again.said()
    assert "Warning" not in again.said()
    assert_same_as_clean(workload, np.load(site.folder / "result.npy"))
    assert len(reads(log)) <= clean(workload)[1] + WAVE_BLOCKS


def test_a_worker_dies_while_it_plays_a_hand(site):
    site.scheduler()
    first, _, data = site.worker(), site.worker(), numbers(8)
    with connect(site.scheduler_file) as client, ThreadPoolExecutor(1) as pool:
        client.wait_for_workers(2)
        job = pool.submit(Runner().run_partitioned, data, partitioned_pass(4, seconds=1.0))
        wait_until(lambda: all("-train-" in str(keys) for keys in client.processing().values()))
        first.kill()
        assert len(job.result()) == 4 and has_each_row_once(job.result(), data)


def test_an_unreachable_scheduler_is_reported(tmp_path, monkeypatch):
    with socket.socket() as deaf, dask.config.set({"distributed.comm.timeouts.connect": "0.3s"}):
        deaf.bind(("127.0.0.1", 0))
        monkeypatch.setenv("DASK_SCHEDULER_ADDRESS", f"tcp://127.0.0.1:{deaf.getsockname()[1]}")
        with pytest.raises(RunError, match=r"Could not reach .* tcp://127\.0\.0\.1"), connect():
            pass
        with pytest.raises(RunError, match=r"absent\.json"), connect(tmp_path / "absent.json"):
            pass


@pytest.mark.parametrize("scheme", ["tcp", "tls"])
def test_a_failed_connection_leaves_no_client_open(scheme):
    def open_clients():
        return {id(o) for o in gc.get_objects() if type(o) is Client and o.status != "closed"}

    before = open_clients()
    with socket.socket() as deaf, dask.config.set({"distributed.comm.timeouts.connect": "0.3s"}):
        deaf.bind(("127.0.0.1", 0))
        address = f"{scheme}://127.0.0.1:{deaf.getsockname()[1]}"
        with pytest.raises((InputError, RunError)) as caught, connect(address):
            pass
    assert open_clients() <= before
    assert address in str(caught.value)  # held until here, so that nothing was collected instead


@pytest.mark.parametrize(
    "where",
    [
        {"scheduler": "tcp://127.0.0.1:1", "workers": 2},
        {"scheduler": "nonsense://127.0.0.1:1"},
        {"workers": 0},
        {"memory_limit": "lots"},
        {"memory_limit": "2"},
    ],
)
def test_bad_cluster_settings_are_refused(where):
    with pytest.raises(InputError), connect(**where):
        pass


@pytest.mark.filterwarnings("ignore::bigemu.BigemuWarning")
def test_no_workers_and_workers_without_bigemu_are_reported(site):
    site.scheduler()
    with connect(site.address) as client:
        with (
            dask.config.set({"bigemu.worker-timeout": "0.2s"}),
            pytest.raises(RunError, match=r"no workers for 0\.2 seconds"),
        ):
            Runner().reduce(numbers(3), listing())
        (site.folder / "bigemu.py").write_text("raise ModuleNotFoundError('bigemu')")
        site.worker(env={"PYTHONPATH": str(site.folder)})
        client.wait_for_workers(1, timeout=60)
        with pytest.raises(RunError, match=r"The worker at .* cannot import bigemu"):
            Runner().reduce(numbers(3), listing())


@slow
@pytest.mark.parametrize(
    ("event", "message"),
    [
        ("workers die", "no workers for 3 seconds"),
        ("scheduler dies", "connection to the Dask scheduler was lost"),
    ],
)
def test_a_cluster_that_fails_mid_run_is_reported(site, event, message):
    scheduler, worker, log = site.scheduler(), site.worker(), site.folder / "log"
    settings = {"bigemu.worker-timeout": "3s", "distributed.comm.timeouts.connect": "3s"}
    with dask.config.set(settings), ThreadPoolExecutor(1) as pool, connect(site.address) as client:
        client.wait_for_workers(1, timeout=60)
        job = pool.submit(Runner().reduce, numbers(1000, log=log, seconds=0.1), listing())
        wait_until(lambda: reads(log))
        (worker if event == "workers die" else scheduler).kill()
        with pytest.raises(RunError, match=message):
            job.result(60)


def test_a_worker_with_no_nanny_has_one_blas_thread_in_a_pass(site):
    site.scheduler()
    site.worker("--nthreads", 2, env={"OPENBLAS_NUM_THREADS": "2"})
    with connect(site.address):
        assert Runner().reduce(numbers(20), Pass("blas", blas_threads, set.union, 0.01)) == {1}


@slow
def test_a_task_that_kills_every_worker_is_given_up():
    fatal = Pass("fatal", lambda rows, block: os._exit(1), max)
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        connect(workers=1),
        pytest.raises(RunError, match="lack of memory"),
    ):
        Runner().reduce(numbers(2), fatal)


@slow
def test_a_local_cluster_listens_on_loopback_only():
    before = {c.laddr for c in psutil.Process().net_connections()}
    with connect(workers=1, memory_limit="1GB"):
        family = [psutil.Process(), *psutil.Process().children(recursive=True)]
        listening = {c.laddr for p in family for c in p.net_connections() if c.status == "LISTEN"}
    assert {address.ip for address in listening - before} == {"127.0.0.1"}


@slow
def test_large_results_and_constants_fit_in_workers_of_one_gigabyte():
    constants = np.ones(20_000_000)
    job = Pass("large", lambda rows, _: constants[:12_500_000] * len(rows), np.add, 0.1, 10**8)
    with connect(workers=2, memory_limit="1GB") as client:
        before = client.run(os.getpid)
        total = Runner().reduce(numbers(24), job)
        spilled = client.run(lambda dask_worker: dask_worker.data.cumulative_metrics)
        assert client.run(os.getpid) == before
    assert (total == 24 * BLOCK).all()
    assert not [key for metrics in spilled.values() for key in metrics if "disk-write" in key]


@slow
@pytest.mark.skipif(not which("openssl"), reason="needs openssl")
def test_tls_through_dasks_own_settings(site, workload):
    key, certificate = site.folder / "key.pem", site.folder / "certificate.pem"
    request = "openssl req -x509 -newkey rsa:2048 -nodes -days 1 -subj /CN=localhost"
    subprocess.run([*request.split(), "-keyout", key, "-out", certificate], check=True)
    prefix = "DASK_DISTRIBUTED__COMM__"
    site.env |= {f"{prefix}REQUIRE_ENCRYPTION": "True", f"{prefix}TLS__CA_FILE": str(certificate)}
    for role in ("SCHEDULER", "WORKER", "CLIENT"):
        site.env |= {f"{prefix}TLS__{role}__CERT": str(certificate)}
        site.env |= {f"{prefix}TLS__{role}__KEY": str(key)}
    site.scheduler("--protocol", "tls")
    site.worker("--protocol", "tls")
    assert site.address.startswith("tls://")
    job = start_job(site, workload, scheduler=site.address)
    assert job.wait(120) == 0, job.said()
    assert_same_as_clean(workload, np.load(site.folder / "result.npy"))
    with pytest.raises(InputError, match="TLS"), connect(site.address):  # with no certificate
        pass


@slow
def test_a_scheduler_that_dies_between_passes_is_not_replaced_by_threads(site):
    scheduler = site.scheduler()
    settings = {"distributed.comm.timeouts.connect": "2s"}
    with dask.config.set(settings), connect(site.address) as client:
        runner = Runner()
        scheduler.kill()
        wait_until(lambda: client.status == "closed")
        with pytest.raises(RunError, match="connection to the Dask scheduler was lost"):
            runner.reduce(numbers(3), listing())


@slow
def test_workers_that_are_all_paused_are_reported(site):
    site.scheduler()
    site.worker("--memory-limit", "20MB")
    with dask.config.set({"bigemu.worker-timeout": "1s"}), connect(site.address) as client:
        workers = lambda: client.scheduler_info()["workers"].values()  # noqa: E731
        wait_until(lambda: [w["status"] for w in workers()] == ["paused"])
        with pytest.raises(RunError, match="paused for lack of memory"):
            Runner().reduce(numbers(3), listing())
