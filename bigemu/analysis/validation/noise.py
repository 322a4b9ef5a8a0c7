"""Split a validation's error between the simulator's noise and the emulator's mean."""

import numpy as np

from bigemu.analysis.columns import narrowed_model
from bigemu.analysis.validation.figures import PlottedRows
from bigemu.maths.uncertainty.noise_split import shared_between_neighbours
from bigemu.store.fitted import Fitted

# The rows on which the model's estimate is taken. More steady it, and each costs a prediction.
_ROWS = 1024
# Errors that exceed what the model expects by this many standard errors are put down to its mean.
# Fewer blame the mean for more chance.
_STANDARD_ERRORS = 3.0
# The limit on the squared errors' std over their mean. A higher one excuses wilder rows as chance.
_MOST_SCATTER = 8.0


def noise_variances(fitted: Fitted, sample: PlottedRows, squares: np.ndarray) -> np.ndarray:
    """Return the part of each output's mean squared error that is noise, or NaN if not sampled.

    The model's std gives the share. It cannot account for errors beyond those that it expects, or
    for those that neighbouring rows have in common.
    """
    model, columns = narrowed_model(fitted.model, sample.columns)
    own = np.square(model.predictive(sample.X[:_ROWS], noise=False).std[:, columns]).mean(axis=0)
    whole = np.square(sample.std[:_ROWS]).mean(axis=0)
    found = squares[sample.columns]
    errors = np.square(sample.y - sample.mean)
    scatter = np.minimum(errors.std(axis=0) / errors.mean(axis=0), _MOST_SCATTER)
    chance = _STANDARD_ERRORS * scatter * np.sqrt(1 / sample.n_rows + 1 / fitted.scores.count)
    expected = np.maximum(whole, np.square(fitted.scores.rmse[sample.columns])) * (1 + chance)
    noise = np.full(len(squares), np.nan)
    points = model.region.metric(model.transform(sample.X))
    # On its own scale, since a median lies below the mean of noise that the map skews.
    mapped = fitted.model.coding.transform.take(sample.columns).forward
    on_scale = np.nan_to_num(mapped(sample.y) - mapped(sample.mean))
    unshared = found * (1 - shared_between_neighbours(points, on_scale))
    by_model = np.minimum(found, expected) * (1 - own / whole)
    noise[sample.columns] = np.nan_to_num(np.minimum(by_model, unshared)).clip(0)
    return noise
