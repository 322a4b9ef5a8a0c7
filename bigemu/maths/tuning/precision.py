"""Choose the cheapest arithmetic for summing the rows that loses under 1% of accuracy."""

from dataclasses import replace

import numpy as np

from bigemu.maths.basis import Basis
from bigemu.maths.rows.sample import Sample
from bigemu.maths.solve import Prior, solve
from bigemu.maths.sums import PRECISIONS, GramAccumulator

# The rows in a trial, for each basis function. More make the trial more like the whole pass over
# the data, and slower.
_ROWS_PER_FUNCTION = 12
# A pass with fewer rows than this many trials is simply done at the "exact" precision.
_WORTH_A_TRIAL = 40
# The rounding error that is allowed, relative to the model's own error. An independent error of
# this size adds 0.25% to the RMSE.
_TOLERANCE = 0.07


def choose_precision(basis: Basis, sample: Sample, n_rows: float, prior: Prior) -> str:
    """Return the cheapest precision whose predictions match the exact ones, in a trial on `sample`.

    `n_rows` is the number of rows that will be summed at that precision.
    """
    size = min(_ROWS_PER_FUNCTION * basis.size, 3 * len(sample) // 4)
    if n_rows < _WORTH_A_TRIAL * size or size < 2 * basis.size:
        return "exact"
    trial = sample[:size]
    check = sample[size : size + 4096]
    factor = GramAccumulator.create(basis, "exact").reduce(trial.X, trial.N, trial.weights)
    reference = solve(basis, factor, prior)
    # Shrink λ, so that it is as small against the trial's sums as it will be against all rows'.
    weak = replace(prior, nugget=float(reference.nugget.min()) * size / n_rows)
    expected = solve(basis, factor, weak).mean(check.X)
    error = np.minimum(
        np.square(expected - check.N).mean(axis=0),
        np.square(reference.mean(check.X) - check.N).mean(axis=0),
    )
    for precision in PRECISIONS[:-1]:
        cheap = GramAccumulator.create(basis, precision).reduce(trial.X, trial.N, trial.weights)
        loss = np.square(solve(basis, cheap, weak).mean(check.X) - expected).mean(axis=0)
        if np.all(loss <= _TOLERANCE**2 * error):
            return precision
    return "exact"
