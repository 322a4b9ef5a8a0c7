"""Observations of some outputs, and how implausible they make a point."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigemu.analysis.columns import output_columns, predictor_of
from bigemu.data import Schema
from bigemu.data.names import listing
from bigemu.errors import InputError
from bigemu.maths.basis import tiles
from bigemu.maths.model import Model
from bigemu.store.fitted import Fitted

_TILE_VALUES = 2**19


@dataclass(frozen=True)
class Observations:
    model: Model
    columns: Any  # of the model's outputs
    values: np.ndarray
    variance: np.ndarray  # their error's, plus the discrepancy's

    @staticmethod
    def of(
        fitted: Fitted, observed: Any, observed_std: Any, discrepancy_std: Any
    ) -> "Observations":
        schema, live = fitted.schema, fitted.model.coding.live
        values = _per_output("observed", observed, schema, None)
        columns = np.flatnonzero(live & ~np.isnan(values))
        if not len(columns):
            raise InputError("observed holds no value for any output that the model predicts.")
        _require(np.isfinite(values[columns]), "observed must be finite", schema, columns)
        variance = np.zeros(len(columns))
        for name, given, default in (
            ("observed_std", observed_std, np.nan),
            ("discrepancy_std", discrepancy_std, 0.0),
        ):
            std = _per_output(name, given, schema, default)[columns]
            rule = f"{name} must be a number, zero or more, for each observed output"
            _require(np.isfinite(std) & (std >= 0), rule, schema, columns)
            variance += np.square(std)
        return Observations(*predictor_of(fitted.model, columns), values[columns], variance)

    def implausibility(self, X: np.ndarray) -> np.ndarray:
        """The largest |observed − mean| / total std over the outputs; NaN for an unusable row."""
        result = np.empty(len(X))
        for rows in tiles(len(X), _TILE_VALUES // len(self.model.coding.live)):
            mean, std = (v[:, self.columns] for v in self.model.mean_and_std(X[rows]))
            if (log := self.model.coding.log_outputs[self.columns]).any():
                std[:, log] = _towards(self.values[log], mean[:, log], std[:, log])
            total = np.maximum(np.sqrt(np.square(std) + self.variance), 1e-150)
            result[rows] = (np.abs(self.values - mean) / total).max(axis=1)
        return result


def _towards(target: np.ndarray, median: np.ndarray, std: np.ndarray) -> np.ndarray:
    """A log-normal's spread on the target's side: its own std would cut off the long upper tail.

    With no other error, the implausibility is then the distance in stds of the logarithm.
    """
    median = np.maximum(median, 1e-150)
    ratio = np.square(np.minimum(std / median, 1e50))  # exp(s²)·(exp(s²) − 1), solved here for s
    s = np.sqrt(np.log1p(2 * ratio / (1 + np.sqrt(1 + 4 * ratio))))
    step = np.log(np.where(target > 0, target, median) / median)
    return s * median * np.divide(np.expm1(step), step, np.ones_like(step), where=step != 0)


def _per_output(argument: str, given: Any, schema: Schema, default: float | None) -> np.ndarray:
    """With a `default`, for names left out, one number may also stand for many outputs."""
    k, shared = len(schema.output_names), default is not None
    labels = getattr(getattr(given, "index", None), "inferred_type", None)
    if not (isinstance(given, Mapping) or labels == "string"):
        shapes = [q.shape for q in schema.outputs] if len(schema.outputs) == 1 else []
        return _cells(argument, given, k, shapes, shared)
    values, taken = np.full(k, np.nan if default is None else default), np.zeros(k, bool)
    for name, value in given.items():
        columns = output_columns(schema, name)
        _require(~taken[columns], f"{argument} must name each output once", schema, columns)
        shapes = [q.shape for q in schema.outputs if q.size == len(columns)]
        values[columns] = _cells(f"{argument}[{name!r}]", value, len(columns), shapes, shared)
        taken[columns] = True
    return values


def _cells(argument: str, value: Any, k: int, shapes: list[tuple], shared: bool) -> np.ndarray:
    try:
        if np.asarray(value).dtype.kind not in "fiuO":
            raise TypeError
        array = np.ma.filled(np.ma.asarray(value, float), np.nan)
    except (TypeError, ValueError):
        raise InputError(f"{argument} must hold numbers, not {repr(value)[:80]}.") from None
    if array.shape in [(k,), (1, k), *shapes] or (array.ndim == 0 and (shared or k == 1)):
        return np.broadcast_to(array.ravel(), k)
    expected = next((shape for shape in shapes if shape), (k,))
    raise InputError(
        f"{argument} must have one value for each output, shape {expected}, not {array.shape}. "
        "Use NaN for what was not observed, or a dict by output name."
    )


def _require(holds: np.ndarray, rule: str, schema: Schema, columns: np.ndarray) -> None:
    if not holds.all():
        names = listing((schema.output_names[i] for i in columns[~holds]), 5)
        raise InputError(f"{rule}. Check it for {names}.")
