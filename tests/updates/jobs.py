"""Programs that the tests run as processes of their own: python -m tests.updates.jobs NAME ..."""

import os
import signal
import sys
import time

import numpy as np

from tests.updates import stores

SIZES = np.random.default_rng(0).integers(1, 260, 24).tolist()


def batches():
    return [stores.runs(n, seed) for seed, n in enumerate(SIZES, 100)]


def as_xarray(X, y):
    import xarray as xr

    return xr.Dataset({"a": ("run", X[:, 0]), "b": ("run", X[:, 1]), "out": ("run", y)})


def write(library, path):
    """Append uneven batches, and dawdle over each file, so that readers see every stage of it."""
    import zarr

    store = zarr.storage.LocalStore
    plain = store.set

    async def slowly(*args, **options):
        time.sleep(0.025)
        await plain(*args, **options)

    store.set = slowly
    print("ready", flush=True)
    for X, y in batches():
        if library == "zarr":
            stores.append(path, X, y)
        else:
            as_xarray(X, y).to_zarr(path, append_dim="run", consolidated=False)


def die_at(event, count, *words):
    """Kill this process at the `count`-th time that a command calls a function."""
    from importlib import import_module

    from bigemu.cli import main

    module, *path, name = event.split(":")
    owner = import_module(f"bigemu.{module}")
    for step in path:
        owner = getattr(owner, step)
    plain, calls = getattr(owner, name), iter(range(1, 10**6))

    def dying(*args, **options):
        if next(calls) == int(count):
            os.kill(os.getpid(), signal.SIGKILL)
        return plain(*args, **options)

    setattr(owner, name, dying)
    main([*words, "--quiet"])


def read(model, stop):
    """Load until the file `stop` exists, and print each model that is seen."""
    import bigemu

    while True:
        last = os.path.exists(stop)
        emulator = bigemu.load(model)
        print(emulator.n_rows_, repr(float(emulator.predict(stores.POINTS)[0])), flush=True)
        if last:
            return


if __name__ == "__main__":
    {"write": write, "die_at": die_at, "read": read}[sys.argv[1]](*sys.argv[2:])
