"""What a fit will take, worked out without reading a row; and a refusal if it cannot fit."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bigemu import text
from bigemu.data.dataset import Dataset
from bigemu.engine import probe
from bigemu.engine.notices import warn
from bigemu.engine.plan import READ_BYTES_PER_SECOND, Pass, plan
from bigemu.engine.preparing import first_survey
from bigemu.engine.sizing import LIBRARY_BYTES, Size
from bigemu.engine.summing import Choice, summing_pass
from bigemu.engine.threads import local_threads
from bigemu.engine.workers import Roster, active_client
from bigemu.errors import InputError
from bigemu.maths.learner import Learner, Targets
from bigemu.maths.patch_tuning import patch_overlap
from bigemu.maths.patches import Router
from bigemu.maths.reservoir import holdout_rule
from bigemu.maths.selection import EXACT_ROWS, EXACT_STEPS
from bigemu.maths.settings import Settings, network_bytes
from bigemu.maths.sums import Summer

_NEGLIGIBLE_BYTES = 250e6
_DOUBT = 1.5  # an estimate may be this much above the truth, so only a larger excess is refused
_PAUSE = 0.8  # of its memory limit: where a Dask worker stops taking tasks, by default
_TASK_SECONDS = 0.002  # of the scheduler's time
_PATCH_TUNING_STEPS = 10_000


class Machines(NamedTuple):
    workers: int  # none when the passes run on this process's threads
    threads: int  # in all
    worker_threads: int  # of the worker with the least memory for each
    worker_memory: int
    client_memory: int


@dataclass(frozen=True)
class Stage:
    name: str
    seconds: float
    least_seconds: float
    tasks: int = 0  # none unless it is a pass over the data
    waves: int = 0
    optional: bool = False


@dataclass(frozen=True)
class Estimate:
    size: Size
    machines: Machines
    stages: tuple[Stage, ...]
    model_bytes: int
    worker_bytes: int
    client_bytes: int

    @property
    def passes(self) -> int:
        return sum(stage.tasks > 0 for stage in self.stages)

    @property
    def tasks(self) -> int:
        return sum(stage.tasks for stage in self.stages)

    @property
    def seconds(self) -> float:
        return sum(stage.seconds for stage in self.stages)

    @property
    def least_seconds(self) -> float:
        return sum(stage.least_seconds for stage in self.stages if not stage.optional)


def estimate(data: Dataset, settings: Settings) -> Estimate:
    """Times suppose idle cores like this machine's, and data that reads as fast as local Zarr."""
    size, machines = Size.of(data, settings), _machines()
    timing = _Timing(data, settings, size, probe.measure(data, settings, size), machines.threads)
    needs = _needs(size, machines)
    return Estimate(size, machines, tuple(timing.stages()), size.model_bytes, *needs)


def check_memory(data: Dataset, settings: Settings) -> None:
    """Refuse a fit that the active workers or this machine cannot hold; warn if it is close."""
    size = Size.of(data, settings)
    small = size.client_bytes(local_threads(), True) < LIBRARY_BYTES + _NEGLIGIBLE_BYTES
    if small and active_client() is None:
        return
    machines = _machines()
    on_worker, on_client = _shares(size, machines)
    if not _is_tight(on_worker, on_client):
        return
    worker, client = map(text.size, _needs(size, machines))
    if on_worker / _PAUSE > on_client:
        problem = f"{worker} on each worker, and one has {text.size(machines.worker_memory)}"
        problem += f" (Dask pauses it at {_PAUSE:.0%} of that)"
        remedy = "Give the workers more memory (--memory-limit)"
        remedy += " or fewer threads" * (machines.worker_threads > 1)
    else:
        problem = f"{client} on this machine, which has {text.size(machines.client_memory)}"
        remedy = "Run it where there is more"
        remedy += ", or on fewer threads (DASK_NUM_WORKERS)" * (local_threads() > 1)
    fitting = (
        setting
        for setting, smaller in _smaller(settings, size)
        if not _is_tight(*_shares(Size.of(data, smaller), machines))
    )
    if setting := next(fitting, None):
        remedy += f", or set {setting}"
    if max(on_worker, on_client) > _DOUBT:
        raise InputError(f"This fit needs about {problem}. {remedy}.")
    warn(f"This fit may run out of memory: it needs up to {problem}. {remedy}.")


def _is_tight(on_worker: float, on_client: float) -> bool:
    return on_worker > _PAUSE or on_client > 1


def _machines() -> Machines:
    from distributed.system import MEMORY_LIMIT  # knows of cgroups, and so of batch jobs

    if (client := active_client()) is None:
        return Machines(0, local_threads(), 1, MEMORY_LIMIT, MEMORY_LIMIT)
    workers = Roster(client).wait()
    poorest = min(workers, key=lambda w: (w.memory or MEMORY_LIMIT) / w.threads)
    threads, memory = sum(w.threads for w in workers), poorest.memory or MEMORY_LIMIT
    return Machines(len(workers), threads, poorest.threads, memory, MEMORY_LIMIT)


def _needs(size: Size, machines: Machines) -> tuple[int, int]:
    client = size.client_bytes(local_threads(), runs_passes=not machines.workers)
    return size.worker_bytes(machines.worker_threads), client


def _shares(size: Size, machines: Machines) -> tuple[float, float]:
    """Of a worker's memory and of the client's."""
    worker, client = _needs(size, machines)
    return bool(machines.workers) * worker / machines.worker_memory, client / machines.client_memory


def _smaller(settings: Settings, size: Size) -> Iterator[tuple[str, Settings]]:
    """Ever smaller models, each with the words that ask for it."""
    if settings.every_row:
        settings = replace(settings, every_row=False)
        yield "n_centers='auto' (--n-centers auto)", settings
    given = settings.n_centers or (0 if settings.centers is None else size.centers)
    megabytes = settings.budget // 2_000_000
    while megabytes >= 8 and megabytes * 1e6 > network_bytes(given, size.inputs, size.modelled):
        words = f"max_model_size='{megabytes}MB' (--max-model-size {megabytes}MB)"
        yield words, replace(settings, budget=megabytes * 10**6)
        megabytes //= 2
    for count in (size.centers >> halvings for halvings in range(1, 8)):
        if count >= 32:
            fewer = replace(settings, n_centers=count, centers=None)
            yield f"n_centers={count} (--n-centers {count})", fewer
            words = f"n_centers={count} and refine=False (--n-centers {count} --no-refine)"
            yield words, replace(fewer, refine=False)


@dataclass(frozen=True)
class _Timing:
    """The stages of `fitting.fit`, each with its work in units that the probe has timed."""

    data: Dataset
    settings: Settings
    size: Size
    speed: probe.Speed
    threads: int

    def stages(self) -> Iterator[Stage]:
        size, survey = self.size, first_survey(self.data, self.settings)[1]
        yield self._pass(survey, self.speed.survey)
        if size.has_components:
            product = 4 * size.outputs * size.modelled * self.speed.products["float64"]
            passes = 1 if 8 * size.rows * size.outputs <= size.survey_bytes else 2
            for name in [*(f"components {i + 1}" for i in range(passes)), "survey of components"]:
                yield self._pass(replace(survey, name=name), self.speed.survey + product)
        if size.tunes or size.clusters:
            yield self._local("tune", self._tuning())
        if not size.exact:
            yield self._summing("sum", 1, size.functions)
        if size.patches:
            optional = not self.settings.refine
            steps = min(_PATCH_TUNING_STEPS, 3000 + size.sample_rows // 8)
            yield self._local("plan patches", steps * self.speed.step)
            yield replace(
                self._summing("sum patches", size.patches, size.patch_centers), optional=optional
            )
            solving = 3 * size.patches * self._solve(size.patch_centers)
            yield replace(self._local("solve patches", solving), optional=optional)
        judged = min(size.rows, size.held_rows + 2**15) * (not size.exact)
        seconds = 2 * self._solve(size.functions) + 2 * judged * self.speed.sum_row(
            size.functions, "exact"
        )
        yield Stage("solve and calibrate", seconds, seconds)

    def _tuning(self) -> float:
        size, kernels = self.size, len(self.settings.kernels)
        seconds = 40 * 64 * size.centers**2 * self.speed.kernel + 4 if size.clusters else 0.0
        if size.tunes:
            steps = EXACT_STEPS // 2 * (kernels + min(2, kernels))
            steps += 2 * EXACT_STEPS * min(size.modelled, 64) * (size.exact and size.modelled > 1)
            seconds += steps * self.speed.step * (min(size.rows, EXACT_ROWS) / probe.SIZE) ** 2.2
        if size.tunes and not size.exact:
            r = size.centers
            rows = min(size.sample_rows, max(8 * r, min(64 * r, 2**33 // r**2)))
            seconds += 2.5 * (25 + kernels) * rows * self.speed.sum_row(r, "exact")
        return seconds

    def _solve(self, m: int) -> float:
        return self.speed.solve * (m / probe.SIZE) ** 2.6

    def _summing(self, name: str, networks: int, m: int) -> Stage:
        basis = probe.stand_in_basis(m, 1, self.settings)
        router = Router(basis.metric, basis.centers, 1.0, 1.0) if networks > 1 else None
        dearest, cheapest = (self.settings.precision or p for p in ("exact", "float32"))
        summers = (Summer(basis, dearest, np.arange(m), None),) * networks
        learner = Learner(Targets(router), summers, self.size.modelled)
        cleaner, rule = first_survey(self.data, self.settings)[0], holdout_rule(2)
        job = summing_pass(name, cleaner, learner, Choice(rule))
        overlap = patch_overlap(self.size.rows, self.size.inputs, networks * m) if router else 1
        routing = (3 * networks + self.size.functions) * self.speed.kernel if router else 0
        rows = (overlap * self.speed.sum_row(m, p) + routing for p in (dearest, cheapest))
        return self._pass(job, *(row + self.speed.survey / 2 for row in rows))

    def _pass(self, job: Pass, per_row: float, least_per_row: float | None = None) -> Stage:
        shape, size = plan(self.data, job, self.threads), self.size
        reading = 8 * (size.inputs + size.outputs) / READ_BYTES_PER_SECOND
        most, least = (
            size.rows * (row + reading) / min(self.threads, shape.tasks)
            + shape.tasks * _TASK_SECONDS
            for row in (per_row, least_per_row or per_row)
        )
        return Stage(job.name, most, least, shape.tasks, shape.waves)

    def _local(self, name: str, core_seconds: float) -> Stage:
        """Work here is in a few unequal jobs, so it gains less than a pass does from more cores."""
        seconds = core_seconds / local_threads() ** 0.7
        return Stage(name, seconds, seconds / 2)
