"""Optimise length scales, the nugget and centres by marginal likelihood, in bounded steps."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize

from bigemu.maths.basis import Distances, Metric, own_distance
from bigemu.maths.columns import warps
from bigemu.maths.kernels import Kernel, has_own_distance
from bigemu.maths.rows.sample import Mapper, Sample, serial
from bigemu.maths.tuning import likelihood

# The bounds on log λ. A lower λ fits smooth data more closely, and risks a failed factorisation.
_LOG_NUGGETS = (np.log(1e-12), np.log(1e3))
# The bounds on the log of a metric's change in one optimisation. Wider ones reach further, and let
# a step stray.
_LOG_STRETCHES = (-8.0, 7.0)
# The bound on an input warp, and the std of its prior. A warp is measured here as the log of the
# ratio of its slopes at the two ends of the rows' range. Larger values follow sharper changes at an
# edge, and fit more warps that are due to chance.
_MOST_WARP, _LIKELY_WARP = 8.0, 1.5


@dataclass(frozen=True)
class KernelParameters:
    """A kernel with its hyperparameters, the metric and the nugget, while they are tuned."""

    kernel: Kernel
    metric: Metric
    nugget: float = 0.05
    cost: float = np.inf  # the negative log marginal likelihood per row, with any penalties
    unit_signal: bool = False  # σ² is known, and the outputs have been divided by σ
    finest: np.ndarray | None = None  # (p,) upper bounds on a diagonal metric's entries


@dataclass(frozen=True)
class MetricFreedom:
    """The parametrisation of a metric's change in tuning, by a vector θ.

    `form` is None (no change), "scale" (one factor), "diagonal" (a factor for each input) or
    "full". θ holds the logarithms of the factors and then, for "full", a p × p shear.
    """

    form: str | None
    stiffness: float = 0.0  # the precision of a normal prior on the change
    warps: bool = False  # an exact GP's length scales may also vary along their inputs

    def size(self, p: int) -> int:
        """Return the length of θ for p coordinates."""
        return {None: 0, "scale": 1, "diagonal": p, "full": p + p * p}[self.form]

    def bounds(self, params: KernelParameters) -> list[tuple[float, float]]:
        """Return the optimiser's bounds on each element of θ."""
        p = len(params.metric.origin)
        least, most = _LOG_STRETCHES
        room = np.full(p, most)
        if params.finest is not None and self.form == "diagonal":
            room = np.clip(np.log(params.finest / params.metric.matrix), 0, most)
        return [(least, room[i]) if i < p else (-30.0, 30.0) for i in range(self.size(p))]

    def matrix(self, theta: np.ndarray, p: int) -> np.ndarray:
        """Return the change M (p, p) that θ stands for, which takes coordinates z to z M."""
        stretch = np.exp(theta[:p]) * np.ones(p) if self.form else np.ones(p)
        shear = theta[p:].reshape(p, p) * (1 - np.eye(p)) if self.form == "full" else 0
        return stretch[:, None] * (np.eye(p) + shear)

    def pull_back(self, theta: np.ndarray, by_matrix: np.ndarray) -> np.ndarray:
        """Convert a gradient with respect to M into one with respect to θ."""
        p = len(by_matrix)
        by_stretch = (by_matrix * self.matrix(theta, p)).sum(axis=1)
        if self.form == "full":
            by_shear = np.exp(theta[:p, None]) * by_matrix * (1 - np.eye(p))
            return np.concatenate([by_stretch, by_shear.ravel()])
        return by_stretch.sum(keepdims=True) if self.form == "scale" else by_stretch[: len(theta)]

    def apply(self, theta: np.ndarray, metric: Metric) -> Metric:
        """Return `metric` with the change θ applied."""
        M = self.matrix(theta, len(metric.origin))
        if self.form == "full":
            return replace(metric, matrix=metric.full @ M)
        return replace(metric, matrix=metric.matrix * M.diagonal())


def tune_exact(
    params: KernelParameters,
    blocks: Sequence[Sample],
    freedom: MetricFreedom,
    steps: int,
    fix_nugget: bool = False,
) -> KernelParameters:
    """Maximise the exact GP marginal likelihood of independent `blocks`, starting from `params`."""
    kernel = params.kernel
    p = blocks[0].X.shape[1]
    n = sum(map(len, blocks))
    own = has_own_distance(kernel)
    if freedom.warps:
        (block,) = blocks
        return _tune_warped(params, block, freedom, steps)
    if own:
        freedom = replace(freedom, form="scale" if freedom.form else None)
        start = [(own_distance(kernel, b.X, b.X) * params.metric.matrix[0]) ** 2 for b in blocks]
    else:
        start = [Z - Z.mean(axis=0) for Z in (params.metric(block.X) for block in blocks)]

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        theta = x[1:]
        M = freedom.matrix(x[1:], p)
        if own:
            squared = [d2 * M[0, 0] ** 2 for d2 in start]
        else:
            squared = [Distances(Z @ M, exact_near_zero=True)(Z @ M) for Z in start]
        cost, by_squared, by_nugget = likelihood.exact(
            kernel, squared, blocks, np.exp(x[0]), params.unit_signal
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

    log_nugget = float(np.clip(np.log(params.nugget + 1e-300), *_LOG_NUGGETS))
    bounds = [(log_nugget, log_nugget) if fix_nugget else _LOG_NUGGETS, *freedom.bounds(params)]
    x, cost = _descend(objective, np.r_[log_nugget, np.zeros(freedom.size(p))], bounds, steps)
    metric = freedom.apply(x[1:], params.metric)
    return replace(params, metric=metric, nugget=float(np.exp(x[0])), cost=cost)


def _tune_warped(
    params: KernelParameters, block: Sample, freedom: MetricFreedom, steps: int
) -> KernelParameters:
    """Tune as `tune_exact` does on one block, with a warp of each input as well."""
    n, p = block.X.shape
    metric = params.metric
    centred = block.X - metric.origin
    span = np.ptp(block.X, axis=0)
    span[span == 0] = np.inf
    stiffness = np.repeat([0, freedom.stiffness, _LIKELY_WARP**-2], [1, p, p]) / n

    def metric_at(x: np.ndarray) -> Metric:
        return Metric(metric.origin, metric.matrix * np.exp(x[1:-p]), x[-p:] / span)

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        Z = metric_at(x)(block.X)
        squared = Distances(Z, exact_near_zero=True)(Z)
        cost, (E,), by_nugget = likelihood.exact(params.kernel, [squared], [block], np.exp(x[0]))
        by_z = 4 * (E.sum(axis=1)[:, None] * Z - E @ Z)
        by_warp = (by_z * warps.by_warp(centred, x[-p:] / span)).sum(axis=0)
        gradient = np.r_[by_nugget, (by_z * Z).sum(axis=0), by_warp * metric_at(x).matrix / span]
        return cost + stiffness @ x**2 / 2, gradient + stiffness * x

    warp = np.zeros(p) if metric.warp is None else metric.warp * np.ptp(block.X, axis=0)
    start = np.r_[np.clip(np.log(params.nugget + 1e-300), *_LOG_NUGGETS), np.zeros(p), warp]
    bounds = [_LOG_NUGGETS, *freedom.bounds(params), *[(-_MOST_WARP, _MOST_WARP)] * p]
    x, cost = _descend(objective, start, bounds, steps)
    return replace(params, metric=metric_at(x), nugget=float(np.exp(x[0])), cost=cost)


def tune_low_rank(
    params: KernelParameters,
    centers: np.ndarray,
    sample: Sample,
    freedom: MetricFreedom,
    steps: int,
    *,
    move: bool = False,
    mapper: Mapper = serial,
) -> tuple[KernelParameters, np.ndarray]:
    """Maximise the network's own, low-rank marginal likelihood, and return parameters and centres.

    The centres are optimised too if `move` is set. With `steps=1` it only evaluates the cost.
    """
    r, p = centers.shape
    n = len(sample)
    Z = params.metric(sample.X)
    C = params.metric(centers)
    size = freedom.size(p)
    # One centre matters about 1/r as much as the metric, so scale its moves to even out the steps.
    reach = np.sqrt(r)

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        theta = x[:size]
        M = freedom.matrix(x[:size], p)
        moved = C + reach * x[size:].reshape(r, p) if move else C
        cost, by_rows, by_centers = likelihood.low_rank(
            params.kernel,
            Z=Z @ M,
            C=moved @ M,
            sample=sample,
            nugget=None,
            mapper=mapper,
            with_gradient=steps > 1,
            unit_signal=params.unit_signal,
        )
        held = freedom.stiffness / n * theta
        if steps == 1:
            return cost, np.zeros_like(x)
        by_theta = freedom.pull_back(theta, Z.T @ by_rows + moved.T @ by_centers) + held
        by_moves = reach * (by_centers @ M.T).ravel() if move else []
        return cost + held @ theta / 2, np.concatenate([by_theta, by_moves])

    bounds = freedom.bounds(params)
    if move:
        bounds += [(-np.inf, np.inf)] * (r * p)
    x, cost = _descend(objective, np.zeros(len(bounds)), bounds, steps)
    if move:
        centers = centers + reach * x[size:].reshape(r, p) @ np.linalg.inv(params.metric.full)
    return replace(params, metric=freedom.apply(x[:size], params.metric), cost=cost), centers


class _OutOfSteps(Exception):
    """The signal that stops SciPy's optimiser once its evaluations are used up."""


def _descend(
    objective: Callable[[np.ndarray], tuple[float, np.ndarray]],
    start: np.ndarray,
    bounds: list[tuple[float, float]],
    steps: int,
) -> tuple[np.ndarray, float]:
    """Minimise by L-BFGS-B, and return the best point and cost of at most `steps` evaluations.

    The limit is a count and not a time, so that the result does not depend on the machine's speed.
    """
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
