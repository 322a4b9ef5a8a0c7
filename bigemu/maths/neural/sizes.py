"""Choose a neural network's size and its training schedule from the shape of the data."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

# The bounds on the width, the number of hidden layers, and the most weights for each row. A wider
# or deeper neural network fits finer detail, but needs more rows, and costs width² · depth in every
# step and prediction.
_MOST_WIDTH, _LEAST_WIDTH, _DEPTH, _WEIGHTS_PER_ROW = 64, 8, 6, 1.0
# For an effort below one, the width scales as this power of the effort, because few steps cannot
# train many weights.
_NARROWING = 0.1
# The most training steps at an effort of one. The error falls about as their inverse square root.
MOST_STEPS = 32_000
# The most epochs. More would train longer where there are so few rows that little is left to gain.
_MOST_EPOCHS = 500
# The shares of the steps in each cycle of the learning rate. A longer first cycle shows more surely
# whether the trend is worth learning, and wastes more when it is not.
_CYCLES = (1 / 32, 4 / 32, 27 / 32)
# The fewest steps in a cycle. A shorter one would be mostly warm-up.
_FEWEST_STEPS = 300
# The batch size, and the smaller one for under _FEW_ROWS rows. A larger batch comes closer to the
# processor's full speed, and a smaller one learns more from each row. Half of either (one shard) is
# not a multiple of 256, a size at which OpenBLAS's AVX2 products are three times slower.
_BATCH, _SMALL_BATCH, _FEW_ROWS = 768, 384, 10_000
# The learning rate's coefficient, and its cap. Stochastic descent is also a random walk, and
# weights that stray too far make a rough function. So the rate falls as the inverse square root of
# the number of steps that the weights remember. Higher rates explore more.
_RATE_OF_ONE_STEP, _MOST_RATE = 1.25, 0.03
# The time scale of weight decay is this many epochs divided by the error so far, within these
# bounds. Fewer epochs guard against fitting noise, and blur detail.
_DECAY_EPOCHS, _DECAY_EPOCH_BOUNDS = 2.0, (10, 400)
# The most weight decay in one step. More would forget a small data set before it had been learnt.
_MOST_DECAY = 2e-3
# The zones for each unit of effort beyond the first. A zone is a part of the input space that
# trains its own copy of the hidden layers. More zones use more workers, and each trains less.
_ZONES_PER_EFFORT = 2
# The fewest rows for each zone. With fewer, its copy would have more weights than rows.
_ROWS_PER_ZONE = 20_000
ROWS_FOR_ZONES = 2 * _ROWS_PER_ZONE


@dataclass(frozen=True)
class ZoneSize:
    """The number of zones, and the limits on the training of each."""

    count: int
    steps: int  # the most steps for each zone
    rows: int  # the most rows for each zone


@dataclass(frozen=True)
class DenseSize:
    """The size of a dense neural network, and the batch size and length of its training."""

    widths: tuple[int, ...]  # of the hidden layers
    weights: int  # the number of trainable parameters
    batch: int
    cycles: tuple[int, ...]  # the steps in each cycle of the learning rate

    @staticmethod
    def of(rows: int, p: int, k: int, budget: int, effort: float = 1.0) -> "DenseSize":
        """Return the sizes for this many rows, p inputs, k outputs and a `budget` in bytes.

        An effort above one changes nothing here, since it is spent by `zones`.
        """
        affordable = min(_WEIGHTS_PER_ROW * rows, budget / 64)
        width = min(np.sqrt(affordable / (_DEPTH - 1)), _MOST_WIDTH * min(effort, 1) ** _NARROWING)
        width = max(int(width) // 8 * 8, _LEAST_WIDTH)
        widths = (width,) * _DEPTH
        weights = _weights(p, *widths, k)
        batch = _SMALL_BATCH if rows < _FEW_ROWS else _BATCH
        # Many inputs or outputs make a step dearer, so there are fewer.
        usual = _weights(_MOST_WIDTH // 2, *(_MOST_WIDTH,) * _DEPTH, _MOST_WIDTH // 2)
        steps = min(MOST_STEPS * min(1, usual / weights), _MOST_EPOCHS * rows / batch)
        cycles = tuple(max(_FEWEST_STEPS, int(share * steps * min(effort, 1))) for share in _CYCLES)
        return DenseSize(widths, weights, batch, cycles)

    @property
    def steps(self) -> int:
        return sum(self.cycles)

    def zones(self, effort: float, rows: int, budget: int, rows_each: int) -> ZoneSize | None:
        """Return the zones that an effort above one pays for, or None if there can be none.

        Too few rows, or too small a budget for the copies, leave fewer zones that each train
        longer.
        """
        most = min(rows // _ROWS_PER_ZONE, budget // (8 * self.weights))
        count = min(max(2, round(_ZONES_PER_EFFORT * (effort - 1))), most)
        steps = int((effort - 1) * self.steps / max(count, 1))
        # A zone's copy restarts at the full rate, and needs the second cycle's steps to recover.
        return ZoneSize(count, steps, rows_each) if count >= 2 and steps >= self.cycles[1] else None

    def for_zone(self, steps: int, rows: int) -> "DenseSize":
        """Return the sizes for training one zone on `rows` rows, in one cycle of up to `steps`."""
        useful = max(_FEWEST_STEPS, _MOST_EPOCHS * rows // self.batch)
        return replace(self, cycles=(min(steps, useful),))

    def rate_and_decay(self, rows: int, error: float) -> tuple[float, float]:
        """Return the learning rate and the weight decay, given the normalised validation error.

        The decay is the share of a weight that is lost in one step.
        """
        epochs = np.clip(_DECAY_EPOCHS / (error + 1e-300), *_DECAY_EPOCH_BOUNDS)
        decay = float(np.clip(self.batch / (epochs * rows), 1 / self.steps, _MOST_DECAY))
        return min(_RATE_OF_ONE_STEP * (1 / self.steps + decay) ** 0.5, _MOST_RATE), decay


def _weights(*sizes: int) -> int:
    """Return the number of weights and biases in dense layers of these sizes."""
    return sum((below + 1) * width for below, width in pairwise(sizes))
