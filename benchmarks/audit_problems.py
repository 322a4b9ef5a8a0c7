"""Seeded problems that mix the ways in which real data can make held-out figures untrue."""

import tempfile
import warnings
from dataclasses import dataclass

import numpy as np

import bigemu

TRAITS = ("skewed", "clustered", "stragglers", "runs", "copies", "jump", "uneven", "scales")
# Beyond an exact GP's 2,000 rows, the first two try a learned trend, and the rest keep to kernels.
ROUTES = {
    "quick": {"effort": 0.1},
    "trial": {"effort": 0.5, "max_model_size": "40MB"},
    "learned": {"trend": "learned", "effort": 0.1},
    "network": {"n_centers": 64, "refine": False},
    "patches": {"n_centers": 16, "refine": True, "max_model_size": "12MB"},
    "default": {},
}
LEEWAY = {0.95: 0.05, 0.5: 0.10}  # how far a printed coverage may be from the truth
FACTOR = 2.0  # likewise for the printed error
ROUNDING = 1e-5  # normalised errors below this are all alike, as they are to the gate
FRESH_ROWS = 20_000


@dataclass(frozen=True)
class Problem:
    """A simulator, the way that its inputs are drawn, and the way that it is fitted."""

    seed: int
    rows: int
    inputs: int
    outputs: int
    traits: frozenset
    route: str
    is_updated: bool  # whether a further fifth of the rows arrives by an update

    @staticmethod
    def draw(seed, most_rows=50_000):
        """Every tenth problem has the default arguments, and three in ten have no trait."""
        rng = np.random.default_rng([seed, 0])
        traits = {str(trait) for trait in rng.choice(TRAITS, rng.integers(1, 4), replace=False)}
        traits = set() if rng.random() < 0.3 else traits
        rows = round(np.exp(rng.uniform(np.log(50), np.log(most_rows))))
        route = str(rng.choice(list(ROUTES)[:-1], p=[0.4, 0.15, 0.15, 0.15, 0.15]))
        route = "default" if seed % 10 == 9 else route
        if rows < 300 and route != "default":
            route = "quick"
        outputs = int(rng.choice([2, 4, 70] if "scales" in traits else [1, 1, 1, 2, 3]))
        if 150 < rows <= 2000 and route in ("quick", "trial", "default"):
            outputs = min(outputs, 4)  # a wide exact GP takes minutes
        inputs = int(rng.integers(3 if "runs" in traits else 1, 9))
        is_updated = bool(rng.random() < 0.35)
        return Problem(
            seed, rows, inputs, outputs, frozenset(traits), route=route, is_updated=is_updated
        )

    def __str__(self):
        traits = "+".join(sorted(self.traits)) or "plain"
        update = ", updated" * self.is_updated
        return f"{self.rows:,} × {self.inputs} → {self.outputs}, {traits}, {self.route}{update}"

    @property
    def steps(self):
        """The rows in a run."""
        if "runs" not in self.traits:
            return 1
        return int(np.clip(self._fixed(1).choice([8, 20, 50]), 4, max(4, self.rows // 12)))

    def sample(self, rows, stream, is_fresh=False):
        """X and Y. Fresh rows are new runs, drawn and rounded as the training runs were."""
        rng = np.random.default_rng([self.seed, 100 + stream])
        X = self._settings(-(-rows // self.steps), rng)
        if "runs" in self.traits:
            X = self._stepped(X)[:rows]
        Y = self._simulate(X)
        level = self._fixed(2).choice([0, 0, 0.01, 0.1])
        if "uneven" in self.traits:
            level = 0.01 + 0.3 * np.tanh(X[:, :1]) ** 2
        Y = Y + level * rng.standard_normal(Y.shape)
        if "scales" in self.traits:
            Y = Y * 10 ** self._fixed(3).uniform(-3, 3, self.outputs)
        if "copies" in self.traits:
            kept = round(rows * self._fixed(4).uniform(0.5, 0.8))
            again = slice(kept, rows) if is_fresh else slice(rows - kept)
            X = np.vstack([X[:kept], X[again].round(6)])
            Y = np.vstack([Y[:kept], Y[again]])
        return X, Y

    def _fixed(self, stream):
        return np.random.default_rng([self.seed, stream])

    def _settings(self, count, rng):
        shape = (count, self.inputs)
        X = rng.random(shape)
        if "skewed" in self.traits:
            X = 0.4 * rng.lognormal(0, 0.7, shape)
        if "clustered" in self.traits:
            X = 0.25 * X + self._fixed(5).random((6, self.inputs))[rng.integers(0, 6, count)]
        if "stragglers" in self.traits:
            # No fit could know of stragglers unless its rows include a few.
            share = max(0.004, 4 * self.steps / self.rows)
            X[:, 0] += (rng.random(count) < share) * rng.uniform(0.5, 1, count)
        return X

    def _stepped(self, X):
        """Fixed parameters beside a time, or else states that all move."""
        time = np.tile(np.linspace(0, 1, self.steps), len(X))[:, None]
        X = np.repeat(X, self.steps, axis=0)
        if self._fixed(6).random() < 0.5:
            return np.hstack([X[:, :-1], time])
        return X + 0.3 * np.sin(2 * time + 5 * np.roll(X, 1, axis=1))

    def _simulate(self, X):
        rng = self._fixed(7)
        directions = rng.standard_normal((self.inputs, 12)) * rng.uniform(1.5, 5)
        directions *= rng.uniform(0.2, 1, (self.inputs, 1)) / np.sqrt(self.inputs)
        waves = np.sin(X @ directions + rng.uniform(0, 6, 12))
        Y = waves @ rng.standard_normal((12, self.outputs)) / 2
        if "jump" in self.traits:
            Y += X[:, :1] + 0.3 * np.sin(5 * X[:, -1:]) > 0.55
        return Y


@dataclass(frozen=True)
class Outcome:
    """What a fit printed, beside what it did on fresh runs."""

    problem: Problem
    printed_error: float
    true_error: float
    printed: dict  # the coverage at each level
    true: dict
    n_groups: int  # of the held-out rows
    cautions: list  # the warnings that name a reason to doubt the figures
    rejection: str | None  # why an update of these sound rows was turned down

    @property
    def misses(self):
        """The discrepancies in the error and in the coverages, as multiples of what is allowed."""
        ratio = max(self.printed_error, ROUNDING) / max(self.true_error, ROUNDING)
        coverages = []
        for level, leeway in LEEWAY.items():
            chance = 3 * np.sqrt(level * (1 - level) / self.n_groups)
            coverages.append(abs(self.printed[level] - self.true[level]) / max(leeway, chance))
        return abs(np.log(ratio)) / np.log(FACTOR), max(coverages)

    @property
    def unwarned_miss(self):
        """The largest that no warning covers. A warning of the RMSE does not excuse a coverage."""
        if any("RMSE" not in caution for caution in self.cautions):
            return 0.0
        return self.misses[1] if self.cautions else max(self.misses)

    @property
    def passes(self):
        return self.rejection is None and self.unwarned_miss <= 1


def audit(problem):
    """Fit, perhaps update, save, load, and judge what was loaded on fresh runs."""
    X, Y = problem.sample(problem.rows, 0)
    rejection = None
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        np.savez(f"{folder}/first.npz", X=X, y=Y)
        emu = bigemu.Emulator(**ROUTES[problem.route]).fit(f"{folder}/first.npz")
        if problem.is_updated:
            more = problem.sample(max(problem.steps, problem.rows // 5), 1)
            np.savez(f"{folder}/more.npz", X=more[0], y=more[1])
            try:
                emu.update(f"{folder}/more.npz")
                Y = np.vstack([Y, more[1]])
            except bigemu.UpdateRejectedError as error:
                rejection = str(error)
        emu.save(f"{folder}/model.zarr")
        emu = bigemu.load(f"{folder}/model.zarr")
        # To validate an exact GP is to tune it again, and gives the nominal 50% by construction.
        half = 0.5 if emu._fit.exact else float(np.mean(bigemu.validate(emu).coverage[0.5]))
    summary = emu._members.summary()
    points, truth = problem.sample(FRESH_ROWS, 2, is_fresh=True)
    errors = (emu.predict(points) - truth) / Y.std(axis=0)
    intervals = {level: emu.predict_interval(points, level) for level in LEEWAY}
    warned = {str(warning.message) for warning in said}
    return Outcome(
        problem,
        printed_error=summary["normalised_error"],
        true_error=float(np.sqrt(np.square(errors).mean())),
        printed={0.95: summary["coverage_95"], 0.5: half},
        true={k: float(np.mean((a <= truth) & (truth <= b))) for k, (a, b) in intervals.items()},
        n_groups=emu._fit.scores.n_groups,
        cautions=[caution for caution in emu._fit.cautions() if caution in warned],
        rejection=rejection,
    )
