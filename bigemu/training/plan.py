"""The sizes of a fit. The fit, the dry run, the memory check and updates all read them here."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bigemu.errors import InputError
from bigemu.maths.columns import components
from bigemu.maths.columns.coding import Coding
from bigemu.maths.network import network_bytes
from bigemu.maths.neural.dense import DenseForm
from bigemu.maths.neural.error_scale import ERROR_SCALE_BYTES
from bigemu.maths.neural.forms import NetworkForm
from bigemu.maths.neural.sizes import DenseSize, ZoneSize
from bigemu.maths.rows.reservoir import Reservoir, holdout_rule
from bigemu.maths.settings import Settings
from bigemu.maths.tuning.patch_layout import PatchCapacity

AUTO_EXACT_ROWS = 2000  # an exact GP is the most accurate, and its n³ takes seconds up to here
AUTO_CENTERS = 512  # more fit better, and a row costs their square
# A larger sample places centres and patches better, and is held whole in memory.
SAMPLE_ROWS = 2**18  # for patches; it grows with a budget beyond the default
SAMPLE_ROWS_WITHOUT_PATCHES = 2**16
SAMPLE_BYTES = 64 * 2**20
HELD_ROWS = 20_000  # more would firm up the far quantiles, and all are stored in the model

# With this many length scales, and fewer rows than this for each, leave-one-out flatters the rows
# that tuned them. Wider limits correct slighter flattery, and triple the time of more small fits.
_MANY_INPUTS, _ROWS_PER_SCALE = 6, 15
_FOLDS = 5  # more tune on more of the rows, and so overstate the error less

_ROWS_FOR_COMPONENTS = 4096  # fewer would let a sample miss the rarer shapes of a field
_DEFAULT_BUDGET = 256e6  # the max_model_size that the sample's sizes above are for
_HASH_COLUMNS = 4  # a sampled row's weight, two hashes and count
_REGION_BYTES = 8 * 2048  # for each input and output: the cells, their levels and the quantiles
_ROWS_PER_CENTER = 4  # with fewer, a centre costs more than its rows can teach it
# A large patch has less border, and costs its square for each row and in the model's size.
_MOST_PATCH_CENTERS, _LEAST_PATCH_CENTERS = 512, 160
# More patches resolve finer detail, and each has fewer rows. Up to some 40,000 rows a patch gets
# just enough for its centres. Beyond that the count follows a power of the rows, so that further
# rows also average out noise.
_ROWS_PER_PATCH = 650
_PATCH_GROWTH_ROWS, _PATCH_GROWTH_POWER = 40, 0.6
_SAMPLE_ROWS_PER_PATCH = 64  # fewer cannot place a patch's centres

_LEARNED_CENTERS = 64  # beside a learned trend: more slow every prediction, and find little to fit
# The shares of the budget for patches on such a trend's residual: where a pilot clearly lowers its
# RMSE, and elsewhere. Larger ones gain more digits, take longer, and fit more by mere chance.
_LEARNED_PATCH_SHARE, _MODEST_PATCH_SHARE = 1 / 4, 1 / 16
# The rows that a trend learns from, and their share of the budget, which bounds a fit's memory.
# More show it rarer features.
TREND_ROWS, _TREND_ROW_SHARE = 2**20, 0.5
_ZONE_ROW_SHARE = 0.5  # of those rows, for each zone: more make each worker hold more
_ZONE_SHARE = 0.25  # of the budget, for the zones' copies: the rest is for patches and held rows
# Below this effort, a learned trend gets no trial, no patches and no error scale. Lower
# would bring those gains to quicker fits, at a fixed cost of half a minute or more.
_QUICK_EFFORT = 0.5


@dataclass(frozen=True)
class Plan:
    """What follows from the arguments and the shape of the data.

    Before a row is read, each size is the most that the fit would choose. The fit plans again with
    what it has found: the usable rows, the live outputs, and the centres that it could place.
    """

    settings: Settings
    rows: int
    modelled: int  # the live outputs, or their principal components
    found_live: int | None = None
    found_centers: int | None = None
    found_sample: int | None = None
    found_held_limit: int | None = None
    assumes_learned_trend: bool = False  # for sizing; the basis says whether there is one

    @staticmethod
    def before_reading(settings: Settings, rows: int) -> "Plan":
        plan = Plan(settings, rows, settings.transforms.outputs.n_outputs)
        plan = replace(plan, assumes_learned_trend=bool(settings.trend.learned) or plan.is_quick)
        if not plan.has_components:
            return plan
        wanted = settings.n_components
        most = components.AUTO_MOST if wanted == "auto" else components.MOST
        count = wanted if isinstance(wanted, int) else most
        return replace(plan, modelled=min(plan.outputs, rows, count))

    @staticmethod
    def for_coding(settings: Settings, rows: int, coding: Coding) -> "Plan":
        learned = bool(settings.trend.learned)
        return Plan(
            settings, rows, coding.n_modelled, len(coding.shift), assumes_learned_trend=learned
        )

    @property
    def coordinates(self) -> int:
        return self.settings.transforms.inputs.width

    @property
    def outputs(self) -> int:
        return self.settings.transforms.outputs.n_outputs

    @property
    def has_components(self) -> bool:
        wanted = self.settings.n_components
        return self.outputs > components.AUTO_ABOVE if wanted == "auto" else wanted is not None

    def component_passes(self, all_sampled: bool = False) -> int:
        """Subspace iteration starts from the sample's components: exact if it has every row.

        A trend's training would magnify the rounding of a pass, which depends on the chunks. So
        it makes do with the sample's, if that is large enough.
        """
        limit = self.first_survey.sample_limit
        if self.learns and min(self.rows, limit) >= min(self.rows, _ROWS_FOR_COMPONENTS):
            return 0
        return 1 if all_sampled or self.rows <= limit else 2

    @property
    def first_survey(self) -> "Plan":
        """The first pass samples the outputs themselves, as their components are not known yet."""
        return replace(self, modelled=self.outputs)

    @property
    def row_bytes(self) -> int:
        """Of a row that is sampled or held out."""
        return 8 * (self.coordinates + self.modelled + _HASH_COLUMNS)

    @property
    def sample_limit(self) -> int:
        room = max(1.0, self.settings.budget / _DEFAULT_BUDGET)
        settings = self.settings
        quick = settings.may_learn_trend and settings.effort < _QUICK_EFFORT
        patched = not quick if settings.refine is None else settings.refine
        wanted = room * SAMPLE_ROWS if patched else SAMPLE_ROWS_WITHOUT_PATCHES
        return max(16, int(min(wanted, room * SAMPLE_BYTES / self.row_bytes)))

    @property
    def training_sample_limit(self) -> int:
        """A sample that is trained on must have room for the centres, however wide its rows."""
        least = max(self.exact_rows, _ROWS_PER_CENTER * self.settings.counted_centers)
        return max(self.sample_limit, least)

    @property
    def held_limit(self) -> int:
        # Held-out rows are stored, so what they take of the budget is lost to the patches.
        room = min(self.settings.budget // 8, SAMPLE_BYTES // 2)
        return max(2, min(HELD_ROWS, room // self.row_bytes))

    def reservoirs(self, trained_on: bool) -> tuple[Reservoir, Reservoir]:
        """The rules for the sample and for the held-out rows."""
        limit = self.training_sample_limit if trained_on else self.sample_limit
        return Reservoir(limit, by_split_key=False), holdout_rule(self.held_limit)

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
        return 0 if streamed else min(AUTO_EXACT_ROWS, int(0.9 * affordable))

    @property
    def exact(self) -> bool:
        return self.settings.every_row or self.rows <= self.exact_rows

    @property
    def centers(self) -> int:
        return min(self.rows, self.exact_rows) if self.exact else self.streamed_centers

    @cached_property
    def streamed_centers(self) -> int:
        """By default the global network takes at most a third of the budget."""
        if fixed := self.found_centers or self.settings.asked_centers:
            return fixed
        count = max(
            1,
            min(
                _LEARNED_CENTERS if self.assumes_learned_trend else AUTO_CENTERS,
                self.rows // _ROWS_PER_CENTER,
            ),
        )
        while count > 8 and self.network_bytes(count) > self.settings.budget / 3:
            count = count * 7 // 8
        return count

    @property
    def functions(self) -> int:
        """The global network's centres and the trend's terms."""
        p = self.coordinates
        terms = (0, 1, p + 1, (p + 1) * (p + 2) // 2)[self.settings.trend.degree + 1]
        return self.centers + terms + (self.dense.widths[-1] if self.assumes_learned_trend else 0)

    @property
    def learns(self) -> bool:
        """Whether a trend is learned, or at least tried."""
        return self.settings.may_learn_trend and not self.exact

    @cached_property
    def dense(self) -> DenseSize:
        budget = self.settings.budget
        effort = self.settings.effort
        return DenseSize.of(self.trend_rows, self.coordinates, self.modelled, budget, effort)

    @property
    def network_form(self) -> NetworkForm:
        """The architecture of the neural network that learns the trend."""
        return DenseForm((self.coordinates, *self.dense.widths, self.modelled))

    @cached_property
    def zones(self) -> ZoneSize | None:
        """Where a learned trend's effort beyond one goes, unless it can go nowhere."""
        room = _ZONE_SHARE * self.settings.budget
        each = _ZONE_ROW_SHARE * self.trend_row_limit
        found = self.dense.zones(self.settings.effort, self.rows, int(room), int(each))
        return found if self.learns else None

    @property
    def zones_fill_budget(self) -> bool:
        """Whether twice the effort would want more copies of the trend than there is room for."""
        wanted = self.dense.zones(2 * self.settings.effort, self.rows, 2**62, 0)
        room = _ZONE_SHARE * self.settings.budget
        return wanted is not None and wanted.count * 8 * self.dense.weights > room

    @property
    def is_quick(self) -> bool:
        return self.learns and self.settings.effort < _QUICK_EFFORT

    @property
    def puts_trend_on_trial(self) -> bool:
        return self.learns and not self.settings.trend.learned and not self.is_quick

    @property
    def usable_trend_rows(self) -> int:
        """The most rows that a trend and its zones learn from."""
        zones = replace(self, rows=2**62).zones
        return max(self.trend_row_limit, zones.count * zones.rows if zones else 0)

    @property
    def trend_rows(self) -> int:
        return min(self.rows, self.trend_row_limit)

    @property
    def trend_row_limit(self) -> int:
        """The most rows that a trend learns from."""
        affordable = int(_TREND_ROW_SHARE * self.settings.budget) // self.row_bytes
        return max(self.training_sample_limit, min(TREND_ROWS, affordable))

    @property
    def collects(self) -> bool:
        """Whether a pass for more rows than the sample holds would find enough to pay."""
        return self.learns and self.trend_rows > 1.25 * self.training_sample_limit

    @property
    def tunes(self) -> bool:
        return self.settings.length_scale is None or len(self.settings.kernels) > 1

    @property
    def tuning_folds(self) -> int:
        """The times that an exact GP is tuned again, each without the rows that it is judged on."""
        p = self.coordinates
        flatters = p >= _MANY_INPUTS and self.rows < _ROWS_PER_SCALE * p
        return _FOLDS if self.exact and self.settings.length_scale is None and flatters else 0

    @property
    def places_centers(self) -> bool:
        return not self.exact and self.settings.centers is None

    @cached_property
    def streamed_patches(self) -> PatchCapacity | None:
        """What the budget leaves for patches, or None if there are to be none."""
        return self._patches_within(_LEARNED_PATCH_SHARE if self.assumes_learned_trend else 1)

    @property
    def modest_patches(self) -> PatchCapacity | None:
        """Fewer, for where they promise little beside a learned trend."""
        return self._patches_within(_MODEST_PATCH_SHARE) if self.assumes_learned_trend else None

    def _patches_within(self, share: float) -> PatchCapacity | None:
        if self.settings.every_row or self.settings.refine is False:
            return None
        if self.assumes_learned_trend and self.is_quick and not self.settings.refine:
            return None
        # The rest is a margin for what is not counted, at the price of a few patches.
        room = int(0.98 * self.settings.budget) - self.bytes_without_patches
        room = min(room, int(share * self.settings.budget))
        size = capacity(self.rows, self.coordinates, self.modelled, room)
        if size is None:
            return None
        most = max(2, self.sample_rows // _SAMPLE_ROWS_PER_PATCH)
        return replace(size, patches=min(size.patches, most))

    @property
    def patches(self) -> PatchCapacity | None:
        return None if self.exact else self.streamed_patches

    @property
    def streamed_capacity(self) -> int:
        """All the centres that a streamed model could have."""
        size = self.streamed_patches
        return self.streamed_centers + (size.patches * size.centers if size else 0)

    @property
    def patch_bytes(self) -> int:
        size = self.patches
        return 0 if size is None else size.patches * self.network_bytes(size.centers)

    @property
    def bytes_without_patches(self) -> int:
        """What a streamed model sets aside, with room for as many held-out rows as it may keep."""
        region = _REGION_BYTES * (self.coordinates + self.modelled)
        held = (self.found_held_limit or self.held_limit) * self.row_bytes
        return self._global_bytes + held + region + self._coding_bytes

    @property
    def model_bytes(self) -> int:
        if self.exact:
            return self._coding_bytes + self.centers * (8 * self.centers + 2 * self.row_bytes)
        networks = self._global_bytes + self.patch_bytes
        return self._coding_bytes + networks + self.held_rows * self.row_bytes

    @property
    def _global_bytes(self) -> int:
        if not self.assumes_learned_trend:
            return self.network_bytes(self.streamed_centers)
        layers = 8 * self.dense.weights * (self.zones.count if self.zones else 1)
        return self.network_bytes(self.functions) + layers + ERROR_SCALE_BYTES

    @property
    def _coding_bytes(self) -> int:
        live = self.found_live or self.outputs
        return 100 * self.outputs + (8 * self.modelled * live if self.has_components else 0)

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
    """Patches multiply more slowly than rows, and shrink to stay within the budget."""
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
    """More of a cluster lies near its border in more dimensions.

    Overlap lends a patch the rows beyond its border, and spreads its centres thinner. So it pays
    while rows are scarce, and shrinks once each centre has many.
    """
    # A higher floor keeps more overlap when rows abound, and each is then summed more often.
    scarcity = np.clip((_ROWS_PER_CENTER * centers / n_rows) ** 1.5, 0.125, 1)
    return 1 + min(1.5, p / 4) * float(scarcity)
