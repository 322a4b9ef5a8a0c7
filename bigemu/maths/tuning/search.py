"""Learn a kernel, a metric and the centres' places from a sample, in a bounded number of steps."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize

from bigemu.maths.basis import Distances, Metric, own_distance
from bigemu.maths.columns import warps
from bigemu.maths.kernels import Kernel, has_own_distance
from bigemu.maths.rows.sample import Mapper, Sample, serial
from bigemu.maths.tuning import likelihood

# A lower λ fits smooth data closer, and risks the factorisation.
_LOG_NUGGETS = (np.log(1e-12), np.log(1e3))
# Of a metric in one climb: wider reaches further, and lets a step stray.
_LOG_STRETCHES = (-8.0, 7.0)
# Of a warp, as the logarithm of its slopes' ratio across the rows: the bound, and the spread of its
# prior. Larger ones follow sharper changes at an edge, and let chance bend more.
_MOST_WARP, _LIKELY_WARP = 8.0, 1.5


@dataclass(frozen=True)
class KernelParameters:
    """What tuning learns about a kernel."""

    kernel: Kernel
    metric: Metric
    nugget: float = 0.05
    cost: float = np.inf
    unit_signal: bool = False  # σ² is known, and the outputs have been divided by σ
    finest: np.ndarray | None = None  # (p,) the most that a diagonal metric's entries may become


@dataclass(frozen=True)
class MetricFreedom:
    """How a metric may change: not at all, "scale", "diagonal" (per input) or "full"."""

    form: str | None
    stiffness: float = 0.0  # the precision of a normal prior on the change
    warps: bool = False  # an exact GP's length scales may also vary along their inputs

    def size(self, p: int) -> int:
        return {None: 0, "scale": 1, "diagonal": p, "full": p + p * p}[self.form]

    def bounds(self, shape: KernelParameters) -> list[tuple[float, float]]:
        p = len(shape.metric.origin)
        (least, most) = _LOG_STRETCHES
        room = np.full(p, most)
        if shape.finest is not None and self.form == "diagonal":
            room = np.clip(np.log(shape.finest / shape.metric.matrix), 0, most)
        return [(least, room[i]) if i < p else (-30.0, 30.0) for i in range(self.size(p))]

    def matrix(self, theta: np.ndarray, p: int) -> np.ndarray:
        """The change M, which takes coordinates z to z M."""
        stretch = np.exp(theta[:p]) * np.ones(p) if self.form else np.ones(p)
        shear = theta[p:].reshape(p, p) * (1 - np.eye(p)) if self.form == "full" else 0
        return stretch[:, None] * (np.eye(p) + shear)

    def pull_back(self, theta: np.ndarray, by_matrix: np.ndarray) -> np.ndarray:
        p = len(by_matrix)
        by_stretch = (by_matrix * self.matrix(theta, p)).sum(axis=1)
        if self.form == "full":
            by_shear = np.exp(theta[:p, None]) * by_matrix * (1 - np.eye(p))
            return np.concatenate([by_stretch, by_shear.ravel()])
        return by_stretch.sum(keepdims=True) if self.form == "scale" else by_stretch[: len(theta)]

    def apply(self, theta: np.ndarray, metric: Metric) -> Metric:
        M = self.matrix(theta, len(metric.origin))
        if self.form == "full":
            return replace(metric, matrix=metric.full @ M)
        return replace(metric, matrix=metric.matrix * M.diagonal())


def tune_exact(
    shape: KernelParameters,
    blocks: Sequence[Sample],
    freedom: MetricFreedom,
    steps: int,
    fix_nugget: bool = False,
) -> KernelParameters:
    """Climb the exact likelihood of `blocks`, from `shape`."""
    kernel = shape.kernel
    p = blocks[0].X.shape[1]
    n = sum(map(len, blocks))
    own = has_own_distance(kernel)
    if freedom.warps:
        (block,) = blocks
        return _tune_warped(shape, block, freedom, steps)
    if own:
        freedom = replace(freedom, form="scale" if freedom.form else None)
        start = [(own_distance(kernel, b.X, b.X) * shape.metric.matrix[0]) ** 2 for b in blocks]
    else:
        start = [Z - Z.mean(axis=0) for Z in (shape.metric(block.X) for block in blocks)]

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        theta = x[1:]
        M = freedom.matrix(x[1:], p)
        if own:
            squared = [d2 * M[0, 0] ** 2 for d2 in start]
        else:
            squared = [Distances(Z @ M, exact_near_zero=True)(Z @ M) for Z in start]
        cost, by_squared, by_nugget = likelihood.exact(
            kernel, squared, blocks, np.exp(x[0]), shape.unit_signal
        )
        if own:
            by_theta = np.full(len(theta), 2 * sum(map(np.vdot, by_squared, squared)))
        else:
            by_matrix = sum(
                4 * Z.T @ (E.sum(axis=1)[:, None] * Z - E @ Z) @ M
                for Z, E in zip(start, by_squared, strict=True)
            )
            by_theta = freedom.pull_back(theta, np.asarray(by_matrix))
        held = freedom.stiffness / n * theta
        return cost + held @ theta / 2, np.concatenate([[by_nugget], by_theta + held])

    log_nugget = float(np.clip(np.log(shape.nugget + 1e-300), *_LOG_NUGGETS))
    bounds = [(log_nugget, log_nugget) if fix_nugget else _LOG_NUGGETS, *freedom.bounds(shape)]
    x, cost = _descend(objective, np.r_[log_nugget, np.zeros(freedom.size(p))], bounds, steps)
    metric = freedom.apply(x[1:], shape.metric)
    return replace(shape, metric=metric, nugget=float(np.exp(x[0])), cost=cost)


def _tune_warped(
    shape: KernelParameters, block: Sample, freedom: MetricFreedom, steps: int
) -> KernelParameters:
    (n, p) = block.X.shape
    metric = shape.metric
    centred = block.X - metric.origin
    span = np.ptp(block.X, axis=0)
    span[span == 0] = np.inf
    stiffness = np.repeat([0, freedom.stiffness, _LIKELY_WARP**-2], [1, p, p]) / n

    def metric_at(x: np.ndarray) -> Metric:
        return Metric(metric.origin, metric.matrix * np.exp(x[1:-p]), x[-p:] / span)

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        Z = metric_at(x)(block.X)
        squared = Distances(Z, exact_near_zero=True)(Z)
        cost, (E,), by_nugget = likelihood.exact(shape.kernel, [squared], [block], np.exp(x[0]))
        by_z = 4 * (E.sum(axis=1)[:, None] * Z - E @ Z)
        by_warp = (by_z * warps.by_warp(centred, x[-p:] / span)).sum(axis=0)
        gradient = np.r_[by_nugget, (by_z * Z).sum(axis=0), by_warp * metric_at(x).matrix / span]
        return cost + stiffness @ x**2 / 2, gradient + stiffness * x

    warp = np.zeros(p) if metric.warp is None else metric.warp * np.ptp(block.X, axis=0)
    start = np.r_[np.clip(np.log(shape.nugget + 1e-300), *_LOG_NUGGETS), np.zeros(p), warp]
    bounds = [_LOG_NUGGETS, *freedom.bounds(shape), *[(-_MOST_WARP, _MOST_WARP)] * p]
    x, cost = _descend(objective, start, bounds, steps)
    return replace(shape, metric=metric_at(x), nugget=float(np.exp(x[0])), cost=cost)


def tune_low_rank(
    shape: KernelParameters,
    centers: np.ndarray,
    sample: Sample,
    freedom: MetricFreedom,
    steps: int,
    *,
    move: bool = False,
    mapper: Mapper = serial,
) -> tuple[KernelParameters, np.ndarray]:
    """Climb the network's own likelihood, moving the centres too if asked. One step only scores."""
    (r, p) = centers.shape
    n = len(sample)
    Z = shape.metric(sample.X)
    C = shape.metric(centers)
    size = freedom.size(p)
    reach = np.sqrt(r)  # one centre matters about 1/r as much as the metric: even out the steps

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        theta = x[:size]
        M = freedom.matrix(x[:size], p)
        moved = C + reach * x[size:].reshape(r, p) if move else C
        cost, by_rows, by_centers = likelihood.low_rank(
            shape.kernel,
            Z=Z @ M,
            C=moved @ M,
            sample=sample,
            nugget=None,
            mapper=mapper,
            with_gradient=steps > 1,
            unit_signal=shape.unit_signal,
        )
        held = freedom.stiffness / n * theta
        if steps == 1:
            return cost, np.zeros_like(x)
        by_theta = freedom.pull_back(theta, Z.T @ by_rows + moved.T @ by_centers) + held
        by_moves = reach * (by_centers @ M.T).ravel() if move else []
        return cost + held @ theta / 2, np.concatenate([by_theta, by_moves])

    bounds = freedom.bounds(shape)
    if move:
        bounds += [(-np.inf, np.inf)] * (r * p)
    x, cost = _descend(objective, np.zeros(len(bounds)), bounds, steps)
    if move:
        centers = centers + reach * x[size:].reshape(r, p) @ np.linalg.inv(shape.metric.full)
    return replace(shape, metric=freedom.apply(x[:size], shape.metric), cost=cost), centers


class _OutOfSteps(Exception):
    pass


def _descend(
    objective: Callable[[np.ndarray], tuple[float, np.ndarray]],
    start: np.ndarray,
    bounds: list[tuple[float, float]],
    steps: int,
) -> tuple[np.ndarray, float]:
    """The best of at most `steps` evaluations by L-BFGS-B. Effort is counted, never timed."""
    best = (start, np.inf)
    used = 0
    unit = 1.0

    def counted(x: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best, used, unit
        if used == steps:
            raise _OutOfSteps
        used += 1
        try:
            cost, gradient = objective(x)
        except np.linalg.LinAlgError:  # a step too far, where rounding breaks the factorisation
            return (min(best[1], 1e3) + 1) / unit, np.zeros_like(x)
        if used == 1:  # the first step is as long as the gradient, so give it a sensible length
            unit = 2 * float(np.linalg.norm(gradient)) + 1e-3
        if cost < best[1]:
            best = (x.copy(), float(cost))
        return cost / unit, gradient / unit

    try:
        if len(start) and any(low < high for low, high in bounds):
            options = {"maxcor": 20, "ftol": 1e-5, "gtol": 1e-5}
            minimize(counted, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        else:
            counted(start)
    except _OutOfSteps:
        pass
    return best
