"""Every kind of model gives the same answers from C and from ONNX as from Python.

`make test-lowest` runs this file with an old onnxruntime too.
"""

import numpy as np
import onnx
import onnxruntime
import pytest

import bigemu
from bigemu.exports import onnx_mean
from bigemu.maths.kernels import KERNELS
from bigemu.maths.neural.column import ColumnFunctions
from tests.exports import host
from tests.exports.models import KINDS, assert_agrees, assert_rows_are_independent, fitted

pytestmark = pytest.mark.filterwarnings("ignore::bigemu.BigemuWarning")


def parts_of(emu):
    """The name of every part that the emulator's first member has, and each export must handle."""
    model = emu._fit.model
    mixture, network = model.mixture, model.mixture.global_network
    basis, constraints = network.basis, model.region.constraints
    flags = {
        "exact": emu._fit.exact,
        "several networks": len(mixture.networks) > 1,
        "Cholesky factor": any(one.cholesky is not None for one in mixture.networks),
        "many inputs": model.transform.width > onnx_mean._SUBTRACTED_COORDINATES,
        "patches": mixture.patches is not None,
        "learned trend": basis.trend.is_learned,
        "error scale": model.error_model.scale is not None,
        "recalibration": model.error_model.recalibration is not None,
        "three zones": len(getattr(basis.trend.functions, "copies", ())) > 2,
        "components": model.coding.components is not None,
        "warps": any(one.basis.metric.warp is not None for one in mixture.networks),
        "two sweeps": [sweep.interpolated for sweep in model.sweeps] == [True, True],
        "quadratic constraint": constraints is not None and constraints.degree == 2,
        f"{len(model.fidelities)} fidelities": True,
        "several members": len(emu._members) > 1,
        "column network": isinstance(basis.trend.functions, ColumnFunctions),
        "floors": any(one.model.output_transform.floors is not None for one in emu._members),
        **{part: getattr(model.coding.physics, part) for part in ("bounds", "stepping", "laws")},
    }
    return {
        *(name for name, is_there in flags.items() if is_there),
        *(f"{own.name.split()[0]} input" for own in model.transform.maps.values()),
        *(f"{own.name_at(0).split()[0]} output" for own, _ in model.output_transform.maps),
        f"{basis.kernel.name} kernel",
        f"{network.prior} prior",
        f"{model.variance} variance",
        f"trend of degree {basis.trend.degree}",
    }


PARTS = {  # that each kind is there to try
    "exact": {"exact", "several networks"},
    "exact, without noise": {"exact", "Cholesky factor"},
    "exact, with many inputs": {"exact", "many inputs"},
    **{name: {f"{name} kernel"} for name in KERNELS},
    "quadratic": {"trend of degree 2"},
    "weights' prior": {"weights prior", "posterior variance"},
    "cluster GP": {"cluster variance", "trend of degree -1"},
    "log": {"log input", "log output"},
    "patched": {"patches"},
    "learned": {"learned trend", "error scale", "recalibration"},
    "learned, patched": {"learned trend", "patches"},
    "zoned": {"three zones"},
    "field": {"components", "warps", "log output"},
    "swept": {"two sweeps"},
    "constrained": {"quadratic constraint"},
    "labelled": {"periodic input", "categorical input"},
    "masked": {"several members"},
    "learned, labelled": {"learned trend", "periodic input", "categorical input"},
    "learned, log": {"learned trend", "log input", "log output"},
    "learned field": {"learned trend", "components"},
    "masked, patched": {"several members", "patches"},
    "masked, learned": {"several members", "learned trend"},
    "patched, labelled": {"patches", "categorical input", "log output"},
    "skewed": {"power input", "power output", "log output", "floors"},
    "skewed, constrained": {"power input", "quadratic constraint"},
    "skewed, masked": {"several members", "power input", "power output", "floors"},
    "skewed, bounded, lawful": {"bounds", "laws", "floors", "power output", "log output"},
    "stepped": {"stepping", "bounds", "laws", "power output", "learned trend"},
    "stepped to next values": {"stepping", "laws", "log output"},
    "dear, skewed": {"2 fidelities", "power input", "power output", "log output", "floors"},
    "dear field": {"2 fidelities", "components"},
    "dear, on a learned model": {"2 fidelities"},
    "dearest": {"3 fidelities"},
    "column": {"column network", "power input", "power output", "floors"},
}


@pytest.mark.parametrize("kind", KINDS)
def test_the_exports_agree_with_python(kind, tmp_path, request):
    assert PARTS[kind] <= parts_of(fitted(kind)[0])
    check_python(kind)
    check_onnx(kind, tmp_path)
    check_c(kind, request.getfixturevalue("library"), tmp_path)


@pytest.mark.long
@pytest.mark.parametrize("compiler", ["gcc", host.CLANG])
def test_fast_maths_changes_nothing_that_matters(compiler, tmp_path):
    library = host.library(tmp_path, compiler, ["-O3", "-ffast-math"])
    kinds = ("gaussian", "log", "constrained", "labelled", "patched, labelled", "zoned")
    for kind in (*kinds, "skewed", "column", "stepped"):
        check_c(kind, library, tmp_path)
    emu, _, points, _ = fitted("labelled")
    bigemu.export(emu, tmp_path / "c")
    model = host.Loaded(library, tmp_path / "c" / "model.bin")
    X = points[:3].copy()
    X[:, 1] = model.call("label", 1, b"peat"), np.inf, 5
    assert np.isnan(X[0, 1])
    assert np.isnan(model.predict(X, status=3)).all() and np.isnan(model.gradient(X, 3)).all()


def test_single_precision_stays_far_within_a_models_own_error(tmp_path):
    library = host.library(tmp_path, flags=["-O2", "-DBIGEMU_SINGLE"])
    for kind in ("learned", "zoned", "column", "stepped"):
        emu, _, points, _ = fitted(kind)
        X = points[9:50]
        bigemu.export(emu, tmp_path / kind)
        model = host.Loaded(library, tmp_path / kind / "model.bin")
        mean, std = emu.predict(X, True)
        found, found_std = model.predict(X)
        for own in (found, *model.predict(X, with_std=False)):
            assert 0 < (np.abs(own - mean) / emu._fit.scores.rmse).max() < 0.1
        np.testing.assert_allclose(found_std, std, 0.01)
        gradient = emu.gradient(X)
        np.testing.assert_allclose(model.gradient(X), gradient, 0.01, 1e-3 * gradient.std())


def test_a_huge_input_never_gets_a_small_std(library, tmp_path):
    emu, _, points, _ = fitted("constrained")
    bigemu.export(emu, tmp_path)
    X = np.repeat(points[:1], 16, axis=0)
    X[:, 0] = 10.0 ** np.r_[6, 150:165]
    model = host.Loaded(library, tmp_path / "model.bin")
    for row in (X, X[:, [1, 0, 2, 3]], X[:, [2, 1, 0, 3]], X[:, [3, 1, 2, 0]]):
        std = model.predict(row)[1]
        assert not (std < 0.99 * std[0]).any()


def check_python(kind):
    emu = fitted(kind)[0]
    spelt = emu._fit.schema.spelt
    assert_rows_are_independent(
        kind, lambda X: (*emu.predict(spelt(X), True), emu.gradient(spelt(X)))
    )


def check_c(kind, library, tmp_path):
    emu, spelt, points, spread = fitted(kind)
    bigemu.export(emu, tmp_path / "c")
    model = host.Loaded(library, tmp_path / "c" / "model.bin")
    assert_agrees(kind, *model.predict(points))
    assert_agrees(kind, *model.predict(points, with_std=False))
    assert_agrees(kind, np.vstack([model.predict(row[None], False)[0] for row in points]))
    assert_rows_are_independent(kind, lambda X: (*model.predict(X), model.gradient(X)))
    found = model.gradient(points) / spread.max()
    np.testing.assert_allclose(
        found, emu.gradient(spelt).reshape(found.shape) / spread.max(), 1e-6, 1e-5
    )
    bigemu.export(emu, tmp_path / "c", std=False)
    model = host.Loaded(library, tmp_path / "c" / "model.bin")
    np.testing.assert_array_equal(model.is_outside(points), emu.is_outside(spelt))
    mean, std = model.predict(points, status=2)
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
    assert_rows_are_independent(kind, lambda X: session.run(None, {"X": X}))
    for n in (0, 1):
        assert session.run(["mean"], {"X": points[:n]})[0].shape == (n, len(spread))
