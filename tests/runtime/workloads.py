"""Jobs to break in the middle. As a program, runs one the way a command would."""

import json
import sys
from pathlib import Path
from unittest import mock

import numpy as np

import bigemu
from bigemu.runtime.checkpoint import Checkpoint
from bigemu.runtime.cluster import connect
from bigemu.runtime.passes import Runner
from bigemu.runtime.stops import Terminated, safe_stops
from tests.runtime.counting import listing, numbers

N_BLOCKS = 144


def count(data, checkpoint=None):
    runner = Runner(checkpoint and Checkpoint(checkpoint, data, {}))
    first = runner.reduce(data, listing("first"))
    middle = runner.stage("middle", lambda: first[::-1])
    return np.concatenate([middle, runner.reduce(data, listing("second"))])


def fit(data, checkpoint=None):
    emulator = bigemu.Emulator(n_centers=16, kernel="matern12", precision="exact", refine=True)
    with mock.patch("bigemu.runtime.waves.MAX_TASK_BLOCKS", 1):  # or these few rows are one wave
        emulator.fit(data, checkpoint=checkpoint)
    X = np.linspace(0, data.n_rows, 200)[:, None]
    return np.r_[emulator.n_rows_, *emulator.predict(X, return_std=True)]


WORKLOADS = {"count": count, "fit": fit}

if __name__ == "__main__":
    name, folder, where = sys.argv[1], Path(sys.argv[2]), json.loads(sys.argv[3])
    try:
        with safe_stops(sigterm=True), connect(**where):
            data = numbers(N_BLOCKS, log=folder / "log", brake=folder / "brake", seconds=0.005)
            np.save(folder / "result.npy", WORKLOADS[name](data, folder / "checkpoint"))
    except KeyboardInterrupt as stop:
        sys.exit(143 if isinstance(stop, Terminated) else 130)
