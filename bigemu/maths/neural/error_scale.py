"""How large a model's errors are at each point, learned from its trend's functions.

Those functions turn sharply wherever the outputs do, which is also where the errors are.
"""

from dataclasses import dataclass

import numpy as np

from bigemu.maths.basis import tiles
from bigemu.maths.neural import dense
from bigemu.maths.neural.trainer import Examples, Lockstep, Schedule, TrainingState
from bigemu.maths.rows.sample import Sample
from bigemu.maths.trends import TrendFunctions

_SIZES = (48, 48)  # more resolve finer changes in the error, and slow every std
ERROR_SCALE_BYTES = 70_000  # of those layers, at most
_MOST_STEPS, _EPOCHS = 1500, 6  # more fit closer; over few rows, to their chance errors
_BATCH, _RATE, _DECAY = 768, 0.01, 1e-4  # as for a trend, at a rate that suits noisy targets
_LOG_RANGE = 12.0  # either side of the typical error: wider would let a stray value through


@dataclass(frozen=True)
class ErrorScale:
    functions: TrendFunctions
    layers: tuple[np.ndarray, ...]  # to the logarithm of each output's mean absolute error
    typical: np.ndarray  # (k,) the unit of those errors

    @staticmethod
    def learn(
        functions: TrendFunctions, errors: Sample, seed: int, lockstep: Lockstep
    ) -> "ErrorScale":
        pieces = [functions(errors.X[rows]).astype(np.float32) for rows in tiles(len(errors), 8192)]
        H = np.concatenate(pieces)
        origin = H.mean(axis=0, dtype=float)
        spread = pieces[0].std(axis=0) + 1e-6
        del pieces
        H -= origin
        H /= spread
        # Coarsely, so that rounding in a field's components is seldom there to be magnified.
        sizes = 2 ** (np.round(4 * np.log2(np.abs(errors.N) + 1e-300)) / 4)
        typical = sizes.mean(axis=0) + 1e-20
        rows = Examples(H, (sizes / typical).astype(np.float32), np.ones(len(H), np.float32))
        steps = min(_MOST_STEPS, 200 + _EPOCHS * len(H) // _BATCH)
        start = TrainingState.start(dense.DenseForm((H.shape[1], *_SIZES, len(typical))), seed)
        cycle = Schedule(steps, _BATCH, _RATE, _DECAY, "scale")
        first, *others = (
            layer.astype(float) for layer in start.after(rows, cycle, range(steps), lockstep).layers
        )
        first[:-1] /= spread[:, None]  # so that it takes the functions as they come
        first[-1] -= origin @ first[:-1]
        return ErrorScale(functions, (first, *others), typical)

    def variance(self, X: np.ndarray) -> np.ndarray:
        """Up to a factor, shape (n, k)."""
        logs = dense.outputs(self.layers, self.functions(X))
        logs = np.minimum(np.maximum(logs, -_LOG_RANGE), _LOG_RANGE)
        return np.square(self.typical * np.exp(logs))
