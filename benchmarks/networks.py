"""Default fits to five public simulators, beside a neural network and LightGBM.

Each rival gets the CPU seconds that bigemu took. FOLDER keeps the simulators' runs, which take a
few minutes to make. Install the simulators and the rivals with `make benchmark-peers`.
"""

import argparse
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import rivals
from harness import in_fresh_process, read_table, row, start_table
from public_simulators import SIMULATORS, write_if_absent
from scipy.stats import norm

_JUDGING_ROWS = 0.02  # the share that a rival sets aside, to measure the one std that it reports
_TIMED_ROWS = 20_000
_RIVALS = ("mlp", "lightgbm")


def emulator(folder, name):
    import bigemu

    _, Y, X_test, Y_test = read_table(folder, name)
    started = time.perf_counter(), time.process_time()
    emu = bigemu.Emulator().fit(str(folder / name / "train.zarr"))
    seconds = time.perf_counter() - started[0], time.process_time() - started[1]
    with tempfile.TemporaryDirectory() as model:
        emu.save(f"{model}/model.zarr")
        size = sum(file.stat().st_size for file in Path(model).rglob("*") if file.is_file())
    mean, std = emu.predict(X_test, return_std=True)
    lower, upper = emu.predict_interval(X_test)
    inside = (lower <= Y_test) & (Y_test <= upper)
    figures = judge((mean - Y_test) / Y.std(axis=0), std / Y.std(axis=0), inside)
    by_std = np.take_along_axis(inside, np.argsort(std, axis=0), axis=0)
    fifths = [fifth.mean() for fifth in np.array_split(by_std, 5)]
    spread = f"{min(fifths):.1%}–{max(fifths):.1%}"
    return [*figures, spread, size / 1e6, rate(emu.predict, X_test), *map(round, seconds)]


def rival(train, folder, name, cpu_seconds):
    X, Y, X_test, Y_test = read_table(folder, name)
    X, X_test = ((values - X.mean(axis=0)) / X.std(axis=0) for values in (X, X_test))
    Y, Y_test = ((values - Y.mean(axis=0)) / Y.std(axis=0) for values in (Y, Y_test))
    last = round(len(X) * (1 - _JUDGING_ROWS))
    started = time.perf_counter(), time.process_time()
    predict, size = train(X[:last], Y[:last], cpu_seconds)
    seconds = time.perf_counter() - started[0], time.process_time() - started[1]
    std = np.sqrt(np.square(predict(X[last:]) - Y[last:]).mean(axis=0))
    errors = predict(X_test) - Y_test
    figures = judge(errors, std, np.abs(errors) <= norm.ppf(0.975) * std)
    return [*figures, "", size / 1e6, rate(predict, X_test), *map(round, seconds)]


def judge(errors, std, inside):
    """From errors and stds in the outputs' standard deviations."""
    rmse, median = np.sqrt(np.square(errors).mean()), np.median(np.abs(errors))
    nlpd = -norm.logpdf(errors, scale=std).mean()
    return float(rmse), float(median), float(nlpd), f"{inside.mean():.1%}"


def rate(predict, X):
    """Thousands of rows in a CPU second: the best of up to ten tries in three seconds."""
    times = []
    while len(times) < 10 and sum(times) < 3:
        started = time.process_time()
        count = len(predict(X[:_TIMED_ROWS]))
        times.append(time.process_time() - started)
    return count / min(times) / 1000


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("--names", nargs="+", choices=SIMULATORS, default=list(SIMULATORS))
    parser.add_argument("--rivals", nargs="*", choices=_RIVALS, default=_RIVALS)
    args = parser.parse_args()
    figures = ("error", "median", "NLPD", "95% covers", "by fifths of std", "MB", "1,000 rows/s")
    start_table("simulator", "method", *figures, "seconds", "CPU seconds")
    for name in args.names:
        in_fresh_process(write_if_absent, args.folder, name)
        ours = in_fresh_process(emulator, args.folder, name)[0]
        row(name, "bigemu", *ours)
        with ThreadPoolExecutor(2) as pool:  # each rival takes one core
            jobs = {
                method: pool.submit(
                    in_fresh_process, rival, getattr(rivals, method), args.folder, name, ours[-1]
                )
                for method in args.rivals
            }
        for method, job in jobs.items():
            row(name, method, *job.result()[0])


if __name__ == "__main__":
    main()
