"""Choose the cheapest arithmetic for a pass that loses under 1% of accuracy."""

from dataclasses import replace

import numpy as np

from bigemu.maths.basis import Basis
from bigemu.maths.rows.sample import Sample
from bigemu.maths.solve import Prior, solve
from bigemu.maths.sums import PRECISIONS, GramAccumulator

_ROWS_PER_FUNCTION = 12  # in a trial: more make it more like the pass, and slower
_WORTH_A_TRIAL = 40  # a pass shorter than this many trials is simply done exactly
_TOLERANCE = 0.07  # an independent error of this relative size adds 0.25% to the RMSE


def choose_precision(basis: Basis, sample: Sample, n_rows: float, prior: Prior) -> str:
    size = min(_ROWS_PER_FUNCTION * basis.size, 3 * len(sample) // 4)
    if n_rows < _WORTH_A_TRIAL * size or size < 2 * basis.size:
        return "exact"
    trial = sample[:size]
    check = sample[size : size + 4096]
    factor = GramAccumulator.create(basis, "exact").reduce(trial.X, trial.N, trial.weights)
    reference = solve(basis, factor, prior)
    # Beside the sums of all rows, λ is as small as this is beside the trial's.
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
