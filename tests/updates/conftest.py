from collections import Counter

import pytest
import zarr

from tests.updates.stores import given_centers, runs, write


@pytest.fixture
def first():
    return runs(2100, 0)


@pytest.fixture
def store(tmp_path, first):
    return write(tmp_path / "runs.zarr", *first)


@pytest.fixture
def emulator(store):
    return given_centers().fit(store)


@pytest.fixture
def model(tmp_path, emulator):
    emulator.save(tmp_path / "model.zarr")
    return tmp_path / "model.zarr"


@pytest.fixture
def chunks_read(monkeypatch):
    """How often Zarr has been asked for each chunk of the arrays called X, by (store, number)."""
    counts, get = Counter(), zarr.storage.LocalStore.get

    async def counting(self, key, *args, **options):
        if key.startswith("X/c/"):
            counts[self.root.name, int(key.split("/")[2])] += 1
        return await get(self, key, *args, **options)

    monkeypatch.setattr(zarr.storage.LocalStore, "get", counting)
    return counts
