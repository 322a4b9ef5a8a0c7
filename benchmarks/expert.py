"""A stronger rival: the dense network of rivals.py, trained as a specialist would train it.

It takes roots of skewed columns, is optimised by SOAP with weight decay, and keeps its predictions
near the range of the training rows. It is given rows in their own units.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import rivals

WIDTHS = (128, 256)
POWERS = (1, 1 / 2, 1 / 4, 1 / 8)
MOST_KURTOSIS = 4  # a column needs no stronger root once its tails are this light; normal is 3
# The sizes, in standard deviations, below which an output's root is straight, if the output crosses
# zero and if it only reaches zero. Less would resolve small values better, but leave the network a
# cusp to learn at every zero.
CROSSING_KNEE = 1.0
REACHING_KNEE = 0.01
SAMPLE_ROWS = 20_000  # that choose the roots
PEAK_RATE = 6e-3  # for a width of 128; it falls with the square root of the width
WEIGHT_DECAY = 0.01  # as in AdamW
MARGIN = 0.1  # how far a root may be predicted beyond its range in training, as a share of it
ROOT_WEIGHT = 1.0  # of the errors in the roots, beside those in the outputs' own units


def signed_root(
    values: np.ndarray, power: np.ndarray | float, knee: np.ndarray | float
) -> np.ndarray:
    """Return an odd function of the values that is straight below the knee and a power above it."""
    return np.sign(values) * ((np.abs(values) + knee) ** power - knee**power)


def choose_root(column: np.ndarray, is_output: bool) -> tuple[float, float]:
    """Return the mildest power that gives the column's nonzero values light tails, and its knee.

    If no power does, it is the one that comes closest. Only an output that reaches or crosses zero
    has a knee.
    """
    values = column[column != 0]
    if len(np.unique(values)) < 3:
        return 1, 0
    knee = 0.0
    if is_output and column.min() <= 0 <= column.max():
        knee = values.std() * (CROSSING_KNEE if values.min() < 0 < values.max() else REACHING_KNEE)
    roots = np.array([signed_root(values, power, knee) for power in POWERS]).T
    kurtosis = np.mean(((roots - roots.mean(axis=0)) / roots.std(axis=0)) ** 4, axis=0)
    return POWERS[kurtosis.clip(min=MOST_KURTOSIS).argmin()], knee


@dataclass(frozen=True)
class Scaling:
    """A map of each column of a table: a signed root, which is then standardised."""

    power: np.ndarray
    knee: np.ndarray
    mean: np.ndarray  # this and the rest are of the roots
    std: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, table: np.ndarray, roots: bool = True, is_output: bool = False) -> Self:
        """Choose the maps from training rows. Without `roots` they only standardise."""
        sample = np.random.default_rng(0).choice(table, min(len(table), SAMPLE_ROWS), replace=False)
        power, knee = np.transpose(
            [choose_root(c, is_output) if roots else (1, 0) for c in sample.T]
        )
        values = signed_root(table, power, knee)
        low = values.min(axis=0)
        high = values.max(axis=0)
        std = np.where(high > low, values.std(axis=0), 1)
        return cls(power, knee, values.mean(axis=0), std, low, high)

    def forward(self, table: np.ndarray) -> np.ndarray:
        return (signed_root(table, self.power, self.knee) - self.mean) / self.std

    def inverse(self, scaled: np.ndarray, clip: bool = False) -> np.ndarray:
        """Return values in their own units, with `clip` near their range and of a sign seen."""
        roots = scaled * self.std + self.mean
        if clip:
            margin = MARGIN * (self.high - self.low)
            roots = roots.clip(
                self.low - margin * (self.low < 0), self.high + margin * (self.high > 0)
            )
        return signed_root(roots, 1 / self.power, self.knee**self.power)

    def inverse_slope(self, table: np.ndarray) -> np.ndarray:
        """Return the change in each of the table's values for a unit change in its scaled value."""
        return self.std / self.power * (np.abs(table) + self.knee) ** (1 - self.power)


def plain_mlp(
    X: np.ndarray, Y: np.ndarray, seconds: float, width: int
) -> tuple[rivals.Predict, int]:
    """Train the MLP of rivals.py on rows in their own units, which are only standardised."""
    inputs = Scaling.of(X, roots=False)
    outputs = Scaling.of(Y, roots=False)
    predict, size = rivals.mlp(inputs.forward(X), outputs.forward(Y), seconds, width)
    return lambda points: outputs.inverse(predict(inputs.forward(points))), size


def soap_mlp(
    X: np.ndarray, Y: np.ndarray, seconds: float, width: int
) -> tuple[rivals.Predict, int]:
    """Train for these CPU seconds on one thread. Return a function that predicts, and its bytes.

    The network predicts the outputs' roots, but is judged in their own units. So the loss counts
    each error in both, the latter to first order.
    """
    import torch
    from soap import Soap

    inputs = Scaling.of(X)
    outputs = Scaling.of(Y, is_output=True)
    slopes = outputs.inverse_slope(Y) / Scaling.of(Y, roots=False).std
    points, targets, weights = (
        torch.tensor(values, dtype=torch.float32)
        for values in (inputs.forward(X), outputs.forward(Y), np.hypot(slopes, ROOT_WEIGHT))
    )
    network = rivals.dense_network(X.shape[1], Y.shape[1], width)
    optimisers = [Soap(layer) for layer in network if isinstance(layer, torch.nn.Linear)]
    rate = PEAK_RATE * (128 / width) ** 0.5
    for rows, rate_factor in rivals.batches_by_the_clock(len(X), seconds):
        network.zero_grad()
        errors = (network(points[rows]) - targets[rows]) * weights[rows]
        errors.square().mean().sqrt().backward()
        for optimiser in optimisers:
            optimiser.step(rate * rate_factor, WEIGHT_DECAY)
    predict, size = rivals.predictor_of(network)
    return lambda points: outputs.inverse(predict(inputs.forward(points)), clip=True), size
