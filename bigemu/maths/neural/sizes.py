"""Choose a neural network's size and its training schedule from the shape of the data."""

from dataclasses import dataclass, replace

import numpy as np

from bigemu.maths.neural.column import ColumnForm
from bigemu.maths.neural.column_steps import Wiring
from bigemu.maths.neural.dense import DenseForm
from bigemu.maths.neural.forms import NetworkForm

# A dense network's width is this factor times the square root of its inputs and outputs, of which
# _COUNTED_OUTPUTS at most are counted. A wider or deeper one fits finer detail, but needs more
# rows, and costs width² · depth in every step and prediction.
_WIDTH_FACTOR, _COUNTED_OUTPUTS, _DEPTH = 18, 64, 6
# The width for a narrow problem, the most for any, and the least where rows or memory are short.
_NARROW_WIDTH, _MOST_WIDTH, _LEAST_WIDTH = 64, 192, 8
# There is at most one weight for each row, or for this many of its outputs if that is more.
_OUTPUTS_PER_WEIGHT = 3
# A column network's width, blocks and batch size. Every level of a row is an example to it, so its
# batches can be small. A larger network is more accurate in the end, and slower in the host code.
_COLUMN_WIDTH, _COLUMN_BLOCKS, _COLUMN_BATCH = 32, 4, 64
# For an effort below one, the width scales as this power of the effort, because few steps cannot
# train many weights.
_NARROWING = 0.1
# The most training steps of a narrow network at an effort of one. The error falls about as their
# inverse square root.
MOST_STEPS = 32_000
# The floating-point operations that its training may take. With over _FEW_INPUTS inputs they grow
# as the square of their number, up to this many times as much. Outputs add less that is new.
_NARROW_WORK, _FEW_INPUTS, _MOST_WORK_FACTOR = 4.2e12, 12, 3.4
# A column network does less of its work in large matrix products, so it gets this share of it.
_COLUMN_WORK_SHARE = 0.5
# The most epochs. More would train longer where there are so few rows that little is left to gain.
_MOST_EPOCHS = 500
# The shares of the steps in each cycle of the learning rate. A longer first cycle shows more surely
# whether the trend is worth learning, and wastes more when it is not.
_CYCLES = (1 / 32, 4 / 32, 27 / 32)
# The fewest steps in a cycle. A shorter one would be mostly warm-up.
_FEWEST_STEPS = 300
# The batch size, and the smaller one for a wide network or under _FEW_ROWS rows. A larger batch
# comes closer to the processor's full speed, and a smaller one learns more from each row. Half of
# either (one shard) is not a multiple of 256, a size at which OpenBLAS's AVX2 products are three
# times slower.
_BATCH, _SMALL_BATCH, _FEW_ROWS = 768, 384, 10_000
# The learning rate's coefficient, and its cap. Stochastic descent is also a random walk, and
# weights that stray too far make a rough function. So the rate falls as the inverse square root of
# the number of steps that the weights remember, and of the width. Higher rates explore more.
_RATE_OF_ONE_STEP, _MOST_RATE = 1.25, 0.03
# The time scale of weight decay is this many epochs divided by the error so far, within these
# bounds. Fewer epochs guard against fitting noise, and blur detail.
_DECAY_EPOCHS, _DECAY_EPOCH_BOUNDS = 2.0, (10, 400)
# The normalised error that is assumed until one has been measured. A higher value starts training
# with a stronger weight decay.
_FIRST_ERROR = 0.05
# The most weight decay in one step. More would forget a small data set before it had been learnt.
_MOST_DECAY = 2e-3
# For an effort above one, the width and the batch grow as these powers of the effort, and the rest
# of the work goes into steps. A network that is wide already grows more slowly, since the cost of
# SOAP goes as the cube of the width. A larger batch learns less from each row.
_WIDENING, _BATCHING = 0.375, 0.3
# The shards of a batch at an effort of one. They double as the effort rises fourfold. More would
# use more threads, in matrix products too small to reach full speed.
_SHARDS = 2
# A zone is a part of the input space that trains its own copy of the hidden layers. Zones gain more
# than a larger network does where there are few inputs to divide, so there they spend all the
# effort above one. A wide network spends up to this much itself. A higher limit would leave a
# cluster's other machines idle for longer.
_WIDE_EFFORT = 16
# The zones for each multiple of the network's own work. More use more workers, and train less.
_ZONES_PER_WORK = 2
# The fewest rows for each zone. With fewer, its copy would have more weights than rows.
_ROWS_PER_ZONE = 20_000
# The share of a fresh fit's steps that a refit takes, and of its rate and decay. Higher shares come
# closer to a fresh fit where much is new, and forget more of what the network knew.
_REFIT_STEPS, _REFIT_RATE = 0.25, 0.3


@dataclass(frozen=True)
class ZoneSize:
    """The number of zones, and the limits on the training of each."""

    count: int
    steps: int  # the most steps for each zone
    rows: int  # the most rows for each zone


@dataclass(frozen=True)
class NetworkSize:
    """A neural network's form, and the batch size and length of its training."""

    form: NetworkForm
    width: int
    batch: int
    cycles: tuple[int, ...]  # the steps in each cycle of the learning rate
    shards: int = _SHARDS
    # Whether the problem is so wide that kernels could add nothing to this network.
    is_wide: bool = False
    effort: float = 1.0  # the effort that it spends
    fresh_steps: int = 0  # for a refit, the steps of a fresh fit

    @staticmethod
    def dense(rows: int, p: int, k: int, budget: int, effort: float = 1.0) -> "NetworkSize":
        """Return the sizes for this many rows, p inputs, k outputs and a `budget` in bytes.

        An effort above one is spent by `grown`.
        """
        wanted = _WIDTH_FACTOR * np.sqrt(p + min(k, _COUNTED_OUTPUTS)) // 16 * 16
        wanted = np.clip(wanted, _NARROW_WIDTH, _MOST_WIDTH) * min(effort, 1) ** _NARROWING
        affordable = _most_weights(rows, k, budget)
        width = max(int(min(wanted, np.sqrt(affordable / (_DEPTH - 1)))) // 8 * 8, _LEAST_WIDTH)
        form = DenseForm((p, *[width] * _DEPTH, k))
        batch = _SMALL_BATCH if rows < _FEW_ROWS or width > _NARROW_WIDTH else _BATCH
        growth = min(p / _FEW_INPUTS, width / _NARROW_WIDTH) ** 2
        work = _NARROW_WORK * np.clip(growth, 1, _MOST_WORK_FACTOR)
        size = NetworkSize(form, width, batch, (), is_wide=width >= 2 * _NARROW_WIDTH)
        return size._lasting(work, MOST_STEPS, rows, min(effort, 1))

    def along(self, wiring: Wiring, rows: int) -> "NetworkSize":
        """Return the sizes of a column network that takes as long to train as this dense one."""
        form = ColumnForm(wiring, _COLUMN_WIDTH, _COLUMN_BLOCKS)
        work = _COLUMN_WORK_SHARE * self.steps * self.step_work
        size = replace(self, form=form, width=_COLUMN_WIDTH, batch=_COLUMN_BATCH)
        return size._lasting(work, 2 * MOST_STEPS, rows, 1)

    @property
    def effort_before_zones(self) -> float:
        """The most effort that this dense network should spend itself, if zones can do the rest."""
        return _WIDE_EFFORT if self.is_wide else 1

    def grown(self, effort: float, rows: int, budget: int) -> "NetworkSize":
        """Return these sizes with `effort` times the work, spent on width, batch and steps."""
        if effort <= 1:
            return self
        room = np.sqrt(_most_weights(rows, self.form.n_outputs, budget) / self.weights)
        width = max(self.width, 8 * round(min(_widened(self.width, effort), room * self.width) / 8))
        shards = _SHARDS * 2 ** round(np.log2(effort) / 2 + 0.01)
        shard = 8 * max(1, round(self.batch * effort**_BATCHING / shards / 8))
        shard += 16 * (shard % 256 == 0)
        form = self.form.widened(width)
        size = replace(self, form=form, width=width, batch=shards * shard, shards=shards)
        work = effort * self.steps * self.step_work
        return replace(size._lasting(work, np.inf, rows * np.sqrt(effort), 1), effort=effort)

    def _lasting(self, work: float, most: float, rows: float, share: float) -> "NetworkSize":
        """Return these sizes with a share of the steps that this many operations pay for."""
        steps = min(most, work / self.step_work, _MOST_EPOCHS * rows / self.batch) * share
        return replace(self, cycles=tuple(max(_FEWEST_STEPS, int(s * steps)) for s in _CYCLES))

    @property
    def weights(self) -> int:
        return self.form.n_weights

    @property
    def is_dense(self) -> bool:
        return isinstance(self.form, DenseForm)

    @property
    def n_functions(self) -> int:
        """The number of trend functions that the trained network gives."""
        return self.width if self.is_dense else self.form.n_outputs

    @property
    def step_work(self) -> float:
        """The floating-point operations in a step: backpropagation, and SOAP's rotations."""
        rotations = sum(5.5 * a * b * (a + b) for a, b in self.form.shapes)
        return 6 * self.form.products * self.batch + rotations

    @property
    def training_bytes(self) -> int:
        """The memory for two copies of the weights and SOAP's averages, and the shards' arrays."""
        return 4 * (
            self.weights * (14 + self.shards) + 4 * self.batch * self.form.products // self.width
        )

    def for_refit(self, form: NetworkForm) -> "NetworkSize":
        """Return the sizes for further training of a network of this form, in one short cycle.

        The first cycle, of no steps, stands for the training that it has had.
        """
        steps = max(_FEWEST_STEPS, int(_REFIT_STEPS * self.steps))
        return replace(self, form=form, width=form.width, cycles=(0, steps), fresh_steps=self.steps)

    def for_repair(self, steps_taken: int) -> "NetworkSize":
        """Return the sizes for one more short cycle, after this many steps."""
        size = self if self.fresh_steps else self.for_refit(self.form)
        return replace(size, cycles=(steps_taken, size.cycles[1]))

    def for_trial(self) -> "NetworkSize":
        """Return the sizes of a network that is trained just far enough to compare two choices."""
        return replace(self, cycles=(max(_FEWEST_STEPS, self.cycles[0] // 2),))

    @property
    def steps(self) -> int:
        return sum(self.cycles)

    def zones(self, effort: float, rows: int, budget: int, rows_each: int) -> ZoneSize | None:
        """Return the zones that spend the rest of `effort`, or None if there can be none.

        Too few rows, or too small a budget for the copies, leave fewer zones that each train
        longer.
        """
        most = min(rows // _ROWS_PER_ZONE, budget // (8 * self.weights))
        rest = effort / self.effort - 1  # as a multiple of this network's own work
        count = min(max(2, round(_ZONES_PER_WORK * rest)), most)
        steps = int(rest * self.steps / max(count, 1))
        # A zone's copy restarts at the full rate, and needs the second cycle's steps to recover.
        return ZoneSize(count, steps, rows_each) if count >= 2 and steps >= self.cycles[1] else None

    def for_zone(self, steps: int, rows: int) -> "NetworkSize":
        """Return the sizes for training one zone on `rows` rows, in one cycle of up to `steps`."""
        useful = max(_FEWEST_STEPS, _MOST_EPOCHS * rows // self.batch)
        return replace(self, cycles=(min(steps, useful),))

    def rate_and_decay(self, rows: int, error: float = _FIRST_ERROR) -> tuple[float, float]:
        """Return the learning rate and the weight decay, given the normalised validation error.

        The decay is the share of a weight that is lost in one step.
        """
        epochs = np.clip(_DECAY_EPOCHS / (error + 1e-300), *_DECAY_EPOCH_BOUNDS)
        steps = self.fresh_steps or self.steps
        decay = float(np.clip(self.batch / (epochs * rows), 1 / steps, _MOST_DECAY))
        rate = min(_RATE_OF_ONE_STEP * (1 / steps + decay) ** 0.5, _MOST_RATE)
        share = _REFIT_RATE if self.fresh_steps else 1
        return share * rate * min(1, _NARROW_WIDTH / self.width) ** 0.75, share * decay


def _widened(width: int, effort: float) -> float:
    """Return the width that this effort buys. Past a narrow one, it grows ever more slowly."""
    start = max(width, _NARROW_WIDTH)
    growth = _WIDENING * np.log(effort) - np.log(start / width)
    if growth < 0:
        return start * np.exp(growth)
    # At a width w, the power of the effort is lowered by the factor √(_NARROW_WIDTH / w).
    return (np.sqrt(start) + growth * np.sqrt(_NARROW_WIDTH) / 2) ** 2


def _most_weights(rows: int, k: int, budget: int) -> float:
    """Return the most weights that these rows of k outputs can determine, and the budget hold."""
    return min(rows * max(1, k / _OUTPUTS_PER_WEIGHT), budget / 64)
