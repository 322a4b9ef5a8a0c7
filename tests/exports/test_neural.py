"""Neural networks of every shape, the room that they take, and damage to their counts."""

import struct
import zlib
from dataclasses import replace

import numpy as np
import onnxruntime
import pytest
from numpy.testing import assert_allclose

import bigemu
from bigemu.errors import InputError
from bigemu.exports import exporting
from bigemu.exports.exporting import source_of
from bigemu.maths.uncertainty.region import Region
from tests.exports import built, host

pytestmark = pytest.mark.filterwarnings("ignore::bigemu.BigemuWarning")


def assert_exports_agree(emu, library, folder, rows=27):
    X = np.random.default_rng(1).normal(size=(rows, emu.n_features_in_))
    bigemu.export(emu, folder / "c", std=False)
    bigemu.export(emu, folder / "m.onnx", std=False)
    model = host.Loaded(library, folder / "c" / "model.bin")
    session = onnxruntime.InferenceSession(folder / "m.onnx")
    for mean in (model.predict(X, False)[0], session.run(None, {"X": X})[0]):
        assert_allclose(mean, emu.predict(X), 1e-10, 1e-11)
    assert_allclose(model.gradient(X[:2]), emu.gradient(X[:2]), 1e-8, 1e-9)


@pytest.mark.parametrize(
    "shape",  # levels, channels, scalars, width and blocks
    [
        (30, 3, 4, 32, 4),
        (4, 1, 0, 1, 1),
        (5, 2, 1, 7, 2),
        (7, 1, 2, 16, 1),
        (9, 1, 0, 19, 2),
        (10, 2, 3, 24, 1),
    ],
)
def test_a_column_network_of_any_shape(shape, library, tmp_path):
    assert_exports_agree(built.column_model(*shape), library, tmp_path)


@pytest.mark.parametrize(("width", "rows"), [(5, 6), (17, 7), (17, 11), (40, 29), (131, 1)])
def test_a_dense_network_of_any_width(width, rows, library, tmp_path):
    assert_exports_agree(built.dense_model(2, 3, width, 3), library, tmp_path, rows)


@pytest.mark.parametrize("flags", [["-O1"], ["-O1", "-DWITHOUT_EXTENSIONS"]])
def test_products_without_wide_vectors(flags, tmp_path, monkeypatch):
    source = source_of("bigemu.c").decode()
    portable = source.replace("#ifdef __GNUC__", "#ifndef WITHOUT_EXTENSIONS")
    assert portable != source
    (tmp_path / "bigemu.c").write_text(portable)
    flags = [*flags, "-I", host.HOST]
    monkeypatch.setattr(host, "HOST", tmp_path)
    library = host.library(tmp_path, "gcc", flags)
    assert_exports_agree(built.column_model(9, 1, 0, 19, 2), library, tmp_path)


def test_a_wide_model_takes_under_a_megabyte_without_its_std(library, tmp_path):
    emu = built.with_powers(built.dense_model(18, 256, 160, 6), range(18), range(256))
    model = emu._fit.model
    Z = np.random.default_rng(0).normal(size=(25_000, 18))
    region = Region.create(model.region.metric, Z, Z.min(axis=0), Z.max(axis=0), len(Z))
    coding = replace(model.coding, transform=model.coding.transform.with_floors(np.full(256, -1e9)))
    emu = built.with_model(emu, region=region, coding=coding)
    assert_exports_agree(emu, library, tmp_path)
    for name in ("c/model.bin", "m.onnx"):
        assert (tmp_path / name).stat().st_size < 10**6


def test_weights_that_need_double_precision_keep_it(library, tmp_path):
    sizes = []
    for rounding in (0, 1e-9):
        assert_exports_agree(built.dense_model(2, 3, 16, 2, rounding), library, tmp_path)
        sizes.append((tmp_path / "c" / "model.bin").stat().st_size)
    assert sizes[1] - sizes[0] == 4 * (3 + 17) * 16


def test_a_column_network_that_needs_too_much_stack_is_refused(library, tmp_path, monkeypatch):
    emu = built.column_model(100, 1, 0, 64, 24)
    with pytest.raises(InputError, match="4 MB of stack"):
        bigemu.export(emu, tmp_path, std=False)
    monkeypatch.setattr(exporting, "_MOST_STACK", 2**30)
    bigemu.export(emu, tmp_path, std=False)
    with pytest.raises(OSError, match="4 MB of stack"):
        host.Loaded(library, tmp_path / "model.bin")


def test_every_count_and_index_of_a_column_network_is_checked(library, tmp_path):
    bigemu.export(built.column_model(5, 2, 1, 7, 2), tmp_path, std=False)
    path = tmp_path / "model.bin"
    raw = path.read_bytes()
    words = np.frombuffer(raw[32:], "<u8")
    start = (raw.index(struct.pack("<4Q", 7, 4, 5, 3)) - 32) // 8
    end = (raw.index(struct.pack("<4Q", 0, 1, 0, 1), 32 + 8 * start) - 32) // 8 + 5
    integers = [at for at in range(start, end) if words[at] < 100]
    assert len(integers) == 4 + 15 + 1 + 1 + 4 + 2 + 18 + 1
    for at in integers:
        for value in (5000, 2**63, 2**64 - 1):
            damaged = words.copy()
            damaged[at] = value
            path.write_bytes(raw[:24] + struct.pack("<Q", zlib.crc32(damaged)) + damaged.tobytes())
            with pytest.raises(OSError, match="it is damaged"):
                host.Loaded(library, path)
