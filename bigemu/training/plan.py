"""Work out the sizes of a fit: its sample, centres, patches and neural network.

The fit, the dry run, the memory check and updates all read their sizes here. "The budget" is
`max_model_size`, in bytes.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bigemu.errors import InputError
from bigemu.maths.clusters import distinct
from bigemu.maths.columns import components
from bigemu.maths.columns.coding import Coding
from bigemu.maths.network import network_bytes
from bigemu.maths.neural.column_steps import Wiring
from bigemu.maths.neural.error_scale import ERROR_SCALE_BYTES
from bigemu.maths.neural.sizes import NetworkSize, ZoneSize
from bigemu.maths.rows.outcomes import Outcomes, run_bytes
from bigemu.maths.rows.reservoir import Reservoir, holdout_rule
from bigemu.maths.settings import Settings
from bigemu.maths.tuning.patch_layout import PatchCapacity

# The most rows that get an exact GP by default. It is the most accurate method, and its O(n³) solve
# takes only seconds up to this size.
AUTO_EXACT_ROWS = 2000
# The default number of centres in the global network. More fit better, and the cost of a row grows
# as their square.
AUTO_CENTERS = 512
# Limits on the survey's sample. A larger sample places centres and patches better, and is held
# whole in memory. SAMPLE_ROWS, which applies if there may be patches, and SAMPLE_BYTES grow in
# proportion to a budget above the default.
SAMPLE_ROWS = 2**18
SAMPLE_ROWS_WITHOUT_PATCHES = 2**16
SAMPLE_BYTES = 64 * 2**20
# The most held-out rows. More would firm up the extreme quantiles of the calibration, but all of
# them are stored in the model.
HELD_ROWS = 20_000

# With at least this many length scales, runs of several rows or a cheap model, and with fewer than
# this many runs for each scale, leave-one-out errors are too optimistic on the rows that tuned
# them, so tuning is cross-validated.
# Wider limits correct a slighter bias, and slow more small fits.
_MANY_INPUTS, _ROWS_PER_SCALE = 6, 15
# The folds of that cross-validation. With more, each tunes on more of the rows, and so overstates
# the error less.
_FOLDS = 5

# The fewest sampled rows from which principal components may be taken with no pass. A smaller
# sample could miss the rarer shapes of a field.
_ROWS_FOR_COMPONENTS = 4096
_DEFAULT_BUDGET = 256e6  # the max_model_size that the sample's sizes above are for
_HASH_COLUMNS = 4  # beside its values, a sampled row has a weight, two hashes and a count
# The bytes set aside, for each input and output, for the training region's cells, their local
# errors and the calibration's quantiles.
_REGION_BYTES = 8 * 2048
# The fewest rows for each centre. With fewer, a centre costs more than its rows can determine.
_ROWS_PER_CENTER = 4
# The most centres in a patch, and the fewest before the budget cuts the number of patches instead.
# A larger patch has less border, but the cost of a row and the patch's stored size grow as the
# square of its centres.
_MOST_PATCH_CENTERS, _LEAST_PATCH_CENTERS = 512, 160
# More patches resolve finer detail, and each has fewer rows. Up to some 40,000 rows a patch gets
# just enough for its centres. Beyond that the count follows a power of the rows, so that further
# rows also average out noise.
_ROWS_PER_PATCH = 650
_PATCH_GROWTH_ROWS, _PATCH_GROWTH_POWER = 40, 0.6
# The fewest sampled rows for each patch. Fewer are not enough to place its centres.
_SAMPLE_ROWS_PER_PATCH = 64

# With fewer distinct points than this no trend is tried, since kernels can cover them all.
_FEW_POINTS = 1000
# The global network's centres beside a learned trend, and beside a wide one. More slow every
# prediction, and find little left to fit.
_LEARNED_CENTERS, _WIDE_CENTERS = 64, 16
# The shares of the budget for patches on a learned trend's residual: the first where a pilot fit
# shows that they clearly lower the RMSE, and the second otherwise. Larger shares gain more digits,
# take longer, and fit more by mere chance.
_LEARNED_PATCH_SHARE, _MODEST_PATCH_SHARE = 1 / 4, 1 / 16
# The most rows in a pool, which a trend trains on in memory, and the share of the budget that they
# may take, which bounds the fit's memory. Larger pools need fewer passes.
_POOL_ROWS, _TREND_ROW_SHARE = 2**20, 0.5
# The epochs after which a pool is replaced, if the data has more rows. Fewer show the trend more
# rows, and each pool takes a pass.
_EPOCHS_IN_POOL = 6
# Beyond this many pools in a cycle, their passes may take no longer than its training would, at
# this many floating-point operations a second.
_FEW_POOLS, _CORE_FLOPS = 4, 5e10
# The rows of each zone, as a share of the trend's limit. More take more memory on each worker.
_ZONE_ROW_SHARE = 0.5
# The share of the budget for the zones' copies of the trend. The rest is for the patches and the
# held-out rows.
_ZONE_SHARE = 0.25
# Below this effort, a learned trend is not compared with a forecast for patches, and gets no
# patches and no error scale. A lower limit would bring those gains to quicker fits, at a fixed cost
# of half a minute or more.
_QUICK_EFFORT = 0.5
# The most outputs that get a shape, each of which takes a few seconds to learn; their share of the
# budget; and upper bounds on the size of one.
_MOST_SHAPES, _SHAPE_SHARE = 16, 0.01
_SHAPE_BYTES, _SHAPE_BYTES_PER_INPUT = 150_000, 600


class SamplingRules(NamedTuple):
    """What selects the rows that a survey keeps."""

    sample: Reservoir
    held: Reservoir
    outcomes: Outcomes  # in an update, with the failures that the model knows of


@dataclass(frozen=True)
class Plan:
    """The sizes of a fit, as they follow from the arguments and the shape of the data.

    Before a row is read, each size is the most that the fit would choose. The fit plans again with
    what it has found: the usable rows, the live outputs (those that have a value in some row), and
    the centres that it could place. A `found_` field is None until then.

    A model is either exact, with a centre on every row, or streamed: trained from sums over the
    rows, with a fixed number of centres.
    """

    settings: Settings
    rows: int
    modelled: int  # the number of live outputs, or of their principal components
    found_live: int | None = None
    found_centers: int | None = None
    found_sample: int | None = None
    found_held_limit: int | None = None
    found_distinct: int | None = None  # an estimate of the rows, with copies counted once
    found_network: NetworkSize | None = None
    assumes_learned_trend: bool = False  # for sizing; the basis says whether there is one

    @staticmethod
    def before_reading(settings: Settings, rows: int) -> "Plan":
        """Plan from the arguments and the row count alone."""
        plan = Plan(settings, rows, settings.transforms.outputs.n_outputs)
        plan = replace(plan, assumes_learned_trend=bool(settings.trend.learned) or plan.is_quick)
        if not plan.needs_components:
            return plan
        wanted = settings.n_components
        most = components.AUTO_MOST if wanted == "auto" else components.MOST
        count = wanted if isinstance(wanted, int) else most
        return replace(plan, modelled=min(plan.outputs, rows, count))

    @staticmethod
    def for_coding(settings: Settings, rows: int, coding: Coding) -> "Plan":
        """Plan for outputs whose coding, and so whose modelled width, is already known."""
        learned = bool(settings.trend.learned)
        return Plan(
            settings, rows, coding.n_modelled, len(coding.shift), assumes_learned_trend=learned
        )

    @property
    def coordinates(self) -> int:
        """The number of input columns after the input transform."""
        return self.settings.transforms.inputs.width

    @property
    def outputs(self) -> int:
        return self.settings.transforms.outputs.n_outputs

    @property
    def tries_components(self) -> bool:
        wanted = self.settings.n_components
        return self.outputs > components.AUTO_ABOVE if wanted == "auto" else wanted is not None

    @property
    def needs_components(self) -> bool:
        """Whether a few components must stand for the outputs, whatever that loses of them."""
        is_open = self.settings.n_components == "auto" and self.outputs <= components.MOST
        return self.tries_components and not is_open

    def component_passes(self, all_sampled: bool = False) -> int:
        """Return the number of passes that subspace iteration takes to find the components.

        The iteration starts from the sample's principal components, which are exact if the sample
        has every row. Training a trend would magnify the rounding of a pass, which depends on the
        chunks. So a fit that learns one takes no pass, and uses the sample's components if the
        sample is large enough.
        """
        limit = self.first_survey.sample_limit
        if self.learns and min(self.rows, limit) >= min(self.rows, _ROWS_FOR_COMPONENTS):
            return 0
        return 1 if all_sampled or self.rows <= limit else 2

    @property
    def first_survey(self) -> "Plan":
        """The plan of the first pass, which samples whole outputs as no components exist yet."""
        return replace(self, modelled=self.outputs)

    @property
    def row_bytes(self) -> int:
        """The size in bytes of one row that is sampled or held out."""
        return 8 * (self.coordinates + self.modelled + _HASH_COLUMNS)

    @property
    def trend_row_bytes(self) -> int:
        """The size of a row that is collected for the trend, whose values are in float32."""
        return 4 * (self.coordinates + self.modelled) + 8 * _HASH_COLUMNS

    @property
    def sample_limit(self) -> int:
        """The most rows that the survey's sample may hold."""
        room = max(1.0, self.settings.budget / _DEFAULT_BUDGET)
        settings = self.settings
        quick = settings.may_learn_trend and settings.effort < _QUICK_EFFORT
        patched = not quick if settings.refine is None else settings.refine
        wanted = room * SAMPLE_ROWS if patched else SAMPLE_ROWS_WITHOUT_PATCHES
        return max(16, int(min(wanted, room * SAMPLE_BYTES / self.row_bytes)))

    @property
    def training_sample_limit(self) -> int:
        """The limit for a sample that is trained on: enough for the centres, at any row width."""
        least = max(self.exact_rows, _ROWS_PER_CENTER * self.settings.counted_centers)
        return max(self.sample_limit, least)

    @property
    def held_limit(self) -> int:
        """The most rows that may be held out."""
        # Held-out rows are stored, so what they take of the budget is lost to the patches.
        room = min(self.settings.budget // 8, SAMPLE_BYTES // 2)
        return max(2, min(HELD_ROWS, room // self.row_bytes))

    def reservoirs(self, trained_on: bool) -> SamplingRules:
        """Return the empty reservoirs that select the rows which a survey keeps."""
        limit = self.training_sample_limit if trained_on else self.sample_limit
        return SamplingRules(
            Reservoir(limit, by_split_key=False),
            holdout_rule(self.held_limit),
            Outcomes.empty(self.settings.transforms.inputs.n_inputs, self.settings.budget),
        )

    @property
    def sample_rows(self) -> int:
        return self.found_sample or min(self.rows, self.training_sample_limit)

    @property
    def held_rows(self) -> int:
        return min(self.rows // 10, self.held_limit)

    @property
    def exact_rows(self) -> int:
        """The most rows that are solved directly, with a centre on each."""
        affordable = int(np.sqrt(self.settings.budget / 8))
        if self.settings.every_row:
            return affordable
        settings = self.settings
        streamed = settings.asked_centers or settings.refine or settings.trend.learned
        # The rollouts of a state need runs that are held out, and an exact GP has none.
        return 0 if streamed or settings.has_state else min(AUTO_EXACT_ROWS, int(0.9 * affordable))

    @property
    def exact(self) -> bool:
        return self.settings.every_row or self.rows <= self.exact_rows

    @property
    def centers(self) -> int:
        return min(self.rows, self.exact_rows) if self.exact else self.streamed_centers

    @cached_property
    def streamed_centers(self) -> int:
        """The number of centres in a streamed model's global network.

        By default that network takes at most a third of the budget.
        """
        if fixed := self.found_centers or self.settings.asked_centers:
            return fixed
        count = AUTO_CENTERS
        if self.assumes_learned_trend:
            count = _WIDE_CENTERS if self.dense.is_wide else _LEARNED_CENTERS
        count = max(1, min(count, self.rows // _ROWS_PER_CENTER))
        while count > 8 and self.network_bytes(count) > self.settings.budget / 3:
            count = count * 7 // 8
        return count

    @property
    def functions(self) -> int:
        """The number of basis functions in the global network: centres plus trend terms."""
        p = self.coordinates
        terms = (0, 1, p + 1, (p + 1) * (p + 2) // 2)[self.settings.trend.degree + 1]
        return (
            self.centers + terms + (self.network.n_functions if self.assumes_learned_trend else 0)
        )

    @property
    def learns(self) -> bool:
        """Whether a trend is learned, or at least tried."""
        return self.settings.may_learn_trend and not self.exact

    def learns_from(self, X: np.ndarray) -> bool:
        """Return whether a trend is learned or tried, once the sample's inputs are known."""
        if not self.learns:
            return False
        return self.settings.trend.learned or len(distinct(X, _FEW_POINTS)) >= _FEW_POINTS

    @cached_property
    def modest(self) -> NetworkSize:
        """The size of the dense neural network, and of its training, at an effort of up to one."""
        budget = self.settings.budget
        effort = self.settings.effort
        return NetworkSize.dense(self.trend_rows, self.coordinates, self.modelled, budget, effort)

    @cached_property
    def dense(self) -> NetworkSize:
        """The size of the dense neural network that may learn the trend, and of its training.

        It spends all the effort if no zones can share it. Zones are trained on CPUs, so a fit that
        has a GPU has none.
        """
        settings = self.settings
        effort = min(settings.effort, self.modest.effort_before_zones)
        size = self.modest.grown(effort, self.rows, settings.budget)
        if settings.device == "cpu" and self._zones_after(size) is not None:
            return size
        return self.modest.grown(settings.effort, self.rows, settings.budget)

    def column(self, wiring: Wiring) -> NetworkSize:
        """Return the size of a column network, which has no zones and so spends all the effort."""
        size = self.modest.along(wiring, self.trend_rows)
        return size.grown(self.settings.effort, self.rows, self.settings.budget)

    @property
    def network(self) -> NetworkSize:
        """The size of the neural network that learns the trend: dense, unless another has won."""
        return self.found_network or self.dense

    @cached_property
    def zones(self) -> ZoneSize | None:
        """The number and size of the zones that spend the rest of the effort, or None."""
        return self._zones_after(self.dense) if self.learns and self.network.is_dense else None

    def _zones_after(self, size: NetworkSize) -> ZoneSize | None:
        room = _ZONE_SHARE * self.settings.budget
        each = min(self.trend_row_limit, _TREND_ROW_SHARE * self.settings.budget / self.row_bytes)
        each = _ZONE_ROW_SHARE * max(each, self.training_sample_limit)
        return size.zones(self.settings.effort, self.rows, int(room), int(each))

    @property
    def zones_fill_budget(self) -> bool:
        """Whether twice the effort would want more copies of the trend than there is room for."""
        wanted = self.dense.zones(2 * self.settings.effort, self.rows, 2**62, 0)
        room = _ZONE_SHARE * self.settings.budget
        is_full = wanted is not None and wanted.count * 8 * self.dense.weights > room
        return self.zones is not None and is_full

    @property
    def budget_narrows_network(self) -> bool:
        """Whether the dense network would be much wider, were there room for it."""
        roomy = replace(self, settings=replace(self.settings, budget=2**50))
        return self.network.is_dense and roomy.dense.width > 1.25 * self.dense.width

    @property
    def is_quick(self) -> bool:
        """Whether a trend is learned at so low an effort that the optional stages are skipped."""
        return self.learns and self.settings.effort < _QUICK_EFFORT

    @property
    def puts_trend_on_trial(self) -> bool:
        """Whether the learned trend is kept only if it beats a forecast for patches alone."""
        is_given = self.settings.trend.learned or self.settings.has_state
        return self.learns and not is_given and not self.is_quick

    @property
    def trend_rows(self) -> int:
        return min(self.rows, self.trend_row_limit)

    @property
    def trend_row_limit(self) -> int:
        """The most rows in a pool."""
        affordable = int(_TREND_ROW_SHARE * self.settings.budget) // self.trend_row_bytes
        return max(self.training_sample_limit, min(_POOL_ROWS, affordable))

    @property
    def distinct_rows(self) -> int:
        return self.found_distinct or self.rows

    @property
    def seconds_to_draw(self) -> float:
        """A rough time for a core to read and hash one row, in a pass that draws a pool."""
        return 5e-8 + 2e-9 * self.row_bytes

    @property
    def collects(self) -> bool:
        """Whether a pass to collect more rows than the sample holds would find enough to pay."""
        rows = min(self.distinct_rows, self.trend_row_limit)
        return self.learns and rows > 1.25 * self.training_sample_limit

    @property
    def feeds(self) -> bool:
        """Whether there are enough rows for it to pay to replace the trend's pool as it trains."""
        return self.learns and self.distinct_rows > 1.25 * self.trend_row_limit

    def pools_in(self, size: NetworkSize, cycle: int) -> int:
        """Return how many pools this cycle trains on in turn. The first has only the sample."""
        if not (self.feeds and cycle):
            return 1
        steps = size.cycles[cycle]
        wanted = steps * size.batch / (self.trend_rows * _EPOCHS_IN_POOL)
        affordable = steps * size.step_work / (_CORE_FLOPS * self.rows * self.seconds_to_draw)
        return max(1, round(min(wanted, max(affordable, _FEW_POOLS))))

    @property
    def pools(self) -> int:
        """The number of pools that are drawn, each by a pass over the data."""
        if not self.feeds:
            return int(self.collects)
        return sum(self.pools_in(self.network, n) for n in range(1, len(self.network.cycles)))

    @property
    def tunes(self) -> bool:
        return self.settings.length_scale is None or len(self.settings.kernels) > 1

    @property
    def tuning_folds(self) -> int:
        """The number of folds over which an exact GP's tuning is cross-validated, or 0."""
        return self.tuning_folds_for(self.rows)

    def tuning_folds_for(self, runs: int) -> int:
        """Return `tuning_folds`, once the rows are known to form this many runs."""
        p = self.coordinates
        is_prone = p >= _MANY_INPUTS or runs < self.rows or self.settings.trend.cheap is not None
        flatters = is_prone and runs < _ROWS_PER_SCALE * p
        return _FOLDS if self.exact and self.settings.length_scale is None and flatters else 0

    @property
    def places_centers(self) -> bool:
        return not self.exact and self.settings.centers is None

    @cached_property
    def streamed_patches(self) -> PatchCapacity | None:
        """The patches that the budget leaves room for in a streamed model, or None."""
        return self._patches_within(_LEARNED_PATCH_SHARE if self.assumes_learned_trend else 1)

    @property
    def modest_patches(self) -> PatchCapacity | None:
        """A smaller allowance of patches, for when they promise little beside a learned trend."""
        return self._patches_within(_MODEST_PATCH_SHARE) if self.assumes_learned_trend else None

    def _patches_within(self, share: float) -> PatchCapacity | None:
        if self.settings.every_row or self.settings.refine is False:
            return None
        is_needless = self.assumes_learned_trend and (self.is_quick or self.dense.is_wide)
        if is_needless and not self.settings.refine:
            return None
        # The other 2% of the budget is for the sampled outcomes, shapes, and what is not counted.
        room = int(0.98 * self.settings.budget) - self.bytes_without_patches
        room = min(room, int(share * self.settings.budget))
        size = capacity(self.rows, self.coordinates, self.modelled, room)
        if size is None:
            return None
        most = max(2, self.sample_rows // _SAMPLE_ROWS_PER_PATCH)
        return replace(size, patches=min(size.patches, most))

    @property
    def most_shapes(self) -> int:
        """The most outputs whose distribution may get a learned shape."""
        settings = self.settings
        if not settings.method_is_open or settings.has_state:
            return 0
        each = _SHAPE_BYTES + _SHAPE_BYTES_PER_INPUT * self.coordinates
        return min(_MOST_SHAPES, int(_SHAPE_SHARE * settings.budget / each))

    @property
    def patches(self) -> PatchCapacity | None:
        return None if self.exact else self.streamed_patches

    @property
    def streamed_capacity(self) -> int:
        """The most centres that a streamed model could have, those of its patches included."""
        size = self.streamed_patches
        return self.streamed_centers + (size.patches * size.centers if size else 0)

    @property
    def patch_bytes(self) -> int:
        size = self.patches
        return 0 if size is None else size.patches * self.network_bytes(size.centers)

    @property
    def bytes_without_patches(self) -> int:
        """The size of a streamed model without patches, with the most held-out rows it may keep."""
        region = _REGION_BYTES * (self.coordinates + self.modelled)
        held = (self.found_held_limit or self.held_limit) * self.row_bytes
        return self._global_bytes + held + region + self._coding_bytes + self._run_bytes

    @property
    def model_bytes(self) -> int:
        p = self.settings.transforms.inputs.n_inputs
        sound = min(self.rows, Outcomes.empty(p, self.settings.budget).sound.limit)
        shared = self._coding_bytes + sound * run_bytes(p)
        if self.exact:
            return shared + self.centers * (8 * self.centers + 2 * self.row_bytes)
        networks = self._global_bytes + self.patch_bytes
        return shared + networks + self.held_rows * self.row_bytes + self._run_bytes

    @property
    def _run_bytes(self) -> int:
        """The size of the held-out runs, which a model with a state stores beside the rows."""
        return 8 * self.coordinates * self.held_limit * self.settings.has_state

    @property
    def _global_bytes(self) -> int:
        if not self.assumes_learned_trend:
            return self.network_bytes(self.streamed_centers)
        layers = 8 * self.network.weights * (self.zones.count if self.zones else 1)
        return self.network_bytes(self.functions) + layers + ERROR_SCALE_BYTES

    @property
    def _coding_bytes(self) -> int:
        live = self.found_live or self.outputs
        return 100 * self.outputs + (8 * self.modelled * live if self.tries_components else 0)

    def network_bytes(self, centers: int) -> int:
        return network_bytes(centers, self.coordinates, self.modelled)

    def check_rows(self) -> None:
        """Refuse a row count that the arguments cannot serve."""
        settings = self.settings
        n = self.rows
        if settings.every_row and n > self.exact_rows:
            raise InputError(
                f"n_centers='all' keeps an n × n matrix. For {n:,} rows the model would take "
                f"{8e-9 * n**2:,.2f} GB and the solve about {8e-8 * n**2:,.1f} GB of "
                f"memory; max_model_size allows {self.exact_rows:,} rows. Use n_centers='auto', "
                "or raise max_model_size."
            )
        if settings.centers is None and settings.counted_centers > n:
            raise InputError(
                f"There cannot be more centres than rows: n_centers={settings.n_centers} and "
                f"n_samples={n}. Lower n_centers, or leave it 'auto'."
            )


def capacity(n_rows: int, p: int, k: int, budget: int) -> PatchCapacity | None:
    """Choose the number and size of patches for p coordinates, k outputs and `budget` bytes.

    Their number grows more slowly than the rows, and they shrink to stay within the budget. Returns
    None if not even the smallest fit.
    """
    slowly = (n_rows / _PATCH_GROWTH_ROWS) ** _PATCH_GROWTH_POWER
    wanted = max(2, round(min(n_rows / _ROWS_PER_PATCH, slowly)))
    patches = min(wanted, max(2, budget // network_bytes(_LEAST_PATCH_CENTERS, p, k)))
    sizes = range(_MOST_PATCH_CENTERS, 15, -8)
    centers = next((m for m in sizes if patches * network_bytes(m, p, k) <= budget), None)
    if centers is None:
        return None
    if centers < _MOST_PATCH_CENTERS:  # the budget binds, so spend what rounding has left of it
        patches = budget // network_bytes(centers, p, k)
    return PatchCapacity(patches, centers, _overlap(n_rows, p, patches * centers))


def _overlap(n_rows: int, p: int, centers: int) -> float:
    """Return the mean number of patches that a row is to train.

    Overlap lends a patch the rows beyond its border, and spreads its centres thinner. So it pays
    while rows are scarce, and shrinks once each centre has many. It grows with p, because in more
    dimensions more of a cluster lies near its border.
    """
    # A higher floor keeps more overlap when rows abound, and each is then summed more often.
    scarcity = np.clip((_ROWS_PER_CENTER * centers / n_rows) ** 1.5, 0.125, 1)
    return 1 + min(1.5, p / 4) * float(scarcity)
