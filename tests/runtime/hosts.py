"""Hosts as network namespaces on one bridge, with no route out. As a program, a client's fit."""

import re
import subprocess
import sys
import threading
import time
import uuid
from pathlib import Path
from unittest import mock

import numpy as np
import zarr

import bigemu
from bigemu.runtime import progress
from bigemu.runtime.cluster import connect
from tests.training.problems import front


def ip(*words):
    subprocess.run(["ip", *words], check=True, capture_output=True)


class Network:
    def __init__(self):
        self._prefix, self._made, self.addresses = f"bigemu-{uuid.uuid4().hex[:8]}", [], {}
        self._hub = self._namespace("hub")
        ip("-n", self._hub, "link", "add", "name", "switch", "up", "type", "bridge")

    def add(self, host):
        own, address = self._namespace(host), f"10.77.0.{len(self.addresses) + 1}"
        ip("-n", self._hub, "link", "add", host, "type", "veth", "peer", "eth0", "netns", own)
        ip("-n", self._hub, "link", "set", host, "master", "switch", "up")
        ip("-n", own, "address", "add", f"{address}/24", "dev", "eth0")
        for link in ("lo", "eth0"):
            ip("-n", own, "link", "set", link, "up")
        self.addresses[host] = address

    def on(self, host):
        return "ip", "netns", "exec", f"{self._prefix}-{host}"

    def set_cable(self, host, state):
        ip("-n", self._hub, "link", "set", host, state)

    def close(self):
        for name in self._made:
            ip("netns", "delete", name)

    def _namespace(self, host):
        ip("netns", "add", name := f"{self._prefix}-{host}")
        self._made.append(name)
        return name


def write_runs(path, storage_options=None):
    group = zarr.open_group(path, mode="w", storage_options=storage_options)
    for name, values in zip("Xy", front(60_000), strict=True):
        group.create_array(name, data=values, chunks=(5000, values.shape[1]))


def answers(path, storage_options=None):
    """Of a fit with every stage: a trend that is fed pools of rows, its zones, and patches."""
    emu = bigemu.Emulator(trend="learned", refine=True, effort=9, max_model_size="16MB")
    with (
        mock.patch("bigemu.data.dataset.MAX_BLOCK_ROWS", 5000),
        mock.patch.multiple("bigemu.maths.neural.sizes", MOST_STEPS=1500, _ROWS_PER_ZONE=3500),
        mock.patch.multiple("bigemu.training.plan", SAMPLE_ROWS=20_000, _POOL_ROWS=20_000),
    ):
        emu.fit(bigemu.open_data(path, storage_options=storage_options))
    assert [gain.part for gain in emu._fit.decisions.gains][2::2] == ["zones", "patches"]
    return np.array(emu.predict(front(200, 1)[0], return_std=True))


def _signal_training(client, signal):
    """Name the worker that trains the trend on a pool. Signal once every worker has a zone."""
    trainers, has_pool = [], False
    while not (has_pool and trainers):
        busy = client.processing()
        has_pool |= "collect-rows" in str(busy)
        trainers = [
            w for w, keys in busy.items() if re.search("learn-the-trend-(?!con)", str(keys))
        ]
        time.sleep(0.02)
    signal.with_suffix(".partial").write_text(trainers[0])
    signal.with_suffix(".partial").rename(signal.with_suffix(".trainer"))
    while not all("-train-" in str(keys) for keys in client.processing().values()):
        time.sleep(0.05)
    signal.touch()


if __name__ == "__main__":
    import fsspec

    scheduler, endpoint, workers, result = *sys.argv[1:4], Path(sys.argv[4])
    options = {"key": "dummy-access-key", "secret": "dummy-secret-key", "endpoint_url": endpoint}
    if not (storage := fsspec.filesystem("s3", **options)).exists("runs"):
        storage.mkdir("runs")
        write_runs("s3://runs/runs.zarr", options)
    with connect(scheduler) as client, progress.shown():
        client.wait_for_workers(int(workers))
        arguments = client, result.with_suffix(".training")
        threading.Thread(target=_signal_training, args=arguments, daemon=True).start()
        np.save(result, answers("s3://runs/runs.zarr", options))
