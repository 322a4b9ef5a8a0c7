"""Estimate how much memory a planned fit needs.

The multiples below count the copies that the code makes. A test compares them with measured peaks.
"""

from dataclasses import dataclass
from itertools import islice

from bigemu.data.dataset import Dataset
from bigemu.maths.fast.exponentials import uses_numba
from bigemu.maths.kernels import Matern
from bigemu.maths.settings import Settings
from bigemu.maths.sums import sums_bytes
from bigemu.maths.tuning.selection import EXACT_ROWS
from bigemu.runtime.waves import PARTIAL_BYTES_PER_THREAD, count_rows
from bigemu.training.plan import Plan
from bigemu.training.trend.zones import ZONES_PER_THREAD

LIBRARY_BYTES = 250e6  # a process that has imported NumPy, SciPy, pandas, Zarr and Dask
_DASK_ML_BYTES = 160e6  # what importing dask-ml adds, Numba's import included
_NUMBA_BYTES, _COMPILER_BYTES = 110e6, 40e6  # Numba's import, and its compiler once it is used
_CLUSTER_BYTES = 200e6  # what a client adds, with its scheduler and dashboard
_WORKER_BYTES = 180e6 + 90e6  # a worker imports less, but in a long pass keeps freed memory
_TILE_BYTES = 16e6  # one tile of the design matrix Φ, with the kernel's temporaries
# Training a trend holds its compiled steps, the rows that it draws, and the values of its
# functions from which the error scale is learned.
_LEARNING_BYTES = 150e6


@dataclass(frozen=True)
class Footprint:
    """The estimated peak memory of a planned fit, on a worker and on the client."""

    plan: Plan
    block_bytes: int  # the memory for one block while it is read and encoded

    @staticmethod
    def of(data: Dataset, settings: Settings) -> "Footprint":
        plan = Plan.before_reading(settings, data.n_rows)
        rows = max((count_rows([block]) for block in islice(data.blocks(), 64)), default=0)
        return Footprint(plan, 8 * rows * (4 * (plan.coordinates + plan.outputs) + 12))

    def worker_bytes(self, threads: int) -> int:
        """Return the peak memory of a worker with `threads` threads.

        Each worker also holds a pass's constants, of which only the whitening matrices are large.
        """
        whitens = self.plan.settings.precision in (None, "exact") and not self.plan.exact
        constants = 1.5 * max(self._global_sums, self._patch_sums) if whitens else 0
        libraries = _WORKER_BYTES + (_NUMBA_BYTES + _COMPILER_BYTES if self._compiles else 0)
        return int(libraries + constants + threads * self._thread_bytes)

    def client_bytes(self, threads: int, runs_passes: bool) -> int:
        """Return the peak memory of the client, with `threads` threads.

        Tuning and solving are always counted, since they may run here even with a cluster. The
        passes are counted if `runs_passes`.
        """
        plan = self.plan
        m = self.plan.functions
        tuned = min(self.plan.rows, EXACT_ROWS)
        tuning = 8 * 8 * tuned**2 * min(threads, 4) if plan.tunes else 0
        if plan.tunes and not plan.exact:
            tuning = max(tuning, 8 * 12 * m * m * min(threads, 4))
        solving = 8 * m * (13 * m + 6 * plan.modelled) + 40 * 8 * plan.held_rows * plan.modelled
        patching = 2 * plan.patch_bytes  # their networks and sums, with whiteners or further sums
        patching += threads * 8 * 12 * plan.patches.centers**2 if plan.patches else 0
        passes = threads * self._thread_bytes if runs_passes else 0
        libraries = LIBRARY_BYTES + (0 if runs_passes else _CLUSTER_BYTES)
        if plan.places_centers:
            libraries += _DASK_ML_BYTES
        elif self._compiles:
            libraries += _NUMBA_BYTES
        libraries += _COMPILER_BYTES if self._compiles else 0
        working = max(tuning, solving) + max(patching, passes + plan.patch_bytes)
        if plan.learns:  # the trend's rows are freed before the later stages
            training = _LEARNING_BYTES + plan.dense.training_bytes
            working = max(working, passes + training + 4 * self._trend_row_bytes)
        return int(libraries + 2 * self._survey_bytes + working)

    @property
    def _thread_bytes(self) -> float:
        """The memory that one thread holds in the pass that needs the most."""
        plan = self.plan
        needs = [_in_flight(self._survey_bytes)]
        if plan.tries_components:
            needs.append(_in_flight(8 * plan.outputs * (plan.modelled + 16)))
        if not plan.exact:
            needs.append(_in_flight(self._global_sums) + 4 * 8 * plan.functions**2 + _TILE_BYTES)
            needs.append(_in_flight(self._patch_sums))
        if plan.pools:  # the tasks divide the trend's rows, and combining copies them
            needs.append(2 * self._trend_row_bytes)
        if plan.zones:  # its zones' rows, plus working copies for the zone in training
            rows = min(plan.zones.rows, 2 * plan.rows // plan.zones.count)
            needs.append((ZONES_PER_THREAD + 3) * rows * plan.row_bytes + _LEARNING_BYTES)
        return self.block_bytes + max(needs)

    @property
    def _survey_bytes(self) -> int:
        """The size of the sample and the held-out rows together, in the larger survey."""
        first = self.plan.first_survey
        plan = self.plan
        wide = (min(first.rows, first.sample_limit) + first.held_rows) * first.row_bytes
        return max(wide, (plan.sample_rows + plan.held_rows) * plan.row_bytes)

    @property
    def _trend_row_bytes(self) -> int:
        return self.plan.trend_rows * self.plan.trend_row_bytes

    @property
    def _global_sums(self) -> int:
        return sums_bytes(self.plan.functions, self.plan.modelled)

    @property
    def _patch_sums(self) -> int:
        size = self.plan.patches
        return size.patches * sums_bytes(size.centers, self.plan.modelled) if size else 0

    @property
    def _compiles(self) -> bool:
        """Whether the fit will compile code with Numba."""
        kernels = self.plan.settings.kernels
        more = self.plan.learns or any(isinstance(one, Matern) for one in kernels)
        return uses_numba(only_gaussian=not more)


def _in_flight(result_bytes: float) -> float:
    """Return the memory that one thread needs for partial results of this size.

    A task holds its running total, the next partial result and their sum. Finished results also
    wait to be combined.
    """
    return 3 * result_bytes + min(2 * result_bytes, max(PARTIAL_BYTES_PER_THREAD, result_bytes))
