import tracemalloc

import numpy as np
import pytest

from bigemu.store import records
from bigemu.store.records import EndToEnd, Record
from bigemu.store.versions import ModelStore


def saved(path, arrays):
    ModelStore(path).publish(Record({"summary": {}}, arrays))
    return ModelStore(path).load(lambda _, record: dict(record.arrays))


@pytest.mark.parametrize("seed", range(4))
def test_pieces_are_stored_as_if_they_had_been_joined(tmp_path, monkeypatch, seed):
    monkeypatch.setattr(records, "CHUNK_BYTES", 160)
    rng = np.random.default_rng(seed)
    shapes = [rng.integers(0, 7, rng.integers(0, 3)) for _ in range(12)]
    pieces = [np.transpose(rng.random(shape)) for shape in shapes]
    found = saved(tmp_path / "m.zarr", {"floats": EndToEnd(pieces), "counts": EndToEnd([3, 4])})
    np.testing.assert_array_equal(found["floats"], np.concatenate([np.ravel(p) for p in pieces]))
    np.testing.assert_array_equal(found["counts"], np.array([3, 4]), strict=True)


def test_saving_pieces_never_holds_them_twice(tmp_path, monkeypatch):
    monkeypatch.setattr(records, "CHUNK_BYTES", 2**20)
    pieces = [np.full(2**16, float(i)) for i in range(64)]
    tracemalloc.start()
    try:
        ModelStore(tmp_path / "m.zarr").publish(Record({"summary": {}}, {"a": EndToEnd(pieces)}))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 0.5 * sum(piece.nbytes for piece in pieces)
