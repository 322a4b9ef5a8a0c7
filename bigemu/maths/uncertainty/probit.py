"""Bayesian probit regression by expectation propagation (Minka 2001), with parallel updates.

Unlike a Laplace approximation, it stays well calibrated when the classes are separable. It also
gives each row's leave-one-out probability at no further cost.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.special import log_ndtr, ndtr

# The most sweeps over the rows, and the change in the mean log score at which they stop.
_MOST_SWEEPS, _TOLERANCE = 30, 1e-4
# The share of each update that is taken. More converges sooner, and may oscillate.
_DAMPING = 0.7


@dataclass(frozen=True)
class Probit:
    """A normal posterior on the weights of some features, whose prior is standard normal."""

    mean: np.ndarray  # (r,)
    root: np.ndarray  # (r, r) a square root of the covariance
    log_scores: np.ndarray  # (n,) the log probability of each training label, left out in turn

    @staticmethod
    def fit(F: np.ndarray, is_positive: np.ndarray) -> "Probit":
        """Fit the features F, of shape (n, r), to a label for each row."""
        signs = np.where(is_positive, 1.0, -1.0)
        # Each row's likelihood is replaced by a normal "site", with these natural parameters.
        precisions = np.zeros(len(F))
        shifts = np.zeros(len(F))
        identity = np.eye(F.shape[1])
        before = np.inf
        for _ in range(_MOST_SWEEPS):
            scaled = F * np.sqrt(precisions)[:, None]
            root = solve_triangular(cholesky(identity + scaled.T @ scaled), identity)
            mean = root @ (root.T @ (F.T @ shifts))
            variances = np.square(F @ root).sum(axis=1)
            # The "cavity" is the posterior at a row without that row's own site.
            kept = np.maximum(1 - precisions * variances, 1e-9)
            cavity_variances = variances / kept
            cavity_means = (F @ mean - variances * shifts) / kept
            spreads = np.sqrt(1 + cavity_variances)
            z = signs * cavity_means / spreads
            log_scores = log_ndtr(z)
            if abs(log_scores.mean() - before) < _TOLERANCE:
                break
            before = log_scores.mean()
            hazards = np.exp(-z * z / 2 - log_scores) / np.sqrt(2 * np.pi)
            slopes = signs * hazards / spreads
            curvatures = hazards * (z + hazards) / spreads**2
            gains = 1 / (1 - curvatures * cavity_variances)
            precisions += _DAMPING * (curvatures * gains - precisions)
            shifts += _DAMPING * ((slopes + curvatures * cavity_means) * gains - shifts)
        return Probit(mean, root, log_scores)

    def probability(self, F: np.ndarray) -> np.ndarray:
        """Return the posterior probability of a positive label, for each row of features."""
        return ndtr(F @ self.mean / np.sqrt(1 + np.square(F @ self.root).sum(axis=1)))
