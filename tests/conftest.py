"""Real parts shared by the tests. Every server listens on loopback only."""

import logging
import os
import uuid
from pathlib import Path

import pytest

# Test processes share the cores, and a BLAS whose threads have to wait for one crawls.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real data sets beside the checkout."""
    path = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not path.is_dir():
        pytest.skip("the real data sets are not beside this checkout")
    return path


@pytest.fixture(scope="session")
def _s3_endpoint():
    pytest.importorskip("s3fs")
    moto_server = pytest.importorskip("moto.server")
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        server = moto_server.ThreadedMotoServer("127.0.0.1", port=0, verbose=False)
        server.start()
        yield f"http://127.0.0.1:{server.get_host_and_port()[1]}"
        server.stop()


@pytest.fixture
def s3(_s3_endpoint):
    """A fresh bucket on a mock S3 server: (its URL, the storage options that reach it)."""
    import fsspec

    options = {
        "key": "dummy-access-key",
        "secret": "dummy-secret-key",
        "endpoint_url": _s3_endpoint,
    }
    bucket = f"bucket-{uuid.uuid4().hex[:12]}"
    fsspec.filesystem("s3", **options).mkdir(bucket)
    return f"s3://{bucket}", options


@pytest.fixture(scope="session")
def cluster_address():
    """Two one-thread worker processes. Use them through ``with Client(cluster_address):``."""
    from distributed import LocalCluster

    with LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
    ) as cluster:
        yield cluster.scheduler_address


@pytest.fixture(scope="session")
def rippled():
    """Rows of a function that 20 centres cannot fit, and the function."""
    import numpy as np

    def ripples(X):
        return np.sin(9 * X[:, 0] * (1 + X[:, 1])) + np.cos(14 * X[:, 1] ** 2)

    X = np.random.default_rng(0).random((3000, 2))
    return X, ripples(X), ripples


@pytest.fixture(scope="session")
def patched(rippled):
    from bigemu import Emulator

    return Emulator(20, kernel="matern52", max_model_size="2MB").fit(*rippled[:2])


@pytest.fixture
def devices(monkeypatch):
    """The devices that fits and updates were asked to use. The work itself is done on the CPU."""
    from bigemu import parameters

    asked = []
    check = parameters.check

    def on_the_cpu(given, schema):
        asked.append(check(given, schema).device)
        return check({**given, "device": "cpu"}, schema)

    monkeypatch.setattr(parameters, "check", on_the_cpu)
    return asked
