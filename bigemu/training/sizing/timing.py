"""Estimate the time, passes and tasks of a fit from its plan, without reading a row."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from math import ceil

import numpy as np

from bigemu.data.dataset import Dataset
from bigemu.maths.accumulators import NetworkSums, Targets
from bigemu.maths.neural.sizes import NetworkSize
from bigemu.maths.router import Router
from bigemu.maths.rows.reservoir import holdout_rule
from bigemu.maths.settings import Settings
from bigemu.maths.sums import GramAccumulator
from bigemu.maths.tuning.patch_layout import PatchCapacity
from bigemu.maths.tuning.selection import EXACT_ROWS, EXACT_STEPS, moving_work, starting_steps
from bigemu.runtime import waves
from bigemu.runtime.threads import local_threads
from bigemu.runtime.waves import READ_BYTES_PER_SECOND, Pass
from bigemu.training.plan import Plan
from bigemu.training.preparation import first_survey
from bigemu.training.sizing import memory, probe
from bigemu.training.sizing.footprint import Footprint
from bigemu.training.stream import RowFilter, summing_pass
from bigemu.training.trend.feed import MOST_DOUBLINGS, collecting_pass
from bigemu.training.trend.stabilising import MOST_REPAIRS
from bigemu.training.trend.zones import ZONES_PER_THREAD, drawing_pass

_TASK_SECONDS = 0.002  # the scheduler's time for each task
_PATCH_TUNING_STEPS = 10_000  # about the most blocks that tuning the patches' layout evaluates
# The time of one training step of a trend beyond its matrix products: the optimiser, and waiting.
_STEP_SECONDS = 0.001
_COMPILING_SECONDS = 5.0  # the time to compile the training step


@dataclass(frozen=True)
class Stage:
    """The estimated cost of one stage of a fit. An `optional` stage may not be needed."""

    name: str
    seconds: float
    least_seconds: float
    tasks: int = 0  # 0 unless it passes over the data
    waves: int = 0
    optional: bool = False
    passes: int = 0


@dataclass(frozen=True)
class Estimate:
    """The forecast that a dry run reports: a fit's stages, and its peak memory."""

    plan: Plan
    machines: memory.Machines
    stages: tuple[Stage, ...]
    worker_bytes: int
    client_bytes: int

    @property
    def passes(self) -> int:
        return sum(stage.passes for stage in self.stages)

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
    """Forecast the time and the memory that fitting `data` would take.

    The times assume idle cores like this machine's, and data that reads as fast as local Zarr.
    """
    footprint = Footprint.of(data, settings)
    machines = memory.find_machines()
    plan = footprint.plan
    stages = _Timing(data, plan, probe.measure(data, plan), machines.threads).stages()
    return Estimate(plan, machines, tuple(stages), *memory.memory_needs(footprint, machines))


@dataclass(frozen=True)
class _Timing:
    """A cost model of `stages.fit`, which counts work in the units that `probe` has timed."""

    data: Dataset
    plan: Plan
    speed: probe.Speed
    threads: int

    def stages(self) -> Iterator[Stage]:
        plan = self.plan
        survey = first_survey(self.data, self.plan.settings)[1]
        yield self._pass(survey, self.speed.survey)
        if plan.tries_components:
            product = 4 * plan.outputs * plan.modelled * self.speed.products["float64"]
            passes = plan.component_passes()
            for name in [*(f"components {i + 1}" for i in range(passes)), "survey of components"]:
                stage = self._pass(replace(survey, name=name), self.speed.survey + product)
                yield replace(stage, optional=plan.learns and not plan.needs_components)
        if plan.settings.has_state:
            yield self._pass(replace(survey, name="collect runs"), self.speed.survey)
        if plan.learns:
            yield from self._learning()
        if plan.tunes or plan.places_centers:
            yield self._local("tune", self._tuning())
        if not plan.exact:
            yield self._summing("sum", PatchCapacity(patches=1, centers=plan.functions, overlap=1))
        if plan.patches:
            optional = not self.plan.settings.refine
            steps = min(_PATCH_TUNING_STEPS, 3000 + plan.sample_rows // 8)
            yield self._local("plan patches", steps * self.speed.step)
            yield replace(self._summing("sum patches", plan.patches), optional=optional)
            solving = 3 * plan.patches.patches * self._solve(plan.patches.centers)
            yield replace(self._local("solve patches", solving), optional=optional)
        judged = 0 if plan.exact else min(plan.rows, plan.held_rows + 2**15)
        per_row = self.speed.sum_row(plan.functions, "exact")
        seconds = 2 * self._solve(plan.functions) + 2 * judged * per_row
        yield Stage("solve and calibrate", seconds, seconds)

    def _learning(self) -> Iterator[Stage]:
        """Yield the stages of learning a trend, which may be given up after its first cycle."""
        plan = self.plan
        size = self.plan.dense
        step = self._step(size, self.threads)
        most, least = (_COMPILING_SECONDS + n * step for n in (size.steps, size.cycles[0]))
        if plan.settings.chooses_maps:
            trials = 3 * plan.modest.for_trial().steps * self._step(plan.modest, local_threads())
            yield Stage("try the transforms", trials, trials, optional=True)
        yield Stage("learn the trend", most, most if plan.settings.has_state else least)
        if plan.settings.has_state:  # further tries of the second cycle, and any repairs
            trial = size.cycles[1] * step
            repair = size.for_repair(0).steps * step
            yield Stage("choose the pushes", 3 * trial + MOST_REPAIRS * repair, trial)
        if plan.pools:
            yield self._pools()
        if plan.zones:
            yield self._zones(self._step(size, 1) + _STEP_SECONDS)

    def _step(self, size: NetworkSize, threads: int) -> float:
        """Return the seconds of one training step, on a machine that is no larger than this one."""
        products = size.step_work * self.speed.products["float32"]
        return _STEP_SECONDS + products / min(threads, local_threads(), size.shards)

    def _pools(self) -> Stage:
        """Estimate the passes that draw the trend's pools, which may or may not score the rows."""
        plan = self.plan
        scored = min(1, 2**MOST_DOUBLINGS * plan.trend_rows / plan.rows) if plan.feeds else 0
        scoring = 2 * plan.dense.weights * self.speed.products["float64"] * scored
        reading = self.speed.survey / 2
        one = self._pass(collecting_pass(partial(list), plan), reading + scoring, reading)
        return replace(
            one,
            seconds=plan.pools * one.seconds,
            tasks=plan.pools * one.tasks,
            waves=plan.pools * one.waves,
            optional=not plan.assumes_learned_trend,
            passes=plan.pools,
        )

    def _zones(self, step: float) -> Stage:
        """Estimate the zones' stage, given the seconds of one training `step`.

        Each batch of zones takes a pass, after which each thread trains a few zones in turn.
        """
        zones = self.plan.zones
        size = self.plan.dense
        plan = self.plan
        assert zones is not None
        batch = min(zones.count, ZONES_PER_THREAD * self.threads)
        batches = ceil(zones.count / batch)
        turns = ceil(zones.count / self.threads)
        per_row = self.speed.survey + 2 * size.weights * self.speed.products["float64"] / batches
        one = self._pass(drawing_pass("train zones", partial(list), batch, plan), per_row)
        steps = size.for_zone(zones.steps, min(zones.rows, plan.rows // zones.count)).steps
        most = _COMPILING_SECONDS + batches * one.seconds + turns * steps * step
        tasks = batches * one.tasks + zones.count
        return Stage(
            one.name,
            most,
            most / 2,
            tasks,
            batches,
            optional=not plan.assumes_learned_trend,
            passes=batches,
        )

    def _tuning(self) -> float:
        plan = self.plan
        kernels = len(self.plan.settings.kernels)
        seconds = 40 * 64 * plan.centers**2 * self.speed.kernel + 4 if plan.places_centers else 0.0
        if plan.assumes_learned_trend and plan.settings.method_is_open:
            return seconds
        if plan.tunes:
            steps = starting_steps(kernels)
            if plan.exact and plan.modelled > 1:  # each output tries length scales of its own
                steps += 2 * EXACT_STEPS * min(plan.modelled, 64)
            folds = plan.tuning_folds
            sizes = [plan.rows] + [plan.rows - plan.rows // folds for _ in range(folds)]
            cubes = sum((min(n, EXACT_ROWS) / probe.SIZE) ** 2.2 for n in sizes)
            seconds += steps * self.speed.step * cubes
        if plan.tunes and not plan.exact:
            r = plan.centers
            rows, moves = moving_work(r, plan.sample_rows)
            seconds += 2.5 * (moves + kernels) * rows * self.speed.sum_row(r, "exact")
        return seconds

    def _solve(self, m: int) -> float:
        return self.speed.solve * (m / probe.SIZE) ** 2.6

    def _summing(self, name: str, capacity: PatchCapacity) -> Stage:
        networks = capacity.patches
        m = capacity.centers
        basis = probe.stand_in_basis(m, 1, self.plan.settings)
        router = Router(basis.metric, basis.centers, 1.0, 1.0) if networks > 1 else None
        dearest, cheapest = (self.plan.settings.precision or p for p in ("exact", "float32"))
        accumulators = (GramAccumulator(basis, dearest, np.arange(m), None),) * networks
        network_sums = NetworkSums(Targets(router), accumulators, self.plan.modelled)
        encoder = first_survey(self.data, self.plan.settings)[0]
        rule = holdout_rule(2)
        job = summing_pass(name, encoder, network_sums, RowFilter(rule))
        routing = (3 * networks + self.plan.functions) * self.speed.kernel if router else 0
        rows = (capacity.overlap * self.speed.sum_row(m, p) + routing for p in (dearest, cheapest))
        return self._pass(job, *(row + self.speed.survey / 2 for row in rows))

    def _pass(self, job: Pass, per_row: float, least_per_row: float | None = None) -> Stage:
        shape = waves.plan(self.data, job, self.threads)
        plan = self.plan
        reading = 8 * (plan.coordinates + plan.outputs) / READ_BYTES_PER_SECOND
        most, least = (
            plan.rows * (row + reading) / min(self.threads, shape.tasks)
            + shape.tasks * _TASK_SECONDS
            for row in (per_row, least_per_row or per_row)
        )
        return Stage(job.name, most, least, shape.tasks, shape.waves, passes=1)

    def _local(self, name: str, core_seconds: float) -> Stage:
        """Estimate a stage that runs on the client.

        Its work comes in a few unequal jobs, so it gains less from more cores than a pass does.
        """
        seconds = core_seconds / local_threads() ** 0.7
        return Stage(name, seconds, seconds / 2)
