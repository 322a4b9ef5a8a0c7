"""How much quicker a network trains on more threads, or on a GPU, and whether its weights change.

Each figure is the best of a few interleaved repeats, over the same steps from the same state.
"""

import argparse
from functools import partial

import dask
import numpy as np
from harness import row, start_table, timed
from steps import BUDGET, sizes

from bigemu.maths.neural.trainer import ROUND_STEPS, Examples, Schedule, TrainingState
from bigemu.runtime.threads import one_blas_thread
from bigemu.training.trend.devices import training_on

NETWORKS = ("dense, 8 → 2", "dense, 94 → 66", "column, 94 → 66")
ROWS = 200_000
GPU_STEPS = 4 * ROUND_STEPS  # so that recording the step counts for little, as in a fit


def milliseconds(train, steps):
    state, seconds, _ = timed(train, range(steps))
    return 1000 * seconds / steps, np.concatenate(state.layers, axis=None)


def compare(size, p, args):
    """Return one thread's time for a step, each other's speed-up, and whether the weights agree."""
    rng = np.random.default_rng(0)
    X, Y = (rng.standard_normal((ROWS, n), np.float32) for n in (p, size.form.n_outputs))
    given = Examples(X, Y, np.ones(ROWS, np.float32))
    cycle = Schedule(10**6, size.batch, 1e-3, 0, "each", shards=size.shards)
    state = training_on("cpu")(TrainingState.start(size.form, 0), given, cycle, range(2))
    for optimiser in state.optimisers:
        optimiser.steps = 1000  # SOAP does more in its first steps
    steps = max(25, int(ROUND_STEPS / size.effort))
    times, weights = {}, []
    for threads in args.repeats * [1, *args.threads]:
        with dask.config.set(num_workers=threads):
            step, found = milliseconds(partial(training_on("cpu"), state, given, cycle), steps)
        times[threads] = min(step, times.get(threads, step))
        weights.append(found)
    if args.device:
        train = partial(training_on(args.device), state, given, cycle)
        times[args.device] = min(milliseconds(train, n)[0] for n in (25, GPU_STEPS))
    one, *others = times.values()
    is_same = all(np.array_equal(found, weights[0]) for found in weights)
    return one, *(one / other for other in others), "yes" if is_same else "no"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--threads", nargs="+", type=int, default=(2, 4, 8))
    parser.add_argument("--efforts", nargs="+", type=float, default=(1, 4, 16))
    parser.add_argument("--device", help="a GPU to time too")
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    others = [*(f"{n} threads" for n in args.threads), *filter(None, [args.device])]
    start_table("network", "effort", "width", "batch", "ms on one thread", *others, "same weights")
    with one_blas_thread():
        for name in NETWORKS:
            modest, p = sizes()[name]
            for effort in args.efforts:
                size = modest.grown(effort, 10**8, BUDGET)
                row(name, effort, size.width, size.batch, *compare(size, p, args))


if __name__ == "__main__":
    main()
