"""Learn how large a model's errors are at each point (heteroscedasticity), by a neural network.

Its inputs are the learned trend's functions. Those change sharply wherever the outputs do, which is
also where the errors are.
"""

from dataclasses import dataclass

import numpy as np

from bigemu.maths.basis import tiles
from bigemu.maths.neural import dense
from bigemu.maths.neural.trainer import Examples, Lockstep, Schedule, TrainingState
from bigemu.maths.rows.sample import Sample
from bigemu.maths.trends import TrendFunctions

# The widths of the hidden layers. Larger ones resolve finer changes in the error, and slow every
# std.
_SIZES = (48, 48)
ERROR_SCALE_BYTES = 70_000  # an upper bound on the size of those layers
# The limits on training. More steps fit more closely, which on few rows means fitting chance
# errors.
_MOST_STEPS, _EPOCHS = 1500, 6
# The batch size, learning rate and weight decay: as for a trend, at a rate that suits noisy
# targets.
_BATCH, _RATE, _DECAY = 768, 0.01, 1e-4
# The log of a predicted error is clipped to this distance from that of the typical error. A wider
# range would let a stray value through.
_LOG_RANGE = 12.0


@dataclass(frozen=True)
class ErrorScale:
    """A small neural network from a trend's functions to each output's mean absolute error."""

    functions: TrendFunctions
    layers: tuple[np.ndarray, ...]  # they give the logarithm of that error, over `typical`
    typical: np.ndarray  # (k,) each output's mean absolute error over all the rows

    @staticmethod
    def learn(
        functions: TrendFunctions, errors: Sample, seed: int, lockstep: Lockstep
    ) -> "ErrorScale":
        """Train on the errors in `errors.N`, by maximising a Laplace likelihood."""
        pieces = [functions(errors.X[rows]).astype(np.float32) for rows in tiles(len(errors), 8192)]
        H = np.concatenate(pieces)
        origin = H.mean(axis=0, dtype=float)
        spread = pieces[0].std(axis=0) + 1e-6
        del pieces
        H -= origin
        H /= spread
        # Quantise the sizes coarsely, so that training seldom sees, and magnifies, the rounding
        # error in a field's principal components.
        sizes = 2 ** (np.round(4 * np.log2(np.abs(errors.N) + 1e-300)) / 4)
        typical = sizes.mean(axis=0) + 1e-20
        rows = Examples(H, (sizes / typical).astype(np.float32), np.ones(len(H), np.float32))
        steps = min(_MOST_STEPS, 200 + _EPOCHS * len(H) // _BATCH)
        start = TrainingState.start(dense.DenseForm((H.shape[1], *_SIZES, len(typical))), seed)
        cycle = Schedule(steps, _BATCH, _RATE, _DECAY, "scale")
        first, *others = (
            layer.astype(float) for layer in start.after(rows, cycle, range(steps), lockstep).layers
        )
        first[:-1] /= spread[:, None]  # fold the standardisation into the first layer
        first[-1] -= origin @ first[:-1]
        return ErrorScale(functions, (first, *others), typical)

    def variance(self, X: np.ndarray) -> np.ndarray:
        """Return the error variance at X up to a constant factor, shape (n, k)."""
        logs = dense.outputs(self.layers, self.functions(X))
        logs = np.minimum(np.maximum(logs, -_LOG_RANGE), _LOG_RANGE)
        return np.square(self.typical * np.exp(logs))
