"""Time small pieces of a fit on made-up rows, to learn how fast one core of this machine is."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bigemu.data.blocks import Rows, Span
from bigemu.data.dataset import Dataset
from bigemu.maths.basis import Basis, Metric
from bigemu.maths.kernels import KERNELS, BuiltIn
from bigemu.maths.rows.sample import Sample
from bigemu.maths.settings import Settings
from bigemu.maths.solve import Prior, solve
from bigemu.maths.sums import PRECISIONS, GramAccumulator
from bigemu.maths.trends import Trend
from bigemu.maths.tuning.search import KernelParameters, MetricFreedom, tune_exact
from bigemu.runtime.threads import numerical_work
from bigemu.training.plan import Plan
from bigemu.training.preparation import first_survey

# The size of the timed problems: the centres of a network, and the rows of an exact GP. A larger
# size gives truer timings, and takes longer.
SIZE = 256


class Speed(NamedTuple):
    """The seconds that each unit of work takes on one core."""

    survey: float  # to survey one row
    kernel: float  # to evaluate the kernel once
    products: dict[str, float]  # one row's Gram update, divided by centres², by precision
    step: float  # one step of tuning an exact GP on SIZE rows
    solve: float  # to solve a network of SIZE centres from its sums

    def sum_row(self, m: int, precision: str) -> float:
        """Return the seconds to add one row to the sums of `m` basis functions."""
        return m * self.kernel + m * m * self.products[precision]


def stand_in_basis(centers: int, p: int, settings: Settings) -> Basis:
    """Return a basis with random centres, to time or to size a pass with.

    A built-in kernel replaces a user's own, whose code is never run on made-up rows.
    """
    kernel = settings.kernels[0]
    if not isinstance(kernel, BuiltIn):
        kernel = KERNELS["matern52"]
    points = np.random.default_rng(0).random((centers, p))
    trend = Trend(max(0, kernel._tail_degree), np.zeros(p), np.ones(p))
    return Basis(kernel, Metric(np.zeros(p), np.full(p, 4 / np.sqrt(p))), points, trend)


def measure(data: Dataset, plan: Plan) -> Speed:
    settings = plan.settings
    inputs = len(data.schema.input_names)
    rng = np.random.default_rng(1)
    p = min(plan.coordinates, 200)
    n = max(2, min(2**14, 2**19 // (inputs + plan.outputs)))
    rows = Rows(1 + rng.random((n, inputs)), 1 + rng.random((n, plan.outputs)))
    for column, labels in data.schema.labels:
        is_text = column in data.schema.text_columns
        rows.X[:, column] = rng.choice(np.arange(len(labels)) if is_text else labels, n)
    survey = first_survey(data, settings)[1]
    basis = stand_in_basis(SIZE, p, settings)
    X = rng.random((4096, p))
    N = rng.random((4096, 1))
    parameters = KernelParameters(KERNELS["matern52"], basis.metric)
    block = Sample(X[:SIZE], N[:SIZE], np.ones(SIZE))
    with numerical_work():
        surveying = _seconds(lambda: survey.per_block(rows, (Span(0, 0, n),)).sample.settle()) / n
        kernel = _seconds(basis.evaluate, X, np.ones((basis.size, 1))) / (len(X) * basis.size)
        exact = GramAccumulator.create(basis, "exact")
        products = {}
        for name in PRECISIONS:
            accumulator = (
                exact if name == "exact" else replace(exact, precision=name, whitener=None)
            )
            value = _seconds(accumulator, X, N) / (len(X) * basis.size)
            products[name] = max(value - kernel, value / 3) / basis.size
        sums = exact(X[:1024], N[:1024])
        return Speed(
            surveying,
            kernel,
            products,
            _seconds(tune_exact, parameters, [block], MetricFreedom("diagonal"), 1),
            _seconds(lambda: solve(basis, exact.factor(sums), Prior())),
        )


def _seconds(function: Callable[..., Any], *arguments: Any) -> float:
    """Time the quicker of two calls, in this thread's CPU time so that other jobs do not count."""

    def once() -> float:
        started = time.thread_time()
        function(*arguments)
        return time.thread_time() - started

    return max(min(once(), once()), 1e-4)
