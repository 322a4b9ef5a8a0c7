"""What `explore` gains over a design that is fixed in advance, and whether it stops in time.

    python benchmarks/exploring.py failing target lens many

Every error is the saved model's, on fresh and evenly drawn runs.
"""

import argparse
import resource
import tempfile
import warnings

import numpy as np
import zarr
from harness import normalised_error, printed_error, row, start_table, timed
from public_simulators import SIMULATORS
from scipy.stats import qmc

import bigemu
from bigemu.simulators import BOREHOLE, ISHIGAMI

SEEDS = range(10)


class IgnitionDelay:
    """Cantera: log₁₀ of the seconds that hydrogen and air take to ignite.

    A mixture that has not ignited by the time limit raises, which is so in 15% of the box.
    """

    ranges = ((900, 1500), (1, 20), (0.4, 2.5), (2, 8))  # K, bar, equivalence ratio, N₂ to O₂
    limit = 0.0098  # seconds

    def __init__(self):
        from cantera import Solution

        self.gas = Solution("h2o2.yaml")

    def __call__(self, X):
        return np.log10([self._delay(*x) for x in X])

    def or_nan(self, X):
        found = np.full(len(X), np.nan)
        for i, x in enumerate(X):
            try:
                found[i] = np.log10(self._delay(*x))
            except RuntimeError:
                continue
        return found

    def _delay(self, kelvin, bars, ratio, dilution):
        from cantera import IdealGasConstPressureReactor, ReactorNet

        self.gas.TP = kelvin, 1e5 * bars
        self.gas.set_equivalence_ratio(ratio, "H2", {"O2": 1, "N2": dilution})
        clock = ReactorNet([IdealGasConstPressureReactor(self.gas, clone=False)])
        history = [(kelvin, 0.0)]
        while kelvin + 200 > self.gas.T and clock.time < self.limit:
            clock.step()
            history.append((self.gas.T, clock.time))
        delay = np.interp(kelvin + 200, *zip(*history[-2:], strict=True))
        if kelvin + 200 > self.gas.T or delay > self.limit:
            raise RuntimeError("no ignition within the time limit")
        return delay


def uniform(ranges, n, seed):
    low, high = np.transpose(ranges)
    return np.random.default_rng(seed).uniform(low, high, (n, len(low)))


def hypercube(ranges, n, seed):
    return qmc.scale(qmc.LatinHypercube(len(ranges), rng=seed).random(n), *np.transpose(ranges))


def explored(simulator, ranges, **arguments):
    """Return the emulator, and the store's arrays."""
    with tempfile.TemporaryDirectory() as folder:
        emu = bigemu.explore(simulator, ranges, f"{folder}/runs.zarr", **arguments)
        return emu, {name: a[:] for name, a in zarr.open_group(folder + "/runs.zarr").arrays()}


def error_on(emu, X, y):
    sound = np.isfinite(y.reshape(len(y), -1)).all(axis=1)
    return float(np.max(normalised_error(emu.predict(X[sound]), y[sound], y[sound])))


def failing():
    code = IgnitionDelay()
    X = uniform(code.ranges, 4000, 1000)
    y = code.or_nan(X)
    print(f"\n{np.isnan(y).mean():.1%} of the box fails.")
    start_table("seed", "explored", "Latin hypercube", "later runs failed", "failures told right")
    found = []
    for seed in SEEDS:
        emu, runs = explored(code, code.ranges, max_runs=150, random_state=seed)
        design = hypercube(code.ranges, 150, seed)
        fixed = bigemu.Emulator(random_state=seed).fit(design, code.or_nan(design))
        later = np.isnan(runs["y"][~runs["is_even"]]).mean()
        right = np.mean((emu.failure_probability(X) > 0.5) == np.isnan(y))
        found.append([error_on(emu, X, y), error_on(fixed, X, y), later, right])
        row(seed, *found[-1])
    row("median", *np.median(found, axis=0))


def target():
    code = IgnitionDelay()
    lens = SIMULATORS["lens"]
    problems = {
        "ignition delay": (code.or_nan, code.ranges, 0.02),
        "Borehole": (BOREHOLE.function, list(BOREHOLE.bounds.values()), 0.003),
        "Ishigami": (ISHIGAMI.function, list(ISHIGAMI.bounds.values()), 0.02),
        "lens": (lambda X: lens.run(X)[1][:, 0], lens.ranges, 0.6),
    }
    header = ("stopped", "within 1.25 × target", "median runs", "median and worst error / target")
    start_table("simulator", "target", *header)
    for name, (simulator, ranges, wanted) in problems.items():
        X = uniform(ranges, 4000, 1000)
        y = simulator(X)
        runs, ratios = [], []
        for seed in SEEDS:
            arguments = {"max_runs": 2000, "target_error": wanted, "random_state": seed}
            emu, store = explored(simulator, ranges, **arguments)
            if len(store["X"]) < 2000:
                runs.append(len(store["X"]))
                ratios.append(error_on(emu, X, y) / wanted)
        spread = f"{np.median(ratios):.2f}, {max(ratios):.2f}" if runs else "-"
        row(name, wanted, len(runs), sum(r <= 1.25 for r in ratios), np.median(runs), spread)


def lens():
    code = SIMULATORS["lens"]
    X, y = code.sample(400_000, 1)
    start_table("a million runs", "error", "printed, on its own rows", "seconds")

    def report(name, emu, seconds):
        row(name, error_on(emu, X, y), printed_error(emu), round(seconds))

    def run(design):
        return code.run(design)[1]

    (emu, _), seconds, _ = timed(lambda: explored(run, code.ranges, max_runs=10**6))
    report("explored", emu, seconds)
    report("uniform", *timed(lambda: bigemu.Emulator().fit(*code.sample(10**6, 0)))[:2])


def many():
    """Ten million runs of a formula, which leaves only the cost of the loop itself."""
    ranges = list(ISHIGAMI.bounds.values())
    arguments = {"max_runs": 10**7, "emulator": bigemu.Emulator(effort=0.1)}
    with tempfile.TemporaryDirectory() as folder:
        emu, seconds, _ = timed(
            lambda: bigemu.explore(ISHIGAMI.function, ranges, f"{folder}/runs.zarr", **arguments)
        )
    start_table("runs", "error", "seconds", "peak MB")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
    row(emu.n_rows_, error_on(emu, *ISHIGAMI.run(100_000, 1)), round(seconds), peak)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=["failing", "target", "lens", "many"])
    warnings.simplefilter("ignore", bigemu.BigemuWarning)
    for part in parser.parse_args().parts:
        globals()[part]()
