"""A few nights of scheduled retraining: good batches, a bad one, and a rollback."""

import subprocess
import sys
import tempfile

import numpy as np
import zarr


def bigemu(line, expect=0):
    print(f"\n$ bigemu {line}", flush=True)
    command = [sys.executable, "-m", "bigemu", *line.split(), "--quiet"]
    if subprocess.run(command, cwd=folder).returncode != expect:
        sys.exit(f"That should have ended with status {expect}.")


def simulate(rows, seed, factor=1):
    X = np.random.default_rng(seed).uniform(-np.pi, np.pi, (rows, 3))
    y = np.sin(X[:, 0]) * (1 + 0.1 * X[:, 2] ** 4) + 7 * np.sin(X[:, 1]) ** 2
    store["X"].append(X)
    store["y"].append(factor * y)


with tempfile.TemporaryDirectory() as folder:
    store = zarr.open_group(f"{folder}/runs.zarr", mode="w")
    store.create_array("X", shape=(0, 3), chunks=(1000, 3), dtype="f8")
    store.create_array("y", shape=(0,), chunks=(1000,), dtype="f8")
    simulate(5000, seed=0)
    quick = "--n-centers 200 --kernel gaussian --length-scale 2 --no-refine"
    bigemu(f"fit runs.zarr -o model.zarr {quick}")

    simulate(1000, seed=1)
    bigemu("update model.zarr")

    simulate(500, seed=2, factor=1000)  # the wrong units
    simulate(1000, seed=3)
    bigemu("update model.zarr", expect=3)
    bigemu("update model.zarr --exclude runs.zarr:6000-6500")

    bigemu("rollback model.zarr")
    bigemu("info model.zarr")
