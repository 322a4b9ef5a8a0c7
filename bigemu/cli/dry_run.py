"""The estimates of passes, memory and time that `bigemu fit --dry-run` prints."""

from dataclasses import asdict

from bigemu.cli.printing import Outcome, pairs
from bigemu.data.dataset import Dataset
from bigemu.errors import InputError
from bigemu.maths.settings import Settings
from bigemu.text import count, duration, size, table
from bigemu.training.plan import Plan
from bigemu.training.sizing.memory import check_memory
from bigemu.training.sizing.timing import estimate


def dry_run(data: Dataset, settings: Settings) -> Outcome:
    # With n_centers="all", rows that are dropped later may yet bring the count within its limit.
    if not settings.every_row:
        Plan.before_reading(settings, data.n_rows).check_rows()
    found = estimate(data, settings)
    status = 0
    refusal = None
    try:
        check_memory(data, settings)
    except InputError as error:
        status = 2
        refusal = str(error)
    plan = found.plan
    machines = found.machines
    patches = found.plan.patches
    model = ("exact, " if plan.exact else "") + count(plan.centers, "centre")
    if patches:
        model += f", and up to {patches.patches:,} patches of {patches.centers}"
    if plan.learns:
        trend = f"a learned trend of {plan.dense.weights:,} weights"
        trend += f" in each of {plan.zones.count:,} zones" if plan.zones else ""
        model = f"{trend}, {model}" if plan.assumes_learned_trend else f"{trend}, or else {model}"
    threads = count(machines.threads, "thread")
    where = f"{count(machines.workers, 'worker')}, {threads}"
    least = duration(found.least_seconds)
    most = duration(found.seconds)
    summary = {
        "data": f"{count(data.n_rows, 'row')}, {count(len(data.schema.input_names), 'input')}, "
        f"{count(plan.outputs, 'output')}",
        "model": f"{model}; up to {size(plan.model_bytes)}",
        "runs on": where if machines.workers else f"{threads} of this process",
        "passes": f"up to {found.passes}, in {count(found.tasks, 'task')}",
        "memory per worker": f"{size(found.worker_bytes)} of {size(machines.worker_memory)}"
        if machines.workers
        else f"{size(found.worker_bytes)}, were there workers of one thread",
        "memory here": f"{size(found.client_bytes)} of {size(machines.client_memory)}",
        "time": f"about {most}" if least == most else f"about {least} to {most}",
    }
    stages = []
    for stage in found.stages:
        name = f"{stage.name} (if it pays)" if stage.optional else stage.name
        stages.append([name, stage.tasks or "", stage.waves or "", duration(stage.seconds)])
    title = "Dry run: nothing was fitted or written. These are estimates."
    lines = [title, "", *pairs(summary), ""]
    if settings.on_missing == "mask" and plan.outputs > 1:
        lines[-1:] = ["With mask, all this is done for each set of outputs with the same gaps.", ""]
    if plan.learns and settings.device != "cpu":
        lines += [f"The training time is an estimate for the CPU, not for {settings.device}.", ""]
    lines += table(["stage", "tasks", "waves", "time, at most"], stages)
    facts = {
        "dry_run": True,
        "n_rows": data.n_rows,
        "n_centers": plan.centers,
        "n_patches": patches.patches if patches else 0,
        "passes": found.passes,
        "tasks": found.tasks,
        "workers": machines.workers,
        "threads": machines.threads,
        "model_bytes": plan.model_bytes,
        "worker_memory_bytes": found.worker_bytes,
        "client_memory_bytes": found.client_bytes,
        "device": settings.device,
        "timed_on": "cpu",
        "least_seconds": found.least_seconds,
        "seconds": found.seconds,
        "stages": list(map(asdict, found.stages)),
    }
    if refusal:
        facts["error"] = refusal
    return Outcome(facts, lines, status)
