"""What a few dear runs gain from an emulator of many cheap ones, and from their own gradients.

    python benchmarks/fidelities.py

Every error is the saved model's, on fresh runs.
"""

import warnings

import numpy as np
from exploring import SEEDS, error_on, hypercube, uniform
from harness import coverage, printed_error, row, start_table

import bigemu
from bigemu.simulators import BOREHOLE

# The wind's direction, speed and turbulence, and the yaw of the first row of turbines.
FARM_RANGES = ((260, 280), (6, 11), (0.04, 0.12), (-25, 25))
# log₁₀ of a binary lens's separation and mass ratio, and the place of the source.
LENS_RANGES = ((0.1, 0.2), (-2, -1), (0.3, 0.8), (0.3, 0.8))


def wind_farm(points):
    """FLORIS: the megawatts of nine turbines, with this many points along each side of a rotor."""
    from floris import FlorisModel

    farm = FlorisModel("defaults")
    east, north = (630.0 * axis.ravel() for axis in np.mgrid[:3, :3])
    solver = {"type": "turbine_grid", "turbine_grid_points": points}
    farm.set(layout_x=east, layout_y=north, solver_settings=solver)

    def run(X):
        yaws = np.outer(X[:, 3], east == 0)
        direction, speed, turbulence = X[:, :3].T
        farm.set(
            yaw_angles=yaws,
            wind_directions=direction,
            wind_speeds=speed,
            turbulence_intensities=turbulence,
        )
        farm.run()
        return farm.get_farm_power() / 1e6

    return run


def lens(radius):
    """VBMicrolensing: the magnification of a source of this radius, or of a point."""
    from VBMicrolensing import VBMicrolensing

    code = VBMicrolensing()
    code.Tol = 1e-4

    def one(s, q, x, y):
        place = (10**s, 10**q, x, y)
        return code.BinaryMag2(*place, radius) if radius else code.BinaryMag0(*place)

    return lambda X: np.array([one(*x) for x in X])


def unrelated(X, ranges, seed):
    """A smooth function of the same inputs that has nothing to do with any simulator."""
    rng = np.random.default_rng(seed)
    shares = (X - np.min(ranges, axis=1)) / np.ptp(ranges, axis=1)
    return np.sin(shares @ rng.normal(0, 3, (X.shape[1], 3)) + rng.uniform(0, 6, 3)).sum(axis=1)


def fidelities():
    start_table("simulator", "trend", "mean error", "worst over alone", "mean printed", "coverage")
    problems = {
        "wind farm": (wind_farm(1), wind_farm(5), FARM_RANGES),
        "lens": (lens(0), lens(0.2), LENS_RANGES),
    }
    for name, (cheap, dear, ranges) in problems.items():
        X = uniform(ranges, 2000, 1000)
        y = dear(X)
        found = {"none": [], "cheap": [], "unrelated": []}
        for seed in SEEDS:
            few, many = hypercube(ranges, 15, seed), hypercube(ranges, 300, seed + 100)
            others = (
                bigemu.Emulator().fit(many, v) for v in (cheap(many), unrelated(many, ranges, seed))
            )
            for figures, trend in zip(found.values(), ("auto", *others), strict=True):
                emu = bigemu.Emulator(trend=trend).fit(few, dear(few))
                covered = coverage(emu.predict_interval(X), y)
                figures.append([error_on(emu, X, y), printed_error(emu), covered])
        alone = np.array(found["none"])[:, 0]
        for trend, figures in found.items():
            errors, printed, covered = np.transpose(figures)
            worst = np.max(errors / alone)
            row(name, trend, errors.mean(), worst, printed.mean(), f"{covered.mean():.1%}")
        row(name, "the cheap simulator itself", np.sqrt(np.mean((cheap(X) - y) ** 2)) / y.std())


def with_neighbours(X, y, gradients, step):
    """Return each run with a point a short step along each input, and the run of each row."""
    steps = np.vstack([np.zeros_like(step), np.diag(step)])
    values = y[:, None] + gradients @ steps.T
    groups = np.repeat(np.arange(len(X)), len(steps))
    return (X[:, None] + steps).reshape(-1, X.shape[1]), values.ravel(), groups


def gradients():
    start_table("20 Borehole runs", "median error", "median printed", "coverage")
    ranges = list(BOREHOLE.bounds.values())
    widths = np.ptp(ranges, axis=1)
    X, y = BOREHOLE.run(4000, 1000)
    found = {}
    for seed in SEEDS:
        runs = hypercube(ranges, 20, seed)
        values = BOREHOLE.function(runs)
        # Complex steps give the gradient to rounding, as an adjoint code would.
        slopes = (
            np.transpose([BOREHOLE.function(runs + 1e-30j * e).imag for e in np.eye(8)]) / 1e-30
        )
        *rows, groups = with_neighbours(runs, values, slopes, 1e-3 * widths)
        fits = {
            "alone": bigemu.Emulator().fit(runs, values),
            "with gradients, in groups": bigemu.Emulator().fit(*rows, groups=groups),
            "with gradients, and no groups": bigemu.Emulator().fit(*rows),
        }
        for name, emu in fits.items():
            figures = [
                error_on(emu, X, y),
                printed_error(emu),
                coverage(emu.predict_interval(X), y),
            ]
            found.setdefault(name, []).append(figures)
    for name, figures in found.items():
        row(name, *np.median(figures, axis=0)[:2], f"{np.mean(figures, axis=0)[2]:.1%}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", bigemu.BigemuWarning)
    fidelities()
    gradients()
