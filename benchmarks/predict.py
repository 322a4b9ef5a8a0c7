"""Prediction speed, beside a plain NumPy evaluation of a 512-centre Gaussian network."""

import argparse
import subprocess
import sys
import time

import dask.array as da
import numpy as np
from harness import row, start_table

import bigemu
from bigemu.simulators import MULTISCALE


def median_seconds(function, repeats):
    times = []
    for _ in range(repeats + 1):
        started = time.perf_counter()
        function()
        times.append(time.perf_counter() - started)
    return float(np.median(times[1:]))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=200_000, help="to train on")
    X, y = MULTISCALE.run(parser.parse_args().rows)
    plain = {"centers": X[:512], "length_scale": 0.1, "refine": False}
    models = {
        "Gaussian, r = 512": bigemu.Emulator(kernel="gaussian", **plain).fit(X, y),
        "Matérn 5/2, r = 512": bigemu.Emulator(kernel="matern52", **plain).fit(X, y),
        "defaults, with patches": bigemu.Emulator().fit(X, y),
    }
    points = np.random.default_rng(0).random((1_000_000, 3))
    lazy, C, ones = da.from_array(points, chunks=(125_000, 3)), X[:512], np.ones(512)

    def numpy_network(Z):
        return np.exp(-50 * ((Z**2).sum(1)[:, None] - 2 * Z @ C.T + (C**2).sum(1))) @ ones

    def rate(function):
        return len(points) / median_seconds(function, 3) / 1e6

    def milliseconds_with_std(emu, rows, repeats):
        fresh = iter(points.reshape(-1, rows, 3))
        return 1e3 * median_seconds(lambda: emu.predict(next(fresh), return_std=True), repeats)

    columns = ("million means/s, Dask in", "× NumPy", "NumPy in", "with std, ms: 1 point", "100")
    start_table("", *columns)
    peer = rate(lambda: [numpy_network(block) for block in np.split(points, 100)])
    row("plain NumPy", "", 1.0, peer, "", "")
    for name, emu in models.items():
        threads = rate(lambda emu=emu: emu.predict(lazy).compute())
        small = milliseconds_with_std(emu, 1, 3000), milliseconds_with_std(emu, 100, 100)
        row(name, threads, threads / peer, rate(lambda emu=emu: emu.predict(points)), *small)
    command = [sys.executable, "-m", "bigemu", "--help"]
    seconds = median_seconds(lambda: subprocess.run(command, check=True, capture_output=True), 5)
    print(f"\nbigemu --help: {seconds:.2f} s")


if __name__ == "__main__":
    main()
