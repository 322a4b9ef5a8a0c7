"""How large a fit will be and how much memory it needs, from the shape of the data alone.

The multiples below count the copies that the code makes; a test holds them to measured peaks.
"""

from dataclasses import dataclass
from itertools import islice

from bigemu.data.dataset import Dataset
from bigemu.engine.plan import PARTIAL_BYTES_PER_THREAD, count_rows
from bigemu.engine.preparing import reservoirs, wants_components
from bigemu.maths import components
from bigemu.maths.exponentials import uses_numba
from bigemu.maths.kernels import Matern
from bigemu.maths.patch_tuning import capacity
from bigemu.maths.selection import EXACT_ROWS
from bigemu.maths.settings import Settings, network_bytes

LIBRARY_BYTES = 250e6  # a process that has imported NumPy, SciPy, pandas, Zarr and Dask
_DASK_ML_BYTES = 160e6  # on top of those, Numba's import included
_NUMBA_BYTES, _COMPILER_BYTES = 110e6, 40e6  # where kernels are compiled
_CLUSTER_BYTES = 200e6  # and on top of those, for a client with its scheduler and dashboard
_WORKER_BYTES = 180e6 + 90e6  # a worker imports less, but in a long pass keeps freed memory
_TILE_BYTES = 16e6


@dataclass(frozen=True)
class Size:
    """Where the fit is to choose, the most that it would."""

    rows: int
    block_rows: int
    inputs: int
    outputs: int
    modelled: int  # the outputs, or their principal components
    has_components: bool
    exact: bool
    centers: int
    functions: int  # centres and trend terms
    patches: int
    patch_centers: int
    sample_rows: int
    held_rows: int
    survey_bytes: int  # of the sample and the held-out rows together
    whitens: bool
    tunes: bool
    clusters: bool  # dask-ml places the centres
    compiles: bool  # Numba evaluates a kernel

    @staticmethod
    def of(data: Dataset, settings: Settings) -> "Size":
        n, p, k = data.n_rows, len(data.schema.input_names), len(data.schema.output_names)
        wide, wanted = wants_components(settings, k), settings.n_components
        most = components.AUTO_MOST if wanted == "auto" else components.MOST
        modelled = k if not wide else min(k, n, wanted if isinstance(wanted, int) else most)
        exact = settings.every_row or n <= settings.exact_rows
        r = min(n, settings.exact_rows) if exact else settings.center_count(n, modelled)
        sample, held = (rule.limit for rule in reservoirs(settings, p + modelled))
        sample, held = min(n, max(sample, 4 * r)), min(n // 10, held)
        raw = min(n + n // 10, sum(rule.limit for rule in reservoirs(settings, p + k)))
        room = settings.budget - network_bytes(r, p, modelled) - 8 * held * (p + modelled + 4)
        local = None if exact or settings.refine is False else capacity(n, p, modelled, room)
        terms = (0, 1, p + 1, (p + 1) * (p + 2) // 2)[settings.trend_degree + 1]
        return Size(
            n,
            max((count_rows([block]) for block in islice(data.blocks(), 64)), default=0),
            p,
            k,
            modelled,
            wide,
            exact,
            r,
            r + terms,
            min(local.patches, max(2, sample // 64)) if local else 0,
            local.centers if local else 0,
            sample,
            held,
            8 * max(raw * (p + k + 4), (sample + held) * (p + modelled + 4)),
            settings.precision in (None, "exact"),
            settings.length_scale is None or len(settings.kernels) > 1,
            not exact and settings.centers is None,
            uses_numba(only_gaussian=not any(isinstance(one, Matern) for one in settings.kernels)),
        )

    @property
    def model_bytes(self) -> int:
        p, k = self.inputs, self.modelled
        coding = 8 * self.outputs * (12 + k * self.has_components)
        if self.exact:
            return coding + 8 * self.centers * (self.centers + 2 * (p + k + 4))
        patches = self.patches * network_bytes(self.patch_centers, p, k)
        return (
            coding + network_bytes(self.centers, p, k) + patches + 8 * self.held_rows * (p + k + 4)
        )

    def sums_bytes(self, networks: int, m: int) -> int:
        return networks * m * (4 * m + 8 * self.modelled)

    def thread_bytes(self) -> float:
        """What one thread holds in the hungriest pass."""
        block = 8 * self.block_rows * (4 * (self.inputs + self.outputs) + 12)
        needs: list[float] = [_in_flight(self.survey_bytes)]
        if self.has_components:
            needs.append(_in_flight(8 * self.outputs * (self.modelled + 16)))
        if not self.exact:
            m = self.functions
            needs.append(_in_flight(self.sums_bytes(1, m)) + 4 * 8 * m * m + _TILE_BYTES)
            needs.append(_in_flight(self.sums_bytes(self.patches, self.patch_centers)))
        return block + max(needs)

    def worker_bytes(self, threads: int) -> int:
        """Each worker also holds a pass's constants, of which only the whiteners are large."""
        sums = (
            self.sums_bytes(1, self.functions),
            self.sums_bytes(self.patches, self.patch_centers),
        )
        constants = 1.5 * max(sums) if self.whitens and not self.exact else 0
        libraries = _WORKER_BYTES + (_NUMBA_BYTES + _COMPILER_BYTES) * self.compiles
        return int(libraries + constants + threads * self.thread_bytes())

    def client_bytes(self, threads: int, runs_passes: bool) -> int:
        """Tuning and solving are always here, on `threads` threads; the passes may be too."""
        m, tuned = self.functions, min(self.rows, EXACT_ROWS)
        tuning = 8 * 8 * tuned**2 * min(threads, 4) if self.tunes else 0
        if self.tunes and not self.exact:
            tuning = max(tuning, 8 * 12 * m * m * min(threads, 4))
        solving = 8 * m * (13 * m + 6 * self.modelled) + 40 * 8 * self.held_rows * self.modelled
        patches = self.patches * network_bytes(self.patch_centers, self.inputs, self.modelled)
        # Patches are solved twice, with and without the held-out rows, beside their sums and
        # whiteners, and copied to be saved.
        patching = 5 * patches + threads * 8 * 12 * self.patch_centers**2
        passes = threads * self.thread_bytes() if runs_passes else 0
        libraries = LIBRARY_BYTES + _CLUSTER_BYTES * (not runs_passes)
        libraries += _DASK_ML_BYTES if self.clusters else _NUMBA_BYTES * self.compiles
        libraries += _COMPILER_BYTES * self.compiles
        working = max(tuning, solving) + max(patching, passes + patches)
        return int(libraries + 2 * self.survey_bytes + working)


def _in_flight(result_bytes: float) -> float:
    """A task's total, its next part and their sum, beside results that wait to be combined."""
    return 3 * result_bytes + min(2 * result_bytes, max(PARTIAL_BYTES_PER_THREAD, result_bytes))
