"""Soft powers and floors, from the smallest values to the largest."""

from dataclasses import replace

import numpy as np
import onnxruntime
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bigemu
from bigemu.maths.columns.powers import EXPONENTS
from tests.exports import built, host
from tests.exports.models import fitted


def exports_of(emu, library, folder):
    bigemu.export(emu, folder / "c")
    bigemu.export(emu, folder / "m.onnx")
    model = host.Loaded(library, folder / "c" / "model.bin")
    return model, onnxruntime.InferenceSession(folder / "m.onnx")


@pytest.mark.parametrize("exponent", [EXPONENTS[0], EXPONENTS[-1]])
def test_soft_powers_hold_over_all_sizes_and_both_signs(exponent, library, tmp_path):
    emu = built.with_powers(fitted("quadratic")[0], [0], [1], exponent)
    sizes = np.r_[0, 10.0 ** np.arange(-8, 8, 0.5), 1e-200, 1e30, 1e120, 1e200]
    sizes = sizes[sizes**exponent < 1e20]
    X = np.c_[np.r_[sizes, -sizes], np.full(2 * len(sizes), 1.5)]
    model, session = exports_of(emu, library, tmp_path)
    expected = emu.predict(X, return_std=True)
    for mean, std in (model.predict(X), session.run(None, {"X": X})):
        assert_allclose(mean, expected[0], 1e-8)
        assert_allclose(std, expected[1], 1e-5)


def test_a_floor_holds_the_mean_and_its_gradient_and_not_the_std(library, tmp_path):
    plain, _, points, _ = fitted("gaussian")
    X = points[10:100]
    free, std = plain.predict(X, return_std=True)
    floors = np.array([0.0, -np.inf, 1.7])
    coding = plain._fit.model.coding
    coding = replace(coding, transform=coding.transform.with_floors(floors))
    model, session = exports_of(built.with_model(plain, coding=coding), library, tmp_path)
    is_held = free < floors
    assert_array_equal(is_held.any(axis=0), [True, False, True])
    for found in (model.predict(X), session.run(None, {"X": X})):
        assert_allclose(found, [np.maximum(free, floors), std], 1e-4, 1e-6)
        assert_array_equal(found[0] == floors, is_held)
    assert_array_equal(~model.gradient(X).any(axis=2), is_held)
