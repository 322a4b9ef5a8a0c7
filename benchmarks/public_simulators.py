"""Runs of five public simulators, none of which was written for bigemu.

Each class names the ranges from which its inputs are drawn, uniformly, and runs a table of them.
"""

from pathlib import Path

import numpy as np
import zarr


class Simulator:
    """A simulator, with the distribution of its inputs and the size of its training set."""

    rows: int
    rows_per_run = 1
    ranges: tuple[tuple[float, float], ...]

    def draw(self, rng: np.random.Generator, runs: int) -> np.ndarray:
        """Return a design with a row for each run."""
        low, high = zip(*self.ranges, strict=True)
        return rng.uniform(low, high, (runs, len(low)))

    def run(self, design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows of inputs and outputs that the design's runs give."""
        raise NotImplementedError

    def sample(self, rows: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the inputs and outputs of as many whole runs as fit in this count of rows."""
        return self.run(self.draw(np.random.default_rng(seed), rows // self.rows_per_run))


class Atmosphere(Simulator):
    """NRLMSIS 2.1 (Emmert et al. 2022), through pymsis: log₁₀ density, and temperature."""

    rows = 1_000_000
    ranges = (
        (0, 365),  # the day
        (0, 24),  # the hour
        (-180, 180),  # longitude
        (-90, 90),  # latitude
        (0, 800),  # height, in km
        (-30, 30),  # the day's solar flux F10.7, less its mean
        (70, 220),  # that mean
        (0, 100),  # the geomagnetic index Ap
    )

    def run(self, design):
        from pymsis import Variable, calculate

        day, hour, longitude, latitude, height, excess, mean_flux, ap = design.T
        day, second, flux = np.floor(day), np.floor(hour * 3600), mean_flux + excess
        times = np.datetime64("2021-01-01", "s") + (86_400 * day + second).astype(int)
        found = calculate(
            times, longitude, latitude, height, flux, mean_flux, np.tile(ap, (7, 1)).T
        )
        density, kelvin = found[:, [Variable.MASS_DENSITY, Variable.TEMPERATURE]].astype(float).T
        inputs = [day, second / 3600, longitude, latitude, height, flux, mean_flux, ap]
        return np.column_stack(inputs), np.column_stack([np.log10(density), kelvin])


class CO2(Simulator):
    """CoolProp (Bell et al. 2014): density and the speed of sound, which jump where it boils."""

    rows = 1_000_000
    ranges = ((1e6, 2e7), (240, 400))  # Pa and K

    def run(self, design):
        from CoolProp import PT_INPUTS, AbstractState

        fluid, inputs, outputs = AbstractState("HEOS", "CO2"), [], []
        for point in design:
            try:
                fluid.update(PT_INPUTS, *point)
                outputs.append((fluid.rhomass(), fluid.speed_sound()))
            except ValueError:
                continue  # on the boiling line itself, the two do not fix a state
            inputs.append(point)
        return np.array(inputs), np.array(outputs)


class Lens(Simulator):
    """VBMicrolensing (Bozza et al. 2025): log₁₀ of a binary lens's magnification, with caustics."""

    rows = 1_000_000
    ranges = ((-0.3, 0.3), (-3, 0), (-1, 1), (-1, 1))  # log₁₀ separation and mass ratio; the source
    source_radius = 0.01

    def run(self, design):
        from VBMicrolensing import VBMicrolensing

        solver = VBMicrolensing()
        solver.Tol = 1e-3
        lenses = np.column_stack([10 ** design[:, :2], design[:, 2:]])
        found = [[solver.BinaryMag2(*lens, self.source_radius)] for lens in lenses]
        return design, np.log10(found)


class Ignition(Simulator):
    """Cantera (Goodwin et al.): how burning hydrogen changes in a microsecond.

    The inputs are temperature, pressure and eight mass fractions. Each mixture gives 100 rows as it
    burns, so the rows lie on curves, and the test rows are from other mixtures.
    """

    rows, rows_per_run = 1_000_000, 100
    ranges = ((1100, 1700), (0.5, 4), (0.5, 2.5))  # at the start: K, bar, and equivalence ratio
    mechanism = "h2o2.yaml"
    fuel = "H2"
    omitted = ("AR", "N2")  # the species that do not react
    step = 1e-6  # in seconds

    def run(self, design):
        from cantera import Solution

        gas = Solution(self.mechanism)
        histories = np.array([self._burn(gas, *start) for start in design])
        before, changes = np.vstack(histories[:, :-1]), np.vstack(np.diff(histories, axis=1))
        pressure = np.repeat(1e5 * design[:, 1], self.rows_per_run)
        return np.insert(before, 1, pressure, axis=1), changes

    def _burn(self, gas, temperature, pressure, ratio):
        from cantera import IdealGasConstPressureReactor, ReactorNet

        gas.TP = temperature, 1e5 * pressure
        gas.set_equivalence_ratio(ratio, fuel=self.fuel, oxidizer={"O2": 1, "N2": 3.76})
        clock = ReactorNet([IdealGasConstPressureReactor(gas, clone=False)])
        reacts = ~np.isin(gas.species_names, self.omitted)
        history = [np.r_[gas.T, gas.Y[reacts]]]
        for time in self.step * np.arange(1, self.rows_per_run + 1):
            clock.advance(time)
            history.append(np.r_[gas.T, gas.Y[reacts]])
        return history


class Canopy(Simulator):
    """PROSAIL (Jacquemoud et al. 2009): a canopy's reflectance, every 20 nm from 400 to 2,500."""

    rows = 40_000
    names = ("n", "cab", "car", "cbrown", "cw", "cm", "lai", "lidfa", "tts", "tto", "psi", "psoil")
    leaf = ((1, 2.5), (5, 80), (2, 20), (0, 1), (0.002, 0.05), (0.002, 0.02))
    ranges = (*leaf, (0.1, 7), (20, 70), (0, 70), (0, 50), (0, 180), (0, 1))

    def run(self, design):
        from prosail import run_prosail

        scenes = (dict(zip(self.names, row, strict=True)) for row in design)
        return design, np.array([run_prosail(**s, hspot=0.05, rsoil=1.0)[::20] for s in scenes])


SIMULATORS = {kind.__name__.lower(): kind() for kind in (Atmosphere, CO2, Lens, Ignition, Canopy)}


def write_if_absent(folder, name):
    """`folder/name/train.zarr`, and `test.zarr` from another seed."""
    counts = {"train": SIMULATORS[name].rows, "test": min(SIMULATORS[name].rows // 5, 50_000)}
    for seed, (part, rows) in enumerate(counts.items()):
        if not (path := Path(folder, name, f"{part}.zarr")).exists():
            X, y = run(name, rows, seed)
            zarr.save_group(path, X=X, y=y)


def run(name, rows, seed):
    return SIMULATORS[name].sample(rows, seed)
