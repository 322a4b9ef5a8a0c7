"""A model's parts as plain arrays, with everything that does not depend on x precomputed.

Both the C and the ONNX export are written from these.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bigemu.errors import unsupported
from bigemu.maths.basis import Basis
from bigemu.maths.columns.input_maps import Categorical, Log, Periodic, Power
from bigemu.maths.columns.output_maps import LogOutput, PowerOutput
from bigemu.maths.columns.powers import SoftPower, stacked
from bigemu.maths.model import Model
from bigemu.maths.network import Network
from bigemu.maths.neural.column import ColumnFunctions
from bigemu.maths.neural.dense import DenseFunctions
from bigemu.maths.neural.error_scale import ErrorScale
from bigemu.maths.neural.zoned import ZonedFunctions
from bigemu.maths.router import Router
from bigemu.maths.sweeps import Sweep


class Monomials(NamedTuple):
    """The terms of a polynomial in (values − origin) · scale."""

    degree: int  # −1 for none
    origin: np.ndarray
    scale: np.ndarray


class OutputMaps(NamedTuple):
    """The maps of the levels of a model's m live outputs."""

    is_log: np.ndarray  # (m,)
    is_power: np.ndarray  # (m,)
    power: SoftPower  # its arrays have an entry for each output that `is_power`


class VarianceFactors(NamedTuple):
    """The arrays from which an RBF network's variance terms are computed.

    The network has r kernels, q trend functions and j modes (the directions in which its posterior
    is diagonal). `bigemu.maths.network.Network` defines the arrays.
    """

    modes: np.ndarray  # (r, j)
    trend_modes: np.ndarray  # (q, j)
    trend_root: np.ndarray  # (q, q)
    mode_variances: np.ndarray  # (j + q, columns)
    signal: np.ndarray  # (columns,) multiplies 1 − UᵀA⁻¹U, which the centres cannot represent
    noise: np.ndarray
    cholesky: np.ndarray | None


@dataclass(frozen=True)
class FlatNetwork:
    """An RBF network whose weights and variances are already scaled by its share of each output."""

    basis: Basis
    columns: np.ndarray
    weights: np.ndarray
    spread: VarianceFactors | None  # None if it adds no variance

    @property
    def polynomial(self) -> Monomials:
        trend = self.basis.trend
        return Monomials(trend.degree, trend.origin, 1 / trend.spread)


def check_known(model: Model, target: str) -> None:
    """Raise if the model has a part for which the exports have no formula."""
    for column_map in model.transform.maps.values():
        if type(column_map) not in (Log, Periodic, Categorical, Power):
            raise unsupported("input map", column_map, target)
    for output_map, _ in model.output_transform.maps:
        if type(output_map) not in (LogOutput, PowerOutput):
            raise unsupported("output map", output_map, target)
    functions = model.mixture.global_network.basis.trend.functions
    if functions is None or type(functions) is ColumnFunctions:
        return
    for network in functions.copies if type(functions) is ZonedFunctions else (functions,):
        if type(network) is not DenseFunctions:
            raise unsupported("neural network", network, target)


def output_maps_of(model: Model) -> OutputMaps:
    transform = model.output_transform.take(np.flatnonzero(model.live))
    outputs = range(transform.n_outputs)
    chosen = transform.chosen
    return OutputMaps(
        is_log=np.array([transform.scale_of(j) == "log" for j in outputs]),
        is_power=np.array([j in chosen for j in outputs]),
        power=stacked(chosen[j] for j in sorted(chosen)),
    )


def laws_on_live_outputs(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """Return the laws' coefficients (l, m), and each output's RMSE (m,) on its mapped scale.

    Both are zero for an output that is in no law.
    """
    laws = model.coding.physics.laws
    assert laws is not None
    readout = model.readout
    found = np.zeros((len(laws) + 1, len(model.live)))
    found[:-1, laws.columns] = laws.of_outputs
    found[-1, laws.columns] = (readout.typical_errors * readout.units)[laws.columns]
    return found[:-1, model.live], found[-1, model.live]


def baseline_of(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """Return where each live output is among the cheap model's live ones, and its factor."""
    baseline = model.coding.baseline
    assert baseline is not None
    places = np.maximum(np.cumsum(baseline.model.live) - 1, 0)
    return places[model.live], baseline.factors[model.live]


def in_single(values: np.ndarray) -> np.ndarray | None:
    """Return the values in single precision, or None if that would change any of them."""
    with np.errstate(over="ignore", under="ignore"):
        single = values.astype("<f4")
    return single if np.array_equal(single, values) else None


def global_networks(model: Model, std: bool) -> list[FlatNetwork]:
    mixture = model.mixture
    every = np.arange(model.mixture.width)
    return [
        _flat(m.network, every[m.columns], m.of_mean[0], m.of_variance[0] * std, model.variance)
        for m in mixture.global_contributions
    ]


def patch_networks(model: Model, std: bool) -> list[FlatNetwork]:
    if (patches := model.mixture.patches) is None:
        return []
    every = np.arange(model.mixture.width)
    blend = patches.blend
    return [_flat(net, every, blend, blend * std, model.variance) for net in patches.networks]


def _flat(
    net: Network, columns: np.ndarray, of_mean: np.ndarray, of_variance: np.ndarray, kind: str
) -> FlatNetwork:
    if not of_variance.any():
        return FlatNetwork(net.basis, columns, net.weights * of_mean, None)
    of_trend = np.tile(net.signal * net.nugget, (len(net.trend_root), 1))
    signal = net.signal
    others = of_variance
    # The cluster variance (eq 22) has only the term in 1 − UᵀA⁻¹U, with another factor.
    if kind == "cluster":
        signal = net.penalty / max(len(net.modes) - 2, 1)
        others = 0 * of_variance
    spread = VarianceFactors(
        net.modes,
        net.trend_modes,
        net.trend_root,
        mode_variances=np.vstack([net.mode_variance, of_trend]) * others,
        signal=signal * of_variance * net.has_cluster_term,
        noise=net.noise * others,
        cholesky=net.cholesky if net.has_cluster_term else None,
    )
    return FlatNetwork(net.basis, columns, net.weights * of_mean, spread)


def zones_of(model: Model) -> tuple[tuple[DenseFunctions, ...], Router | None]:
    """Return a learned trend's hidden layers, one copy for each zone, and the zones' router.

    There are no copies without a dense network, and no router unless there are several.
    """
    functions = model.mixture.global_network.basis.trend.functions
    if isinstance(functions, ZonedFunctions):
        return functions.copies, functions.router if functions.copies[1:] else None
    return ((functions,) if isinstance(functions, DenseFunctions) else ()), None


def scale_layers(scale: ErrorScale) -> tuple[DenseFunctions, np.ndarray]:
    """Split the neural network that predicts the errors' size into hidden layers and last layer.

    The hidden layers take the trend's functions as their inputs, with no further scaling.
    """
    *body, head = scale.layers
    width = len(body[0]) - 1
    return DenseFunctions(np.zeros(width), np.ones(width), tuple(body)), head


def equations_of(model: Model) -> tuple[Monomials, np.ndarray, np.ndarray]:
    """Return the polynomial constraints that the training inputs obey, in the user's units.

    The result holds their terms, their coefficients, and how far from zero each may be.
    """
    if (found := model.region.constraints) is None:
        return Monomials(-1, np.empty(0), np.empty(0)), np.empty((0, 0)), np.empty(0)
    terms = Monomials(found.degree, found.origin, model.transform.ordered / found.spread)
    return terms, found.coefficients, found.reach


def mix_of(model: Model) -> np.ndarray:
    """Return the error model's coefficients of its variance terms, shape (8, c).

    The last row is for the learned size of the errors, and is zero if the model has none.
    """
    mix = model.error_model.mix
    return np.pad(mix, ((0, 8 - len(mix)), (0, 0)))


def stencils_of(sweep: Sweep) -> tuple[np.ndarray, np.ndarray]:
    """Return the interpolation stencil of each gap between the levels of a swept input.

    The result holds the levels that the stencil uses (gaps, width), and the cubic that gives each
    level's weight (gaps, width, 4), with the highest power first.
    """
    gaps = np.arange(len(sweep.levels) - 1)
    near = sweep.near(gaps)
    return sweep.levels[near], sweep.cardinals.c.transpose(1, 2, 0)[gaps[:, None], near]
