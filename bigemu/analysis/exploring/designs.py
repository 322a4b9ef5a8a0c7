"""Decide how many runs an exploration makes next, and where."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.stats import qmc

from bigemu.analysis.box import InputBox
from bigemu.analysis.design import candidates_for, most_useful, pooled_std, worth_of_trying
from bigemu.maths.model import Model
from bigemu.maths.uncertainty.failures import FailureModel
from bigemu.runtime.passes import Runner
from bigemu.runtime.threads import numerical_work
from bigemu.store.members import Members
from bigemu.training.plan import AUTO_EXACT_ROWS

# The most runs in a batch, and the most input values. A batch is held in memory.
_BATCH_RUNS, _BATCH_VALUES = 2**17, 2**22
# The first design's runs for each input, and the fewest, when it is not known how many will do.
_RUNS_PER_INPUT, _FEWEST_RUNS = 10, 20
# Otherwise it takes these shares of a small budget and of a large one.
_FIRST_SHARES = (1 / 3, 1 / 10)
# Each round adds this share to the runs: while they are few, while an exact GP can take them, and
# beyond. Smaller rounds place their runs by a better model, and each ends in a fit.
_FEW_RUNS, _GROWTH = 300, (0.15, 0.5, 1.2)
_FEWEST_ROUNDS = 6  # that are left room for, however many workers would like a run
# In a large round, a run is drawn from this many candidates on average. That is also the most by
# which runs can crowd where the error is, and each candidate costs a std.
_CANDIDATES_PER_RUN = 12
# A large round's density goes as this power of the std. A fit gives each run an equal say, so a
# higher power resolves the hardest parts better, and neglects the rest of the box.
_STD_POWER = 0.5
# The share of a large round's density that ignores the std, so that it finds unseen features too.
_EVEN_SHARE = 0.1
_CANDIDATE_VALUES = 2**19  # the input values of the candidates in one task
# A point is left out of an even design if its risk of failure is above this. A lower limit wastes
# fewer runs, and tests the emulator less near the failing region, where it is weakest.
_HOPELESS = 0.95


@dataclass(frozen=True)
class Designer:
    """The source of an exploration's designs. Each depends on the seed and on the runs so far."""

    box: InputBox
    seed: int
    max_runs: int

    def first_size(self, has_target: bool) -> int:
        by_inputs = max(_FEWEST_RUNS, _RUNS_PER_INPUT * int(self.box.free.sum()))
        small, large = (int(share * self.max_runs) for share in _FIRST_SHARES)
        size = min(small, by_inputs if has_target else max(AUTO_EXACT_ROWS, large))
        return min(max(size, _FEWEST_RUNS // 2), self.max_runs)

    def round_size(self, n_runs: int, threads: int) -> int:
        """Return the runs to make before the next fit. A last, small round joins the one before."""
        growth = _GROWTH[(n_runs >= _FEW_RUNS) + (n_runs >= AUTO_EXACT_ROWS)]
        size = max(3, round(growth * n_runs), min(threads, self.max_runs // _FEWEST_ROUNDS))
        left = self.max_runs - n_runs
        return left if left < 1.5 * size else size

    def space_filling(self, n_runs: int, size: int) -> Iterator[np.ndarray]:
        """Yield Latin hypercubes, or for many runs scrambled Sobol' points, a batch at a time."""
        for start, count in self._batches(n_runs, size):
            if count > _FEW_RUNS:
                yield self.box.sample(count, self._seed_at(start))
            else:
                rng = np.random.default_rng(self._seed_at(start))
                cube = qmc.LatinHypercube(len(self.box.low), optimization="random-cd", rng=rng)
                yield self.box.at(cube.random(count))

    def at_random(self, members: Members, n_runs: int, size: int) -> Iterator[np.ndarray]:
        """Yield independent, uniform points of the part of the box where a run may succeed."""
        for start, count in self._batches(n_runs, size):
            rng = np.random.default_rng(self._seed_at(start))
            X = self.box.at(rng.random((2 * count, len(self.box.low))))
            yield X[np.argsort(members.failures.risk(X) > _HOPELESS, kind="stable")[:count]]

    def chosen(self, members: Members, n_runs: int, size: int) -> Iterator[np.ndarray]:
        """Yield runs where the error is: chosen one by one if they are few, or else drawn."""
        if size <= AUTO_EXACT_ROWS and all(fitted.exact for fitted in members):
            candidates = self.box.sample(candidates_for(size), self._seed_at(n_runs))
            with numerical_work():
                runs = most_useful(members, self.box, candidates, size)
            yield runs
            return
        worth = _Worth([(fitted.model, fitted.failures) for fitted in members])
        p = len(self.box.low)
        with numerical_work():
            pilot = worth(self.box.sample(max(2**12, _CANDIDATE_VALUES // p // 2), self.seed))
        draw = partial(_accepted, self.box, worth, _Acceptance.of(*pilot))
        per_task = max(64, _CANDIDATE_VALUES // p)
        for start, count in self._batches(n_runs, size):
            found = [np.empty((0, p))]
            while (lacking := count - sum(map(len, found))) > 0:
                wanted = int(1.02 * lacking * _CANDIDATES_PER_RUN) + 256
                tasks = -(-wanted // per_task)
                seeds = [(self._seed_at(start), len(found) + i) for i in range(tasks)]
                found += Runner().spread("choose runs", partial(draw, wanted // tasks), seeds)
            yield np.concatenate(found)[:count]

    def _batches(self, n_runs: int, size: int) -> Iterator[tuple[int, int]]:
        most = max(1, min(_BATCH_RUNS, _BATCH_VALUES // len(self.box.low)))
        stop = n_runs + size
        return ((start, min(most, stop - start)) for start in range(n_runs, stop, most))

    def _seed_at(self, n_runs: int) -> int:
        return self.seed + ((n_runs + 1) << 64)


class _Worth:
    """A callable that gives the worth of runs at some points, and the factor in it for risk."""

    def __init__(self, members: list[tuple[Model, FailureModel]]) -> None:
        self._members = members

    def __call__(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        factors = np.array([worth_of_trying(failures.risk(X)) for _, failures in self._members])
        stds = [pooled_std(model, model.transform(X), noise=True) for model, _ in self._members]
        return np.linalg.norm(np.power(stds, _STD_POWER) * factors, axis=0), factors.max(axis=0)


@dataclass(frozen=True)
class _Acceptance:
    """The chance that a candidate is run, which is in proportion to its worth, up to 1."""

    even: float  # what is added to every worth
    factor: float

    @staticmethod
    def of(worths: np.ndarray, chances: np.ndarray) -> "_Acceptance":
        found = _Acceptance(worths.mean() * _EVEN_SHARE / chances.mean(), 1 / worths.max())
        for _ in range(100):
            shortfall = 1 / _CANDIDATES_PER_RUN / found(worths, chances).mean()
            found = _Acceptance(found.even, min(found.factor * shortfall, 1e200))
        return found

    def __call__(self, worths: np.ndarray, chances: np.ndarray) -> np.ndarray:
        return np.minimum(self.factor * (worths + self.even * chances), 1)


def _accepted(
    box: InputBox, worth: _Worth, acceptance: _Acceptance, count: int, seed: tuple[int, int]
) -> np.ndarray:
    """Return those of `count` random candidates that rejection sampling accepts."""
    rng = np.random.default_rng(seed)
    X = box.at(rng.random((count, len(box.low))))
    return X[rng.random(count) < acceptance(*worth(X))]
