"""Bounded samples of the inputs at which runs succeeded and failed.

A run has failed if it has every input, and lacks an output that the model predicts.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from bigemu.maths.rows.reservoir import EVERYTHING, HashedRows, Reservoir, hash_rows

# The share of the model's size that each of the two samples may take, and the fewest and the most
# runs in one. More runs trace a failing region more finely, and are all stored with the model.
_BUDGET_SHARE, _FEWEST_RUNS, _MOST_RUNS = 1 / 256, 256, 2**14


def run_bytes(n_inputs: int) -> int:
    """Return the size of a sampled run: its inputs, a weight, two hashes and a count."""
    return 8 * (n_inputs + 4)


def _no_hashes() -> np.ndarray:
    return np.empty(0, np.uint64)


@dataclass(frozen=True)
class Outcomes:
    """Uniform samples of the sound runs and of the failed ones. Samples of other rows can be added.

    A sampled row has its inputs in the user's units and no outputs. Its split key is the hash of
    its inputs.
    """

    sound: Reservoir
    failed: Reservoir
    # The hashes of inputs at which a model knows of a failure, and that these rows have again.
    retried: np.ndarray = field(default_factory=_no_hashes)

    @staticmethod
    def empty(n_inputs: int, budget: int) -> "Outcomes":
        """Return samples with no runs, of the size that a model of `budget` bytes can afford."""
        limit = np.clip(_BUDGET_SHARE * budget / run_bytes(n_inputs), _FEWEST_RUNS, _MOST_RUNS)
        rule = Reservoir(int(limit), by_split_key=False)
        none = _sampled(rule, np.empty((0, n_inputs)), _no_hashes(), np.arange(0))
        return Outcomes(none, none)

    def without_sound_runs(self) -> "Outcomes":
        """Return all that `of_block` needs to know of these outcomes."""
        return replace(self, sound=replace(self.sound, rows=self.sound.kept[:0]))

    def of_block(
        self, X: np.ndarray, ids: np.ndarray, sound: np.ndarray, failed: np.ndarray
    ) -> "Outcomes":
        """Sample some new rows by this rule. `sound` and `failed` hold the indices of each kind."""
        known = self.failed.kept.split_keys
        retried = known
        if len(known):
            retried = known[np.isin(known, hash_rows(X[np.r_[sound, failed]], 0))]
        rule = self.failed.unbounded()
        return Outcomes(_sampled(rule, X, ids, sound), _sampled(rule, X, ids, failed), retried)

    def __add__(self, other: "Outcomes") -> "Outcomes":
        retried = np.union1d(self.retried, other.retried)
        return Outcomes(self.sound + other.sound, self.failed + other.failed, retried)

    def followed_by(self, later: "Outcomes") -> "Outcomes":
        """Add later rows, which replace any failure at the same inputs.

        A result that was missing may have been written since, and its row is then read again.
        """
        failed = self.failed.kept
        standing = replace(self.failed, rows=failed[~np.isin(failed.split_keys, later.retried)])
        return Outcomes(self.sound + later.sound, standing + later.failed)

    def all_failed(self) -> "Outcomes":
        """Return these outcomes, had the sound runs failed too."""
        none = replace(self.without_sound_runs().sound, id_bound=EVERYTHING)
        return replace(self, sound=none, failed=self.failed + self.sound)

    @property
    def is_complete(self) -> bool:
        """Whether the samples hold every run."""
        return self.sound.complete and self.failed.complete

    def includes(self, X: np.ndarray) -> np.ndarray:
        """Return whether each row of X is one of the sampled runs, sound or failed."""
        known = np.r_[self.sound.kept.split_keys, self.failed.kept.split_keys]
        return np.isin(hash_rows(X, 0), known)

    def has_failed_at(self, X: np.ndarray) -> np.ndarray:
        return np.isin(hash_rows(X, 0), self.failed.kept.split_keys)


def _sampled(rule: Reservoir, X: np.ndarray, ids: np.ndarray, rows: np.ndarray) -> Reservoir:
    """Return the settled sample of these rows, and copy few others on the way."""
    if len(rows) > 2 * rule.limit:
        own = ids[rows]
        lowest = rows[own <= np.partition(own, 2 * rule.limit)[2 * rule.limit]]
        rows = lowest if len(np.unique(ids[lowest])) > rule.limit else rows
    n = len(rows)
    X = X[rows]
    found = HashedRows(
        X, np.empty((n, 0)), np.ones(n), hash_rows(X, 0), ids[rows], counts=np.ones(n, np.int64)
    )
    return rule.offered(found).settle()
