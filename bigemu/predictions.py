"""Evaluate a fitted model at any kind of X, for the estimator's methods that predict."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any

import numpy as np

from bigemu.data.readers.extras import is_from, require
from bigemu.data.results import apply, as_matrix, score_arguments
from bigemu.data.schema import Schema
from bigemu.data.spelling import listing
from bigemu.errors import InputError
from bigemu.maths.joined import AnyModel
from bigemu.maths.uncertainty.distribution import Distribution
from bigemu.runtime.threads import numerical_work
from bigemu.store.members import Members


def evaluate(function: Callable, X: Any, schema: Schema, per: str = "output") -> Any:
    """Return the one result of a function that computes no variance."""
    return apply(partial(_on_one_core, function, few=100), X, schema, 1, per=per)[0]


def mean_and_std(members: Members, X: Any, noise: bool) -> tuple[Any, ...]:
    return _with_variance(partial(_mean_and_std, members.model, noise), X, members.schema, 2)


def at_probabilities(members: Members, X: Any, probabilities: Sequence[float]) -> tuple[Any, ...]:
    """Return a new run's quantiles, as a result for each probability."""
    function = partial(members.model.of_distribution, ask=partial(_quantiles, probabilities))
    return _with_variance(function, X, members.schema, len(probabilities))


def quantiles(members: Members, X: Any, levels: Sequence[float]) -> Any:
    """Return a new run's quantiles, along a last axis."""
    found = at_probabilities(members, X, levels)
    if is_from(found[0], "xarray"):
        xr = require("xarray")
        axis = xr.DataArray(list(levels), dims="quantile", name="quantile")
        return xr.concat(found, axis).transpose(..., "quantile")
    if isinstance(found[0], np.ndarray):
        return np.stack(found, axis=-1)
    import dask.array as da

    return da.stack(found, axis=-1, allow_unknown_chunksizes=True)


def cdf(members: Members, X: Any, y: Any) -> Any:
    """Return the chance that a new run is at most y. It is lazy if X is, and y is not by row."""
    schema = members.schema
    k = len(schema.output_names)
    y = _thresholds(X, y, schema)
    if y.ndim == 0 or (y.shape == (k,) and not schema.flat):
        ask = partial(_at_most, np.broadcast_to(y, k)[None, :, None])
        return _with_variance(partial(members.model.of_distribution, ask=ask), X, schema, 1)[0]
    X = as_matrix(X, schema)
    shape = (len(X),) if schema.flat else (len(X), k)
    if y.shape[: len(shape)] != shape or y.ndim > len(shape) + 1:
        raise InputError(
            f"y must be one number, one for each output, or of the shape {shape}, with any further "
            f"values along one more axis. It has the shape {y.shape}."
        )
    ask = partial(_at_most, y.reshape(len(X), k, int(np.prod(y.shape[len(shape) :]))))
    found = _on_one_core(partial(members.model.of_distribution, ask=ask), X, few=1)
    return np.stack(found, axis=-1).reshape(y.shape) if found else y


def _thresholds(X: Any, y: Any, schema: Schema) -> np.ndarray:
    """Return y as numbers, with anything labelled in the order of X's rows and of the outputs."""
    is_named = getattr(getattr(y, "index", None), "inferred_type", None) == "string"
    if isinstance(y, Mapping) or (is_named and y.ndim == 1 and not schema.flat):
        if set(y.keys()) != set(schema.output_names):
            raise InputError(
                f"y must name each of the outputs, {listing(schema.output_names, 8)}, and not "
                f"{listing(map(str, y.keys()), 8)}. Give NaN for any that you do not need."
            )
        y = [y[name] for name in schema.output_names]
        y = y[0] if schema.flat else np.transpose(np.broadcast_arrays(*y))
    elif is_from(y, "pandas"):
        y = score_arguments(X, y, None, schema)[1]
    elif is_from(y, "xarray") and getattr(y, "ndim", 2) > 1:
        raise InputError(
            "y cannot be a grid, since its cells would be matched by position. Give one number, "
            "or an array with a row for each point."
        )
    try:
        if y is None or np.asarray(y).dtype.kind not in "fiubO":
            raise TypeError
        return np.asarray(y, float)
    except (TypeError, ValueError):
        raise InputError(f"y must hold numbers, not {repr(y)[:80]}.") from None


def _with_variance(function: Callable, X: Any, schema: Schema, count: int) -> tuple[Any, ...]:
    """Apply a function that computes variances, on one BLAS thread for all but a single row.

    A variance calls NumPy's BLAS and SciPy's by turns, and their two thread pools would compete for
    the cores.
    """
    return apply(partial(_on_one_core, function, few=1), X, schema, count)


def _mean_and_std(model: AnyModel, noise: bool, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    predictive = model.predictive(X, noise)
    return predictive.mean, predictive.std


def _quantiles(probabilities: Sequence[float], found: Distribution, _: slice) -> list[np.ndarray]:
    return [found.quantile(probability) for probability in probabilities]


def _at_most(Y: np.ndarray, found: Distribution, rows: slice) -> list[np.ndarray]:
    """Return the chances for each entry along the last axis of Y, which is (n or 1, k, q)."""
    own = np.moveaxis(Y if len(Y) == 1 else Y[rows], 2, 0)
    return [found.chances(np.broadcast_to(y, found.moments.mean.shape)).at_most for y in own]


def _on_one_core(function: Callable, X: np.ndarray, few: int) -> Any:
    """Call `function` with BLAS limited to one thread, unless X has at most `few` rows.

    Threads only slow down matrix products as thin as these. For few rows, setting the limit would
    cost more than it saves.
    """
    with numerical_work() if len(X) > few else nullcontext():
        return function(X)
