"""Measure an emulator's error over the box, on fresh runs that are drawn evenly from it.

The errors of chosen runs cannot stand in for that: they lie where an earlier model was weakest,
and the parts of the box that it was wrongly sure of have none.
"""

import numpy as np

from bigemu.analysis.box import InputBox
from bigemu.maths.basis import tiles
from bigemu.maths.uncertainty.failures import LIKELY
from bigemu.runtime.threads import numerical_work
from bigemu.store.members import Members
from bigemu.store.pooling import make_pools

# A check takes this share of the runs so far, and at least this many. A few runs carry most of the
# squared error, and a smaller check more often misses them all.
_CHECK_SHARE, FEWEST_CHECK_RUNS = 0.2, 40
# The standard errors that are added to the mean squared error, for a bound that seldom flatters.
_STANDARD_ERRORS = 1.5
# The most points, and output values, at which the model's own estimate of its error is taken.
_PROBES, _PROBE_VALUES = 4096, 2**21


def check_size(n_runs: int) -> int:
    return max(FEWEST_CHECK_RUNS, round(_CHECK_SHARE * n_runs))


class BoxError:
    """The normalised error of a model's worst output, over the part of the box where runs succeed.

    It is normalised by the output's spread over the box, if that is less than over the chosen runs.
    """

    def __init__(self, members: Members, box: InputBox) -> None:
        self._model = model = members.model
        X = box.sample(max(64, min(_PROBES, _PROBE_VALUES // len(model.live))))
        with numerical_work():
            risks = members.failures.risk(X)
            predicted = model.predictive(X[risks <= max(LIKELY, np.quantile(risks, 0.05))])
        variances = np.square(predicted.std).mean(axis=0)
        spread = np.sqrt(predicted.mean.var(axis=0) + variances)
        spread = np.minimum(spread, members.merged(lambda fitted: fitted.tally.outputs.std))
        self._pools = make_pools(members.schema.outputs, model.live, spread)
        # What the model's own std expects, which says when a check is worth its runs.
        self.expected = _root_of_worst(self._relative(variances[None])[:, 0])
        # For each pool, the number of fresh runs, and the sums of their squares and fourth powers.
        self._sums = np.zeros((3, len(self._pools)))

    def add(self, X: np.ndarray, Y: np.ndarray) -> None:
        """Count some fresh runs, of which the failed ones have NaN."""
        for rows in tiles(len(X), _PROBE_VALUES // Y.shape[1]):
            with numerical_work():
                squares = self._relative(np.square(self._model.mean(X[rows])[0] - Y[rows]))
            counted = np.isfinite(squares)
            squares = np.where(counted, squares, 0)
            self._sums += np.sum([counted, squares, np.square(squares)], axis=2)

    @property
    def n_runs(self) -> int:
        return int(self._sums[0].max())

    @property
    def measured(self) -> float:
        count, squares, _ = self._sums
        return _root_of_worst(squares / np.maximum(count, 1))

    @property
    def bound(self) -> float:
        """An upper bound on the error that allows for chance. It is infinite on too few runs."""
        if self.n_runs < FEWEST_CHECK_RUNS / 2:
            return np.inf
        count, squares, fourths = self._sums
        count = np.maximum(count, 2)
        mean = squares / count
        doubt = np.sqrt(np.maximum(fourths / count - mean**2, 0) / (count - 1))
        return _root_of_worst(mean + _STANDARD_ERRORS * doubt)

    def _relative(self, squares: np.ndarray) -> np.ndarray:
        return np.array([pool.relative(squares) for pool in self._pools])


def _root_of_worst(squares: np.ndarray) -> float:
    return float(np.sqrt(np.nan_to_num(squares).max()))
