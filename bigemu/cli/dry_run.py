"""What `bigemu fit --dry-run` prints."""

from dataclasses import asdict

from bigemu.cli.printing import Outcome, count, duration, pairs, size, table
from bigemu.data import Dataset
from bigemu.engine.estimate import check_memory, estimate
from bigemu.errors import InputError
from bigemu.maths.settings import Settings


def dry_run(data: Dataset, settings: Settings) -> Outcome:
    if not settings.every_row:  # rows that are dropped later may yet make room for that
        settings.check_rows(data.n_rows)
    found, status, refusal = estimate(data, settings), 0, None
    try:
        check_memory(data, settings)
    except InputError as error:
        status, refusal = 2, str(error)
    shape, machines = found.size, found.machines
    model = f"{'exact, ' * shape.exact}{count(shape.centers, 'centre')}"
    if shape.patches:
        model += f", and up to {shape.patches:,} patches of {shape.patch_centers}"
    threads = count(machines.threads, "thread")
    where = f"{count(machines.workers, 'worker')}, {threads}"
    least, most = duration(found.least_seconds), duration(found.seconds)
    summary = {
        "data": f"{count(data.n_rows, 'row')}, {count(shape.inputs, 'input')}, "
        f"{count(shape.outputs, 'output')}",
        "model": f"{model}; up to {size(found.model_bytes)}",
        "runs on": where if machines.workers else f"{threads} of this process",
        "passes": f"up to {found.passes}, in {count(found.tasks, 'task')}",
        "memory per worker": f"{size(found.worker_bytes)} of {size(machines.worker_memory)}"
        if machines.workers
        else f"{size(found.worker_bytes)}, were there workers of one thread",
        "memory here": f"{size(found.client_bytes)} of {size(machines.client_memory)}",
        "time": f"about {most}" if least == most else f"about {least} to {most}",
    }
    stages = [
        [s.name + " (if it pays)" * s.optional, s.tasks or "", s.waves or "", duration(s.seconds)]
        for s in found.stages
    ]
    lines = [
        "Dry run: nothing was fitted or written. These are estimates.",
        "",
        *pairs(summary),
        "",
    ]
    lines += table(["stage", "tasks", "waves", "time, at most"], stages)
    facts = {
        "dry_run": True,
        "n_rows": data.n_rows,
        "n_centers": shape.centers,
        "n_patches": shape.patches,
        "passes": found.passes,
        "tasks": found.tasks,
        "workers": machines.workers,
        "threads": machines.threads,
        "model_bytes": found.model_bytes,
        "worker_memory_bytes": found.worker_bytes,
        "client_memory_bytes": found.client_bytes,
        "least_seconds": found.least_seconds,
        "seconds": found.seconds,
        "stages": list(map(asdict, found.stages)),
    }
    if refusal:
        facts["error"] = refusal
    return Outcome(facts, lines, status)
