"""A fit across separate hosts, or on many workers, gives the model that threads do."""

import subprocess
import time

import dask
import numpy as np
import pytest

from bigemu.runtime.cluster import connect
from tests.runtime.hosts import Network, answers, write_runs
from tests.runtime.processes import Site, wait_until

pytestmark = pytest.mark.slow
WORKERS = [f"worker{number}" for number in range(4)]


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    write_runs(path := tmp_path_factory.mktemp("hosts") / "runs.zarr")
    return path


@pytest.fixture(scope="module")
def threaded(runs):
    with dask.config.set(scheduler="threads"):
        return answers(runs)


@pytest.fixture
def network():
    try:
        network = Network()
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("network namespaces need root, and iproute2")
    yield network
    network.close()


@pytest.fixture
def site(tmp_path):
    site = Site(tmp_path, {"DASK_NUM_WORKERS": "2", "AWS_EC2_METADATA_DISABLED": "true"})
    yield site
    site.close()


def test_hosts_of_which_one_is_cut_off_and_one_killed(network, site, threaded):
    for host in ("storage", "scheduler", "client", *WORKERS):
        network.add(host)
    scheduler = f"tcp://{network.addresses['scheduler']}:8786"
    endpoint = f"http://{network.addresses['storage']}:9000"

    def serve(host, *command):
        flags = "--host", network.addresses[host]
        return site.python("-m", *command, *flags, within=network.on(host))

    def start_worker(host):
        return serve(host, "dask", "worker", scheduler, "--nthreads", 1, "--no-nanny")

    def fit(name, mishap=lambda: None, signal=".training"):
        result = site.folder / f"{name}.npy"
        words = "-m", "tests.runtime.hosts", scheduler, endpoint, len(WORKERS), result
        client = site.python(*words, within=network.on("client"))
        wait_until(lambda: result.with_suffix(signal).exists() or client.poll() is not None, 300)
        assert client.poll() is None, client.said()
        mishap()
        assert client.wait(600) == 0, client.said()
        np.testing.assert_allclose(np.load(result), threaded, 1e-6, 1e-8)

    def cut_off():
        network.set_cable(WORKERS[0], "down")
        time.sleep(60)
        network.set_cable(WORKERS[0], "up")

    def kill_trainer():
        address = (site.folder / "trainer killed.trainer").read_text()
        (host,) = [host for host in WORKERS if f"//{network.addresses[host]}:" in address]
        workers[host].kill()
        workers[host] = start_worker(host)

    storage = serve("storage", "moto.server", "--port", 9000)
    serve("scheduler", "dask", "scheduler", "--port", 8786)
    workers = {host: start_worker(host) for host in WORKERS}
    wait_until(lambda: "Running on" in storage.said())
    fit("undisturbed")
    fit("trainer killed", kill_trainer, signal=".trainer")
    fit("cut", cut_off)
    start_worker(WORKERS[0])  # Dask ends a worker that has lost its scheduler
    fit("killed", workers[WORKERS[1]].kill)


def test_sixteen_workers(site, runs, threaded):
    site.scheduler()
    for _ in range(16):
        site.worker()
    with connect(site.scheduler_file) as client:
        client.wait_for_workers(16)
        np.testing.assert_allclose(answers(runs), threaded, 1e-6, 1e-8)
