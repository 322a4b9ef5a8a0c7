"""What limits a large cluster: the client's and scheduler's time for a task, and moving its result.

Passes that compute nothing run on two local workers. The scheduler shares this process.
"""

import operator
import tempfile
import time
from functools import partial

import numpy as np
import zarr
from harness import CHUNK_ROWS, row, start_table

import bigemu
from bigemu.runtime.cluster import connect
from bigemu.runtime.passes import Runner
from bigemu.runtime.waves import Pass, plan

RESULTS = {"512 centres": (4 * 513**2, 480), "patches": (82_000_000, 24)}  # bytes, blocks


def result(size, rows, block):
    return np.ones(size // 8)


def main():
    start_table("result", "MB", "tasks", "client and scheduler, ms a task", "worker ms a task")
    with tempfile.TemporaryDirectory() as folder, connect(workers=2):
        for name, (size, blocks) in RESULTS.items():
            group = zarr.open_group(f"{folder}/{blocks}.zarr", mode="w")
            for array in ("X", "y"):
                group.create_array(array, shape=blocks * CHUNK_ROWS, chunks=CHUNK_ROWS, dtype="f4")
            data = bigemu.open_data(f"{folder}/{blocks}.zarr", unwritten="keep")
            job = Pass(name, partial(result, size), operator.add, 1e-4, size)
            tasks = plan(data, job, 2).tasks
            Runner().reduce(data, job)
            started, cpu = time.perf_counter(), time.process_time()
            Runner().reduce(data, job)
            spent = time.process_time() - cpu, 2 * (time.perf_counter() - started)
            row(name, size / 1e6, tasks, *(1e3 * seconds / tasks for seconds in spent))


if __name__ == "__main__":
    main()
