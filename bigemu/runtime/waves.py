"""Divide a pass over the data into tasks, and the tasks into batches called waves.

This is arithmetic only: nothing is read. A wave ends in a barrier, where the running total is saved
and the cluster is measured again. No timing enters, so the same data on the same number of threads
is always summed in the same order.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from math import ceil
from typing import Any, Generic, NamedTuple, TypeVar

from bigemu.data.blocks import Block, Rows
from bigemu.data.dataset import Dataset

T = TypeVar("T")

# The target length of a task, which must dwarf the 2 ms or so that it takes to schedule one.
TASK_SECONDS = 1.0
# Tasks may be this short when small data is spread over the threads.
SHORTEST_TASK_SECONDS = 0.1
# A task should last at least this long for each thread in the cluster, so that one scheduler keeps
# up.
SECONDS_PER_THREAD = 0.02
# A task should last a second for this many bytes of its result, so that moving the result costs
# only a few percent.
PARTIAL_BYTES_PER_SECOND = 4e6
# The assumed speed of reading, by which tasks are sized. A higher speed puts more blocks in each.
READ_BYTES_PER_SECOND = 4e8
# The most blocks in a task. More make fewer tasks, but each is larger to send and to repeat.
MAX_TASK_BLOCKS = 256
# The limit for data in memory, whose blocks a task is sent all at once instead of reading them in
# turn.
MAX_CARRIED_BLOCKS = 4

# The most rounds in a wave, where a round is one task for each thread. A thread idles for about
# half a task at the barrier, so it is given many tasks in a wave.
ROUNDS = 24
# The fewest rounds where tasks are long. With more, threads idle less and checkpoints are rarer.
FEWEST_ROUNDS = 4
# The target length of a wave. Long tasks get fewer rounds, so that a resumed job repeats little.
WAVE_SECONDS = 120.0
# A wave gets fewer rounds still if one thread's partial results would exceed this size.
PARTIAL_BYTES_PER_THREAD = 96 * 2**20


@dataclass(frozen=True)
class Pass(Generic[T]):
    """A map-reduce over every row: `per_block` maps a block, and `combine` joins two results.

    Both functions must pickle, and must not change their arguments.
    """

    name: str  # shown in progress, on the dashboard and in checkpoints
    per_block: Callable[[Rows, Block], T]  # carries the constants; sent to each worker once
    combine: Callable[[T, T], T]  # associative; always called in row order
    seconds_per_row: float = 2e-7  # a rough cost on one core, to size the tasks
    partial_bytes: int = 0  # a rough size of one T, to size the tasks and the waves
    is_saved: bool = True  # whether a checkpoint keeps its result


@dataclass(frozen=True)
class PartitionedPass:
    """A pass whose result is a list of partitions, each of which one task then processes.

    Where workers read the rows themselves, the partitions never reach the client. The pass then has
    no running total to save, and is a single wave.
    """

    collect: Pass[list[Any]]
    partitions: int
    process: Callable[[int, Any], Any]  # called with a partition's index and the partition


class PassShape(NamedTuple):
    """The number of tasks and waves that a pass will take."""

    tasks: int  # those that read rows, not counting the tasks that combine results
    waves: int
    blocks_per_task: int


def plan(data: Dataset, job: Pass, threads: int) -> PassShape:
    """Estimate the shape of a pass on `threads` threads, assuming blocks like the first few."""
    planner = WavePlanner(data, job)
    waves, blocks, tasks = planner.divide(data.n_rows, threads)
    return PassShape(waves * tasks, waves, ceil(blocks / tasks))


def fan_in(job: Pass) -> int:
    """Return how many partial results one task combines, and so holds at once."""
    # Four makes fewer combining tasks; two holds less, where results are large.
    return 2 if job.partial_bytes * 8 > PARTIAL_BYTES_PER_THREAD else 4


def count_rows(blocks: Iterable[Block]) -> int:
    return sum(span.stop - span.start for block in blocks for span in block)


class WavePlanner:
    """A planner that sizes a pass's tasks and waves from its estimated cost per block."""

    def __init__(self, data: Dataset, job: Pass) -> None:
        # More blocks give a better mean size, and take longer to plan.
        first = list(islice(data.blocks(), 64))
        columns = len(data.schema.input_names) + len(data.schema.output_names)
        carried = any(part.location is None for part in data.parts)
        self._block_rows = max(1.0, count_rows(first) / max(1, len(first)))
        self._block_seconds = self._block_rows * (
            job.seconds_per_row + 8 * columns / READ_BYTES_PER_SECOND
        )
        self._most_blocks = MAX_CARRIED_BLOCKS if carried else MAX_TASK_BLOCKS
        self._partial_bytes = max(1, job.partial_bytes)

    def divide(self, rows: int, threads: int) -> tuple[int, int, int]:
        """Return the number of waves for the remaining `rows`, and the blocks and tasks in each."""
        moving_seconds = self._partial_bytes / PARTIAL_BYTES_PER_SECOND
        seconds = max(TASK_SECONDS, threads * SECONDS_PER_THREAD, moving_seconds)
        task_blocks = min(ceil(seconds / self._block_seconds), self._most_blocks)
        rounds = max(FEWEST_ROUNDS, int(WAVE_SECONDS / (task_blocks * self._block_seconds)))
        # Never under two: an adaptive cluster grows only while tasks are waiting.
        rounds = max(2, min(ROUNDS, rounds, PARTIAL_BYTES_PER_THREAD // self._partial_bytes))

        remaining = max(1, ceil(rows / self._block_rows - 1e-6))
        waves = ceil(remaining / (threads * rounds * task_blocks))
        share = ceil(remaining / (waves * threads))  # one thread's blocks in one wave
        affordable = int(share * self._block_seconds / max(SHORTEST_TASK_SECONDS, moving_seconds))
        rounds = max(ceil(share / task_blocks), min(rounds, 2 * FEWEST_ROUNDS, affordable))
        blocks = min(remaining, share * threads)
        return ceil(remaining / blocks), blocks, min(blocks, rounds * threads)

    def all_tasks(self, blocks: Iterator[Block], rows: int, threads: int) -> list[list[Block]]:
        """Return the tasks of every wave in one list, each as the blocks that it reads."""
        tasks: list[list[Block]] = []
        while rows:
            wave = self.next_wave(blocks, rows, threads)
            tasks = tasks + wave
            rows = rows - sum(map(count_rows, wave))
        return tasks

    def next_wave(self, blocks: Iterator[Block], rows: int, threads: int) -> list[list[Block]]:
        """Take a wave from `blocks`, which hold `rows` rows, as tasks of nearly equal rows."""
        waves, n_blocks, n_tasks = self.divide(rows, threads)
        wanted = rows if waves == 1 else n_blocks * self._block_rows
        tasks: list[list[Block]] = [[] for _ in range(n_tasks)]
        taken = 0
        for block in blocks:
            size = count_rows([block])
            tasks[min(n_tasks - 1, int(n_tasks * (taken + size / 2) / wanted))].append(block)
            taken += size
            if waves > 1 and taken + size / 2 >= wanted:
                break
        return [task for task in tasks if task]
