"""The part of the ONNX graph that evaluates a model's RBF networks and its trend.

Every tensor has a row for each point. Z holds the points in the model's w coordinates, and c counts
the standardised outputs or principal components.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from bigemu.exports import parts
from bigemu.exports.flat_column import column_network_of
from bigemu.exports.graphs import WHOLE, Tensor, whole
from bigemu.exports.onnx_neural import column_outputs, hidden
from bigemu.exports.parts import FlatNetwork, Monomials, VarianceFactors
from bigemu.maths.basis import Metric
from bigemu.maths.fast.blas import invert_lower
from bigemu.maths.kernels import kernel_name
from bigemu.maths.model import Model
from bigemu.maths.router import Router
from bigemu.maths.sweeps import Sweep

# Up to this many coordinates, a squared distance is unrolled into nodes for each coordinate. That
# is quicker than a loop, but makes a larger graph.
_SUBTRACTED_COORDINATES = 16
_PROFILES: dict[str, Callable[[Tensor], Tensor]] = {  # each kernel, of the squared distance
    "gaussian": lambda u: (u * -0.5).exp(),
    "matern12": lambda u: (-u.sqrt()).exp(),
    "matern32": lambda u: (1 + (a := (3 * u).sqrt())) * (-a).exp(),
    "matern52": lambda u: (1 + (a := (5 * u).sqrt()) + u * (5 / 3)) * (-a).exp(),
    "inverse_multiquadric": lambda u: 1 / (u + 1).sqrt(),
    "multiquadric": lambda u: -(u + 1).sqrt(),
    "linear_spline": lambda u: -u.sqrt(),
    "cubic": lambda u: u * u.sqrt(),
    "thin_plate": lambda u: u * u.op("Max", 1e-300).op("Log") * 0.5,
}


def zeros_like_rows(Z: Tensor, width: int) -> Tensor:
    return Z.take([0]) * np.zeros((1, width))


def lengths(metric: Metric, Z: Tensor) -> Tensor:
    """Return Z in the metric's coordinates, in which one unit is one length scale."""
    centred = Z - metric.origin
    if metric.warp is not None:
        bent = (centred * metric.warp).op("Min", 30.0)
        is_tiny = bent.op("Abs").op("Less", 1e-100)
        centred = centred * is_tiny.choose(1.0, bent.expm1() / is_tiny.choose(1.0, bent))
    return centred * metric.matrix if metric.matrix.ndim == 1 else centred @ metric.matrix


def squared_distances(L: Tensor, places: Any, width: int) -> Tensor:
    """Return the squared distance from each row of L to each column of `places`.

    It sums squared differences instead of expanding the square, so that the distance at a centre is
    exactly zero. A kernel with a cusp there needs that.
    """
    places = places if isinstance(places, Tensor) else L.graph.constant(places)
    if width <= _SUBTRACTED_COORDINATES:
        return reduce(add, ((L.take([d]) - places.take([d], 0)).squared() for d in range(width)))

    def step(d: Tensor, total: Tensor) -> Tensor:
        return total + (L.take(d).unsqueezed(1) - places.take(d, 0).unsqueezed(0)).squared()

    return L.graph.fold(L.graph.constant(whole(range(width))), L @ places * 0, step)


def monomials(terms: Monomials, Z: Tensor) -> list[Tensor]:
    found = [zeros_like_rows(Z, 1) + 1] if terms.degree >= 0 else []
    if terms.degree >= 1:
        found.append((Z - terms.origin) * terms.scale)
    if terms.degree == 2:
        left, right = np.triu_indices(len(terms.origin))
        found.append(found[1].take(left) * found[1].take(right))
    return found


def learned_functions(model: Model, Z: Tensor) -> Tensor | None:
    if (column := column_network_of(model)) is not None:
        return column_outputs(column, Z)
    zones, router = parts.zones_of(model)
    if router is None:
        return hidden(zones[0], Z) if zones else None

    def of_zone(index: Tensor, rows: Tensor) -> Tensor:
        stacks = map(np.array, zip(*(zone.layers for zone in zones), strict=True))
        layers = [[_entry(part, index) for part in (s[:, :-1], s[:, -1])] for s in stacks]
        return hidden(zones[0], rows, layers)

    return _blended(router, Z, zones[0].layers[0].shape[1], of_zone)


def _entry(stack: np.ndarray, index: Tensor) -> Tensor:
    return index.graph.constant(stack).take(index, axis=0)


def _blended(
    router: Router, Z: Tensor, width: int, of_cluster: Callable[[Tensor, Tensor], Tensor]
) -> Tensor:
    """Return the router's weighted sum of `of_cluster` over its clusters (patches or zones).

    Each cluster is evaluated only at the rows where its weight is above zero. A row so far out that
    its distances overflow is in no cluster, as in `Router.route`. Its weights must be zero and not
    NaN, since the weights of all the rows are summed to find the clusters that are in use.
    """
    count, w = router.anchors.shape
    squared = squared_distances(lengths(router.metric, Z), router.anchors.T, w)
    is_routed = squared.is_finite_row()
    excess = is_routed.choose(squared - squared.least(), 0.0)
    unit = excess.smallest(min(8, count), count).most()
    gaps = (excess / ((unit + router.floor) * router.reach)).op("Min", 1.0)
    weights = (1 - gaps).squared() * (1 + 2 * gaps)
    weights = is_routed.choose(weights / weights.sum(), 0.0)

    def step(index: Tensor, total: Tensor) -> Tensor:
        own = weights.take(index)
        rows = own.nonzero()
        values = of_cluster(index, Z.take(rows, 0)) * own.take(rows, 0).unsqueezed(1)
        return total.op("ScatterND", rows.unsqueezed(1), total.take(rows, 0) + values)

    return Z.graph.fold(weights.sum(0, keep=False).nonzero(), zeros_like_rows(Z, width), step)


def _patches(networks: list[FlatNetwork], router: Router, Z: Tensor) -> Tensor:
    """Return the patches' blended mean. They are padded to one size with centres of zero weight."""
    bases = [network.basis for network in networks]
    first = networks[0]
    most = max(len(basis.centers) for basis in bases)
    w = router.anchors.shape[1]

    def padded(values: np.ndarray) -> np.ndarray:
        return np.pad(values, ((0, most - len(values)), (0, 0)))

    def of_patch(index: Tensor, rows: Tensor) -> Tensor:
        def own(values: list[np.ndarray]) -> Tensor:
            return _entry(np.array(values), index)

        L = (rows - own([b.metric.origin for b in bases])) @ own([b.metric.full for b in bases])
        squared = squared_distances(L, own([padded(b.metric(b.centers)).T for b in bases]), w)
        split = [np.split(n.weights, [len(n.basis.centers)]) for n in networks]
        mean = _PROFILES[kernel_name(first.basis.kernel)](squared) @ own(
            [padded(s[0]) for s in split]
        )
        if terms := monomials(first.polynomial, rows):
            mean = mean + Z.graph.side_by_side(terms) @ own([s[1] for s in split])
        return mean

    return _blended(router, Z, len(first.columns), of_patch)


def _variances(factors: VarianceFactors, radial: Tensor, trend: Tensor | None) -> list[Tensor]:
    """Return a network's three variance terms: the cluster term, the posterior and the noise."""
    t = represented = radial @ factors.modes
    free = [t] if trend is None else [t - trend @ factors.trend_modes, trend @ factors.trend_root]
    if (lower := factors.cholesky) is not None:
        # ONNX has no triangular solve. The inverse with one step of iterative refinement is as
        # accurate.
        inverse = t.graph.constant(invert_lower(lower).T)
        represented = radial @ inverse
        represented = represented + (radial - represented @ lower.T) @ inverse
    gap = (1 - represented.squared().sum()).op("Max", 0.0)
    posterior = t.graph.side_by_side(free).squared() @ factors.mode_variances
    return [gap * factors.signal, posterior, gap * 0 + factors.noise]


def mixture(model: Model, Z: Tensor, std: bool) -> Tensor:
    """Return the c means, followed with `std` by c columns for each of the three variance terms."""
    c = model.mixture.width
    graph = Z.graph
    functions = learned_functions(model, Z)
    pieces = []
    places = []
    for network in parts.global_networks(model, std):
        basis = network.basis
        places_of_centers = basis.metric(basis.centers).T
        w = model.transform.width
        squared = squared_distances(lengths(basis.metric, Z), places_of_centers, w)
        radial = _PROFILES[kernel_name(basis.kernel)](squared)
        trend = ([] if functions is None else [functions]) + monomials(network.polynomial, Z)
        own = [graph.side_by_side([radial, *trend]) @ network.weights]
        if network.spread is not None:
            own += _variances(network.spread, radial, graph.side_by_side(trend) if trend else None)
        pieces += own
        places += [term * c + network.columns for term in range(len(own))]
    total = [graph.side_by_side(pieces).take(np.argsort(np.concatenate(places)))] if pieces else []
    if (patches := model.mixture.patches) is not None:
        total.append(_patches(parts.patch_networks(model, False), patches.router, Z))
    return reduce(add, total)


def located(sweep: Sweep, Z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the gap between levels that each row is in (n,), and its two ends, each (n, 1)."""
    inner = np.r_[sweep.levels[1:-1], np.inf]
    gap = Z.take([sweep.coordinate]).op("GreaterOrEqual", inner).real().sum(keep=False)
    gap = gap.op("Cast", to=WHOLE)
    return gap, _entry(sweep.levels[:-1, None], gap), _entry(sweep.levels[1:, None], gap)


def surface(model: Model, Z: Tensor, std: bool, sweeps: Sequence[Sweep] | None = None) -> Tensor:
    """Return the same columns as `mixture`, interpolating between the levels of swept inputs.

    Along an input that is marked as interpolated, the networks are evaluated only on its levels.
    The means are then interpolated by cubics, and the variances linearly.
    """
    sweeps = [s for s in model.sweeps if s.interpolated] if sweeps is None else sweeps
    if not sweeps:
        return mixture(model, Z, std)
    sweep = sweeps[0]
    w, c = (model.transform.width, model.mixture.width)
    gap, low, high = located(sweep, Z)
    nodes, cubics = parts.stencils_of(sweep)
    z = Z.take([sweep.coordinate])
    levels = _entry(nodes, gap)
    t = z.clipped(low, high) - low
    a = [_entry(cubics[:, :, power], gap) for power in range(4)]
    slopes = (3 * a[0] * t + 2 * a[1]) * t + a[2]
    curves = ((a[0] * t + a[1]) * t + a[2]) * t + a[3] + (z - z.clipped(low, high)) * slopes
    along = t / (high - low)
    lines = levels.op("Equal", low).real() * (1 - along) + levels.op("Equal", high).real() * along
    is_swept = np.arange(w) == sweep.coordinate
    corners = Z.graph.constant(is_swept).choose(levels.unsqueezed(2), Z.unsqueezed(1))
    columns = c * (4 if std else 1)
    values = surface(model, corners.reshaped(-1, w), std, sweeps[1:]).reshaped(
        -1, sweep.width, columns
    )
    weights = Z.graph.constant(np.arange(columns) < c).choose(
        curves.unsqueezed(2), lines.unsqueezed(2)
    )
    return (values * weights).sum(keep=False)
