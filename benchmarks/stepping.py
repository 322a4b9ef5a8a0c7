"""Emulators in a time loop, fitted with only `state` and `dt`. FOLDER keeps the runs and the fits.

methane, ignition: 50 fresh ignitions, and then ten times their steps. They are also stepped from C,
beside Cantera. --plain adds the error of one step for a fit without `state`.
lorenz96: the long-run mean and variance of a chaotic system (Lorenz 1996).
radiation: how well the predicted heating rates and fluxes close a column's energy.
"""

import argparse
import subprocess
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path

import exported
import numpy as np
import public_simulators
import wide
import wide_simulators
from harness import coverage, pooled_error, printed_error, read_table, row, start_table, timed

import bigemu

FLAMES = {"methane": wide_simulators.Methane(), "ignition": public_simulators.Ignition()}
N_RUNS, LONGER, REPEATS = 50, 10, 5
RISE = 400  # kelvin: the delay of an ignition is the time that it takes to gain this much
FAR = 1000  # kelvin: a rollout has diverged if it is ever this far beyond every training row


def fitted(path, data, **arguments):
    """Return the saved model, which is fitted first if it is absent."""
    if not path.exists():
        emu, wall, cpu = timed(bigemu.Emulator(**arguments).fit, *data)
        emu.save(path)
        row(f"seconds and CPU seconds to fit {path.stem}", f"{wall:.0f}, {cpu:.0f}")
    return bigemu.load(path)


def one_step(title, emu, Y, X_test, Y_test):
    error = pooled_error(emu.predict(X_test), Y_test, Y)
    covered = coverage(emu.predict_interval(X_test), Y_test)
    row(f"{title}: error, printed, 95% covers", error, printed_error(emu), f"{covered:.1%}")


def delays(kelvin):
    """Return each run's delay in steps, or NaN if it does not ignite."""
    gained = np.maximum.accumulate(kelvin - kelvin[:, :1], axis=1)
    return np.array([np.interp(RISE, own, range(len(own)), right=np.nan) for own in gained])


def elements_of(flame):
    """Return the mass of each element in a unit of each species that reacts, and a row of ones."""
    from cantera import Solution

    gas = Solution(flame.mechanism)
    kept = [i for i, name in enumerate(gas.species_names) if name not in flame.omitted]
    atoms = np.array([[gas.n_atoms(i, element) for i in kept] for element in gas.element_names])
    shares = atoms * gas.atomic_weights[:, None] / gas.molecular_weights[kept]
    return np.vstack([shares, np.ones(len(kept))])


def reactors(flame, starts):
    """Yield Cantera's gas and its integrator, at each start in turn."""
    from cantera import IdealGasConstPressureReactor, ReactorNet, Solution

    gas = Solution(flame.mechanism)
    reacts = ~np.isin(gas.species_names, flame.omitted)
    for start in starts:
        fractions = np.zeros(gas.n_species)
        fractions[reacts] = start[2:]
        fractions[gas.species_index("N2")] += 1 - fractions.sum()
        gas.TPY = start[0], start[1], fractions
        yield gas, ReactorNet([IdealGasConstPressureReactor(gas, clone=False)])


def kelvin_after(flame, starts, n_steps):
    found = []
    for gas, clock in reactors(flame, starts):
        clock.advance(n_steps * flame.step)
        found.append(gas.T)
    return np.array(found)


def cantera_seconds(flame, starts, n_steps, restarts):
    """Return the seconds of Cantera's step, if it runs on or if a host `restarts` it each time."""

    def burn(clock):
        for step in range(1, n_steps + 1):
            clock.advance(step * flame.step)
            if restarts:
                clock.reinitialize()

    return np.mean([timed(burn, clock)[1] for _, clock in reactors(flame, starts)]) / n_steps


def in_c(emu, starts, n_steps, flags):
    """Return the paths of a loop in C, and the seconds of its step and of `bigemu_is_outside`."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        program = exported.built(emu, "loop.c", folder, flags)
        starts.tofile(folder / "starts")
        words = [program, folder / "c" / "model.bin", folder / "starts", len(starts), n_steps]
        command = list(map(str, [*words, folder / "paths"]))
        times = [subprocess.check_output(command).split() for _ in range(REPEATS)]
        paths = np.fromfile(folder / "paths").reshape(len(starts), n_steps + 1, -1)
    return paths, np.median(np.array(times, float), axis=0)


def flame_figures(args, name):
    flame = FLAMES[name]
    wide.Problem(args.folder, name).write_if_absent()
    X, Y, X_test, Y_test = read_table(args.folder, name)
    data = [str(args.folder / name / "train.zarr")]
    state = dict(zip(np.delete(range(X.shape[1]), 1).tolist(), range(Y.shape[1]), strict=True))
    path = args.folder / name / f"stepped-{args.seed}.zarr"
    emu = fitted(path, data, state=state, dt=1, random_state=args.seed)
    row("the strength of the pushes", float(emu._fit.decisions.push_sizes.max()))
    one_step("one step", emu, Y, X_test, Y_test)
    if args.plain:
        one_step("without state", fitted(path.with_stem("plain"), data), Y, X_test, Y_test)

    truth = X_test.reshape(-1, flame.rows_per_run, X.shape[1])[:N_RUNS]
    n_steps = flame.rows_per_run - 1
    longer = bigemu.rollout(emu, truth[:, 0], LONGER * n_steps)
    paths = longer[:, : n_steps + 1]
    kelvin = longer[:, :, 0]
    is_sane = (kelvin > X[:, 0].min() - FAR) & (kelvin < X[:, 0].max() + FAR)
    row("diverged, and later", *((~is_sane[:, :n]).any(axis=1).sum() for n in (n_steps + 1, None)))
    for path, sane in zip(longer, is_sane, strict=True):
        if not sane.all():
            row(
                "steps at which one left the region, and diverged",
                emu.is_outside(path).argmax(),
                sane.argmin(),
            )
    ends = {"final kelvin": (n_steps, truth[:, -1, 0])}
    ends["the same, later"] = -1, kelvin_after(flame, truth[:, 0], LONGER * n_steps)
    for title, (step, expected) in ends.items():
        off = np.abs(kelvin[:, step] - expected)
        row(f"{title}: median, worst", float(np.median(off)), float(off.max()))
    right = delays(truth[:, :, 0])
    late = np.abs(delays(paths[:, :, 0]) / right - 1)[np.isfinite(right)]
    row("ignition delay, median", f"{np.median(np.nan_to_num(late, nan=np.inf)):.3%}")
    row("least fraction", float(longer[:, :, 2:].min()))
    totals = longer[:, :, 2:] @ elements_of(flame).T
    drifts = np.abs(totals - totals[:, :1])
    row("drift of mass or an element, and later", drifts[:, : n_steps + 1].max(), drifts.max())
    outside = emu.is_outside(paths.reshape(-1, X.shape[1]))
    row("steps outside the region", f"{outside.mean():.2%}")
    row("the verdict on the test runs", bigemu.validate(emu, X_test, Y_test).verdict)

    row("µs a step for one start in Python", 1e3 * timed(bigemu.rollout, emu, X[0], 1000)[1])
    theirs = np.array(
        [cantera_seconds(flame, truth[:20, 0], n_steps, how) for how in (False, True)]
    )
    row("µs a step in Cantera: running on, restarted", *(1e6 * theirs).tolist())
    for precision, flags in exported.PRECISIONS.items():
        found, (step, check) = in_c(emu, truth[:, 0].copy(), n_steps, flags)
        row(f"{precision} C: most off Python's path", np.abs((found - paths) / X.std(0)).max())
        row(f"{precision} C: µs a step, and for is_outside", 1e6 * step, 1e6 * check)
        row(f"{precision} C: times as quick as Cantera", *(theirs / step).tolist())
    exported.compare_batches(emu, X_test[: exported.ROWS])


def lorenz96_runs(n_runs, n_steps, seed):
    """Return paths of 40 variables at a forcing of 8, by Runge-Kutta steps of 0.05."""

    def rates(x):
        return (np.roll(x, -1, 1) - np.roll(x, 2, 1)) * np.roll(x, 1, 1) - x + 8

    states = [np.random.default_rng(seed).normal(2, 3, (n_runs, 40))]
    for _ in range(200 + n_steps):  # the first 200 reach the attractor
        x = states[-1]
        a = rates(x)
        b = rates(x + 0.025 * a)
        c = rates(x + 0.025 * b)
        states.append(x + 0.05 / 6 * (a + 2 * b + 2 * c + rates(x + 0.05 * c)))
    return np.stack(states[200:], axis=1)


def lorenz96_figures(args, name):
    def rows(paths):
        return paths[:, :-1].reshape(-1, 40), paths[:, 1:].reshape(-1, 40)

    X, Y = rows(lorenz96_runs(200, 1000, seed=0))
    path = args.folder / f"{name}-{args.seed}.zarr"
    emu = fitted(path, (X, Y), state={"X": "y"}, random_state=args.seed)
    row("the strength of the pushes", float(emu._fit.decisions.push_sizes.max()))
    truth = lorenz96_runs(20, 10_000, seed=1)
    one_step("one step", emu, Y, *rows(truth[:, :1000]))
    paths = bigemu.rollout(emu, truth[:, 0], 10_000)
    row("largest size: emulated, true", np.abs(paths).max(), np.abs(truth).max())
    for title, measure in (("mean", np.mean), ("variance", np.var)):
        ours, right = measure(paths), measure(truth)
        row(f"{title}: emulated, true", ours, right, f"{ours / right - 1:+.2%}")
    row("the verdict on its held-out runs", bigemu.validate(emu).verdict)


def radiation_figures(args, name):
    """The balance is that of physics, with climt's own constants, and not a law that was found."""
    from sympl import get_constant

    problem = wide.Problem(args.folder, wide.NAMED)
    problem.write_if_absent()
    _, Y, X_test, Y_test = read_table(args.folder, name)
    emu = fitted(args.folder / name / "model.zarr", [problem.training_data()])
    state = wide_simulators.Radiation().schemes_and_state(1)[1]
    thickness = -np.diff(state["air_pressure_on_interface_levels"].values[:, 0, 0])
    capacity = get_constant("heat_capacity_of_dry_air_at_constant_pressure", "J/kg/K")
    watts = thickness * capacity / get_constant("gravitational_acceleration", "m/s^2") / 86400

    def imbalances(Y):
        down, up, top = Y[:, 60:].reshape(-1, 2, 3).T
        absorbed = (Y[:, :60].reshape(-1, 2, 30) @ watts).T
        return np.sqrt(np.square(absorbed - top + down - up).mean(axis=1))

    model = emu._fit.model
    lawless = replace(model.coding, physics=replace(model.coding.physics, laws=None))
    without = replace(model, coding=lawless).mean(X_test)[0]
    one_step("with its laws", emu, Y, X_test, Y_test)
    row("the error of the same model without them", pooled_error(without, Y_test, Y))
    for title, own in (("RRTMG", Y_test), ("bigemu", emu.predict(X_test)), ("no laws", without)):
        row(f"{title}: RMS imbalance in W/m², longwave and shortwave", *imbalances(own).tolist())


CASES = dict.fromkeys(FLAMES, flame_figures)
CASES |= {"lorenz96": lorenz96_figures, "radiation": radiation_figures}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("--names", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--plain", action="store_true")
    parser.add_argument("--seed", type=int, default=0, help="the fits' random_state")
    args = parser.parse_args()
    warnings.simplefilter("ignore", bigemu.BigemuWarning)
    for name in args.names:
        start_table(name, "figure")
        CASES[name](args, name)


if __name__ == "__main__":
    main()
