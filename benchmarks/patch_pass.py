"""The pass that sums a default model's patches, as a multiple of its bare products.

The patches are those of a default fit to 2 million rows of the multiscale field. The bare products
are those of the same size, precision and rows, on tiles that stay in the cache. They take turns.
"""

import argparse
import tempfile
import time
from collections import Counter
from unittest import mock

import numpy as np
from dask.system import CPU_COUNT
from harness import row, start_table, write_runs

import bigemu
from bigemu.data.arguments import as_dataset
from bigemu.maths.fast import blas
from bigemu.runtime.passes import Runner
from bigemu.runtime.threads import map_on_threads
from bigemu.simulators import MULTISCALE
from bigemu.training import stream

_TILE_ROWS = 2048


def default_pass():
    with mock.patch.object(stream, "summing_pass", wraps=stream.summing_pass) as spy:
        bigemu.Emulator().fit(*MULTISCALE.run(2_000_000))
    return next(call.args for call in spy.call_args_list if call.args[0] == "sum patches")


def bare(network_sums, totals):
    rows = Counter()
    for index, sums in totals.items():
        accumulator = network_sums.accumulators[index]
        rows[accumulator.basis.size, accumulator.precision] += sums.count

    def lane(_):
        for (m, precision), count in rows.items():
            dtype = np.float32 if precision == "float32" else np.float64
            D = np.random.default_rng(0).random((m, _TILE_ROWS), dtype)
            gram, whitener = np.zeros((m, m), dtype), np.eye(m)
            for _ in range(round(count / _TILE_ROWS / CPU_COUNT)):
                if precision == "exact":
                    blas.multiply_lower(whitener, D)
                blas.add_gram(gram, D)

    map_on_threads(lane, range(CPU_COUNT))


def timed(function, *arguments):
    started = time.perf_counter()
    return function(*arguments), time.perf_counter() - started


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000)
    rows, arguments, pairs = parser.parse_args().rows, default_pass(), []
    job, network_sums = stream.summing_pass(*arguments), arguments[2]
    with tempfile.TemporaryDirectory() as folder:
        data = as_dataset(write_runs(f"{folder}/runs.zarr", MULTISCALE.run, rows))
        for _ in range(3):
            (_, totals), seconds = timed(Runner().reduce, data, job)
            pairs.append((seconds, timed(bare, network_sums, totals)[1]))
    ours, theirs = (np.median(pairs, axis=0) * CPU_COUNT * 1e6 / rows).tolist()
    start_table("patches", "functions", "precision", "µs a row on a core", "bare", "× bare")
    size = network_sums.accumulators[0].basis.size
    row(len(network_sums.accumulators), size, network_sums.precision, ours, theirs, ours / theirs)


if __name__ == "__main__":
    main()
