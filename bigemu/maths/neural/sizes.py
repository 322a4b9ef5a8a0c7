"""The size of a dense network and of its training, from the shape of the data."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

# A wider or deeper network fits finer detail, and costs width² · depth in every step and
# prediction. It also needs more rows: this many weights for each row, at most.
_MOST_WIDTH, _LEAST_WIDTH, _DEPTH, _WEIGHTS_PER_ROW = 64, 8, 6, 1.0
_NARROWING = 0.1  # the width's power of an effort below one: few steps cannot train many weights
# The work of a fit, in steps of the widest network. The error falls about as its square root.
MOST_STEPS = 32_000
_MOST_EPOCHS = 500  # more polish further, where there are so few rows that little is left to gain
# The shares of the steps in each cycle. A longer first cycle judges the trend more surely, and
# wastes more where it loses.
_CYCLES = (1 / 32, 4 / 32, 27 / 32)
_FEWEST_STEPS = 300  # of a cycle: fewer would be mostly warm-up
# A larger batch runs closer to full speed, and a smaller one learns more from each row. Half of
# either is no multiple of 256, at which OpenBLAS's AVX2 products are three times slower.
_BATCH, _SMALL_BATCH, _FEW_ROWS = 768, 384, 10_000
# A step is a random walk as well as a descent. Weights that stray too far make a rough function, so
# the rate falls as the root of the steps that they remember. Higher rates explore more.
_RATE_OF_ONE_STEP, _MOST_RATE = 1.25, 0.03
# Weights decay over this many epochs, divided by the error so far, within these bounds. Fewer guard
# against fitting noise, and blur detail.
_DECAY_EPOCHS, _DECAY_EPOCH_BOUNDS = 2.0, (10, 400)
_MOST_DECAY = 2e-3  # more would forget a few rows before they had been learnt
# Zones for each unit of effort beyond the first. More use more workers, and each trains less.
_ZONES_PER_EFFORT = 2
_ROWS_PER_ZONE = 20_000  # at least: with fewer, a copy has more weights than rows
ROWS_FOR_ZONES = 2 * _ROWS_PER_ZONE


@dataclass(frozen=True)
class ZoneSize:
    count: int
    steps: int  # of each, at most
    rows: int  # likewise


@dataclass(frozen=True)
class DenseSize:
    widths: tuple[int, ...]  # of the hidden layers
    weights: int
    batch: int
    cycles: tuple[int, ...]  # the steps of each

    @staticmethod
    def of(rows: int, p: int, k: int, budget: int, effort: float = 1.0) -> "DenseSize":
        """Effort beyond one goes to `zones`."""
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
        """Too few rows, or too small a budget for the copies, leave fewer and longer zones."""
        most = min(rows // _ROWS_PER_ZONE, budget // (8 * self.weights))
        count = min(max(2, round(_ZONES_PER_EFFORT * (effort - 1))), most)
        steps = int((effort - 1) * self.steps / max(count, 1))
        # A copy starts afresh at the full rate, and needs a middle cycle's steps to recover.
        return ZoneSize(count, steps, rows_each) if count >= 2 and steps >= self.cycles[1] else None

    def for_zone(self, steps: int, rows: int) -> "DenseSize":
        useful = max(_FEWEST_STEPS, _MOST_EPOCHS * rows // self.batch)
        return replace(self, cycles=(min(steps, useful),))

    def rate_and_decay(self, rows: int, error: float) -> tuple[float, float]:
        """For this normalised error on unseen rows. The decay is a weight's loss in one step."""
        epochs = np.clip(_DECAY_EPOCHS / (error + 1e-300), *_DECAY_EPOCH_BOUNDS)
        decay = float(np.clip(self.batch / (epochs * rows), 1 / self.steps, _MOST_DECAY))
        return min(_RATE_OF_ONE_STEP * (1 / self.steps + decay) ** 0.5, _MOST_RATE), decay


def _weights(*sizes: int) -> int:
    return sum((below + 1) * width for below, width in pairwise(sizes))
