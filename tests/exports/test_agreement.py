"""Every kind of model gives the same answers from C and from ONNX as from Python."""

import numpy as np
import onnx
import onnxruntime
import pytest

import bigemu
from tests.exports import host
from tests.exports.models import KINDS, assert_agrees, fitted

pytestmark = pytest.mark.filterwarnings("ignore::bigemu.BigemuWarning")


PARTS = {  # that a kind is there to try
    "exact": lambda model: model.mixture.networks[1:],
    "exact, without noise": lambda model: any(
        n.cholesky is not None for n in model.mixture.networks
    ),
    "patched": lambda model: model.mixture.patches,
    "learned, patched": lambda model: model.mixture.patches,
    "learned": lambda model: model.calibration.scale and model.calibration.bend is not None,
    "zoned": lambda model: model.mixture.networks[0].basis.trend.functions.copies[2:],
    "field": lambda model: any(n.basis.metric.warp is not None for n in model.mixture.networks),
    "swept": lambda model: [sweep.interpolated for sweep in model.sweeps] == [True, True],
    "constrained": lambda model: model.region.constraints.degree == 2,
}


@pytest.mark.parametrize("kind", KINDS)
def test_the_exports_agree_with_python(kind, tmp_path, request):
    assert PARTS.get(kind, bool)(fitted(kind)[0]._fit.model)
    check_onnx(kind, tmp_path)
    check_c(kind, request.getfixturevalue("library"), tmp_path)


def check_c(kind, library, tmp_path):
    emu, spelt, points, spread = fitted(kind)
    bigemu.export(emu, tmp_path / "c")
    model = host.Loaded(library, tmp_path / "c" / "model.bin")
    assert_agrees(kind, *model.predict(points))
    assert_agrees(kind, np.vstack([model.predict(row[None], False)[0] for row in points]))
    found = model.gradient(points) / spread.max()
    np.testing.assert_allclose(
        found, emu.gradient(spelt).reshape(found.shape) / spread.max(), 1e-6, 1e-5
    )
    bigemu.export(emu, tmp_path / "c", std=False)
    mean, std = host.Loaded(library, tmp_path / "c" / "model.bin").predict(points, status=2)
    assert_agrees(kind, mean)
    assert np.isnan(std).all()


def check_onnx(kind, tmp_path):
    emu, _, points, spread = fitted(kind)
    bigemu.export(emu, path := tmp_path / "model.onnx")
    onnx.checker.check_model(path, full_check=True)
    session = onnxruntime.InferenceSession(path)
    results = session.run(None, {"X": points})
    assert len(results) == (1 if "patched" in kind else 2)
    assert_agrees(kind, *results)
    for n in (0, 1):
        assert session.run(["mean"], {"X": points[:n]})[0].shape == (n, len(spread))
