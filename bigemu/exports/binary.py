"""Write model.bin, the file that host/bigemu.c loads. docs/export-format.md describes it."""

import struct
import zlib
from collections.abc import Sequence
from typing import IO, Any

import numpy as np

from bigemu.data.schema import Quantity, Schema
from bigemu.data.selection.labels import spelt
from bigemu.exports import parts
from bigemu.exports.flat_column import FlatColumnNetwork, column_network_of
from bigemu.exports.parts import FlatNetwork, Monomials
from bigemu.maths.basis import Metric
from bigemu.maths.columns.input_maps import Categorical, InputTransform, Periodic, Power
from bigemu.maths.kernels import kernel_name
from bigemu.maths.model import Model
from bigemu.maths.neural.dense import DenseFunctions
from bigemu.maths.router import Router
from bigemu.store.members import Members

MARK, VERSION = b"BIGEMU\r\n", 4
# The file stores indices into these two tuples, so their order is part of the format.
_SCALES = (None, "log", "periodic", "categorical", "power")
_KERNELS = (
    *("gaussian", "matern52", "matern32", "matern12", "inverse_multiquadric"),
    *("multiquadric", "linear_spline", "cubic", "thin_plate"),
)


class _Words:
    """Writes words of eight bytes, and keeps their count and checksum."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self.count = 0
        self.checksum = 0

    def whole(self, *values: Any) -> None:
        """Write integers, or arrays of them, as unsigned words."""
        for value in values:
            self._write(np.asarray(value, "<u8").tobytes())

    def real(self, *values: Any) -> None:
        for value in values:
            self._write(np.asarray(value, "<f8").tobytes())

    def weights(self, values: np.ndarray) -> None:
        """Write a flag and then an array, in single precision if that changes none of it."""
        single = parts.in_single(values)
        self.whole(single is not None)
        if single is None:
            self.real(values)
        else:
            self._write(single.tobytes() + bytes(single.nbytes % 8))

    def optional(self, values: np.ndarray | None) -> None:
        """Write a flag that says whether there is an array, and then the array."""
        self.whole(values is not None)
        self.real(() if values is None else values)

    def text(self, *texts: str) -> None:
        for text in texts:
            raw = text.replace("\0", " ").encode(errors="replace")
            words = len(raw) // 8 + 1
            self._write(struct.pack(f"<Q{8 * words}s", words, raw))

    def _write(self, raw: bytes) -> None:
        self._file.write(raw)
        self.count, self.checksum = self.count + len(raw) // 8, zlib.crc32(raw, self.checksum)


def write_binary(file: IO[bytes], members: Members, std: bool, note: str) -> None:
    file.write(bytes(32))
    out = _Words(file)
    schema = members.schema
    out.text(note)
    out.whole(std)
    _inputs(out, schema, members.model.transform)
    out.whole(len(schema.output_names))
    for name, units in zip(schema.output_names, units_by_column(schema.outputs), strict=True):
        out.text(name, units)
    out.whole(len(members))
    for fitted in members:
        _member(out, fitted.model, std)
    file.seek(0)
    file.write(struct.pack("<8s3Q", MARK, VERSION, out.count, out.checksum))


def stack_bytes(model: Model) -> int:
    """Return the most stack that a call to the C runtime may need, by its loader's formula."""
    return sum(_stack_bytes_of_one(own) for own, _ in model.fidelities)


def _stack_bytes_of_one(model: Model) -> int:
    networks = parts.global_networks(model, False) + parts.patch_networks(model, False)
    longest = max(len(networks), len(model.region.cells), *(len(n.weights) for n in networks))
    widest = max([64, *(zone.layers[0].shape[1] for zone in parts.zones_of(model)[0])])
    c = model.mixture.width
    w = model.transform.width
    copies = 5 if model.coding.baseline else 3 if any(s.interpolated for s in model.sweeps) else 1
    gradients = copies * c * w
    column_words = 0
    if (column := column_network_of(model)) is not None:
        levels, channels = column.cells.shape
        column_words = levels * ((3 * len(column.blocks) + 10) * column.width + channels)
        widest = max(widest, column.n_outputs)
    m = int(model.live.sum())
    decoding = 64 * min(c, 512) + 12 * min(m, 1024) + len(model.coding.physics.laws or ()) * m
    return 8 * (8 * longest + 200 * widest + column_words + 100 * w + 16 * c + gradients + decoding)


def units_by_column(quantities: Sequence[Quantity]) -> list[str]:
    return [q.units or "" for q in quantities for _ in range(q.size)]


def _inputs(out: _Words, schema: Schema, transform: InputTransform) -> None:
    out.whole(len(schema.input_names))
    for j, units in enumerate(units_by_column(schema.inputs)):
        out.text(schema.input_names[j], units)
        own = transform.maps.get(j)
        out.whole(_SCALES.index("power" if isinstance(own, Power) else transform.scale_of(j)))
        if isinstance(own, Power):
            out.real(*own.power)
        elif isinstance(own, Periodic):
            out.real(own.period)
        elif isinstance(own, Categorical):
            out.whole(own.width)
            out.real(own.labels)
            out.text(*map(spelt, schema.labels_of(j) or ()))


def _member(out: _Words, model: Model, std: bool) -> None:
    _coding(out, model, std)
    _physics(out, model)
    _learned_trend(out, model)
    for networks in (parts.global_networks(model, std), parts.patch_networks(model, std)):
        out.whole(len(networks))
        for network in networks:
            _network(out, network)
    if model.mixture.patches is not None:
        _router(out, model.mixture.patches.router)
    sweeps = [sweep for sweep in model.sweeps if std or sweep.interpolated]
    out.whole(len(sweeps))
    for sweep in sweeps:
        out.whole(sweep.coordinate, len(sweep.levels))
        out.real(sweep.levels, sweep.gap_variance if std else ())
        out.whole(sweep.width * sweep.interpolated)
        out.real(*(parts.stencils_of(sweep) if sweep.interpolated else ()))
    _region(out, model)
    if std:
        out.whole(model.variance == "calibrated")
        if model.variance == "calibrated":
            _error_model(out, model)
    out.whole(model.coding.baseline is not None)
    if (baseline := model.coding.baseline) is not None:
        _member(out, baseline.model, std)
        out.real(baseline.model.error_model.misfit if std else ())
        outputs, factors = parts.baseline_of(model)
        out.whole(outputs)
        out.real(factors)


def _coding(out: _Words, model: Model, std: bool) -> None:
    coding = model.coding
    live = np.flatnonzero(model.live)
    maps = parts.output_maps_of(model)
    scales = maps.is_log * _SCALES.index("log") + maps.is_power * _SCALES.index("power")
    out.whole(coding.n_modelled, len(live), live, scales)
    out.real(np.array(maps.power).T)
    for ends in model.readout.bounds.take(live):
        out.optional(ends if np.isfinite(ends).any() else None)
    out.real(coding.shift, coding.scale)
    if std:
        out.real(0 * live if coding.truncation is None else coding.truncation)
    out.optional(None if coding.components is None else coding.components.T)


def _physics(out: _Words, model: Model) -> None:
    physics = model.coding.physics
    if (stepping := physics.stepping) is None:
        out.whole(0)
    else:
        among_live = (np.cumsum(model.live) - 1)[stepping.outputs]
        out.whole(len(among_live), among_live, stepping.inputs, model.readout.state_coordinates)
        out.real(stepping.dt or 0, *stepping.bounds)
    out.whole(len(physics.laws or ()))
    if (laws := physics.laws) is not None:
        of_outputs, typical_errors = parts.laws_on_live_outputs(model)
        out.real(of_outputs, laws.of_inputs, laws.constants, typical_errors)


def _learned_trend(out: _Words, model: Model) -> None:
    zones, router = parts.zones_of(model)
    out.whole(len(zones))
    for zone in zones:
        _dense(out, zone)
    if router is not None:
        _router(out, router)
    if not zones:
        column = column_network_of(model)
        out.whole(column is not None)
        if column is not None:
            _column_network(out, column)


def _points(out: _Words, metric: Metric, places: np.ndarray) -> None:
    out.real(metric.origin)
    out.optional(metric.warp)
    out.whole(metric.matrix.ndim == 2)
    out.real(metric.matrix.T)
    out.whole(len(places))
    out.weights(places.T)


def _router(out: _Words, router: Router) -> None:
    _points(out, router.metric, router.anchors)
    out.real(router.floor, router.reach)


def _polynomial(out: _Words, terms: Monomials) -> None:
    out.whole(terms.degree + 1)
    if terms.degree > 0:
        out.real(terms.origin, terms.scale)


def _dense(out: _Words, dense: DenseFunctions) -> None:
    out.whole(dense.layers[0].shape[1], len(dense.layers))
    out.real(dense.origin, 1 / dense.spread.astype(float))
    out.weights(np.vstack(dense.layers))


def _column_network(out: _Words, network: FlatColumnNetwork) -> None:
    out.whole(network.width, network.n_rising, network.cells.shape)
    out.real(network.origin, network.gains)
    out.whole(network.cells)
    out.weights(network.first)
    out.whole(len(network.blocks))
    for block in network.blocks:
        out.weights(block.gates)
        out.weights(block.mixing)
    out.whole(len(network.head), network.n_outputs, network.read_levels, network.read_outputs)
    out.weights(network.head)


def _network(out: _Words, network: FlatNetwork) -> None:
    basis = network.basis
    factors = network.spread
    out.whole(_KERNELS.index(kernel_name(basis.kernel)))
    _points(out, basis.metric, basis.metric(basis.centers))
    _polynomial(out, network.polynomial)
    out.whole(len(network.columns), network.columns)
    out.real(network.weights.T)
    out.whole(factors is not None)
    if factors is not None:
        out.whole(factors.modes.shape[1])
        out.real(factors.modes.T, factors.trend_modes.T, factors.trend_root.T)
        out.real(factors.mode_variances.T, factors.signal, factors.noise)
        lower = factors.cholesky
        out.optional(None if lower is None else lower[np.tri(len(lower), dtype=bool)])


def _region(out: _Words, model: Model) -> None:
    region = model.region
    _points(out, region.metric, region.cells)
    out.weights(region.radii)
    out.real(*region.box)
    terms, coefficients, reach = parts.equations_of(model)
    _polynomial(out, terms)
    out.whole(len(reach))
    out.real(coefficients.T, reach)


def _error_model(out: _Words, model: Model) -> None:
    error_model = model.error_model
    local = error_model.local_errors
    recalibration = error_model.recalibration
    out.real(local.softness, local.totals.T, local.weights, parts.mix_of(model).T)
    out.whole(0 if recalibration is None else recalibration.shape[1])
    out.real(() if recalibration is None else recalibration.transpose(2, 0, 1))
    out.whole(error_model.scale is not None)
    if error_model.scale is not None:
        body, head = parts.scale_layers(error_model.scale)
        _dense(out, body)
        out.real(head.T, error_model.scale.typical)
