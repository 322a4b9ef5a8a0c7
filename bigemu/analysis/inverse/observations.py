"""Observations of some outputs, and how implausible they make a point."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bigemu.analysis.columns import output_columns, predictor_of, quantity_at
from bigemu.analysis.inverse.observed_cells import unlabelled
from bigemu.analysis.inverse.observed_tables import is_output, is_table, read_table
from bigemu.data.readers.extras import is_from
from bigemu.data.schema import Quantity, Schema
from bigemu.data.spelling import listing
from bigemu.errors import InputError
from bigemu.maths.basis import tiles
from bigemu.maths.joined import AnyModel
from bigemu.store.members import Members
from bigemu.store.pooling import MOST_LINES

# The number of output values that are predicted at a time. More mean fewer calls, but more memory.
_TILE_VALUES = 2**19


@dataclass(frozen=True)
class Observations:
    """The observed values of some outputs, their variances, and a model that predicts them."""

    model: AnyModel
    columns: Any  # where the observed outputs are among the outputs of `model`
    outputs: np.ndarray  # where they are among all the emulator's outputs
    values: np.ndarray
    variance: np.ndarray  # the variance of the observation error plus that of the discrepancy

    @staticmethod
    def of(
        members: Members, observed: Any, observed_std: Any, discrepancy_std: Any
    ) -> "Observations":
        measured = Measurements.of(members, observed, observed_std, discrepancy_std)
        if len(measured.values) > 1:
            raise InputError(
                f"History matching takes one value for each output, and observed has "
                f"{len(measured.values):,} rows. Give their mean and its error, or use `calibrate`."
            )
        return measured.only(members)

    def groups(self, schema: Schema) -> tuple[list[str], np.ndarray]:
        """Return the name of each group of observations, and the index at which it starts.

        A group is one output or, if many outputs were observed, a whole field.
        """
        if len(self.outputs) <= MOST_LINES:
            return [schema.output_names[j] for j in self.outputs], np.arange(len(self.outputs))
        stops = np.cumsum([q.size for q in schema.outputs])
        owners, starts = np.unique(np.searchsorted(stops, self.outputs, "right"), return_index=True)
        return [schema.outputs[i].name for i in owners], starts

    def misfits(self, X: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield |observed − mean| over the total std, and that std, a tile of rows at a time."""
        for rows in tiles(len(X), _TILE_VALUES // len(self.model.live)):
            predictive = self.model.predictive(X[rows]).of_outputs(self.columns)
            mean = predictive.mean
            std = predictive.std_towards(self.values)
            total = np.maximum(np.sqrt(np.square(std) + self.variance), 1e-150)
            yield np.abs(self.values - mean) / total, total

    def implausibility(self, X: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """Return the largest misfit in each group, shape (n, groups); NaN for an unusable row."""
        found = [np.maximum.reduceat(misfit, starts, axis=1) for misfit, _ in self.misfits(X)]
        return np.concatenate([np.empty((0, len(starts))), *found])


@dataclass(frozen=True)
class Measurements:
    """Rows of observations, with NaN for what a row lacks. The arrays are (rows, outputs)."""

    outputs: np.ndarray  # those that some row has, among all the emulator's
    values: np.ndarray
    variance: np.ndarray  # of the observation error
    discrepancy: np.ndarray  # the variance of that

    @staticmethod
    def of(
        members: Members,
        observed: Any,
        observed_std: Any,
        discrepancy_std: Any,
        known: Collection[int] = (),
    ) -> "Measurements":
        """Read the arguments. A table may also have columns for the `known` inputs."""
        schema = members.schema
        if is_table(observed):
            observed, stated = read_table(observed, schema, known)
            observed_std = stated if observed_std is None else observed_std
        values = _per_output("observed", observed, schema, None)
        columns = np.flatnonzero(members.model.live & ~np.isnan(values).all(axis=0))
        if not len(columns):
            raise InputError("observed holds no value for any output that the model predicts.")
        values = values[:, columns]
        _require(~np.isinf(values).any(axis=0), "observed must be finite", schema, columns)
        variances = []
        for name, given, default in (
            ("observed_std", observed_std, np.nan),
            ("discrepancy_std", discrepancy_std, 0.0),
        ):
            given = read_table(given, schema, known).errors(name) if is_table(given) else given
            std = _per_output(name, given, schema, default)
            # With as many rows as outputs, a plain list could lie along either.
            is_unclear = 1 < len(values) == std.shape[1] and _is_plain_list(given)
            if len(std) not in (1, len(values)) or is_unclear:
                raise InputError(
                    f"{name} must have one row, or as many as observed, which has {len(values):,}. "
                    f"Give it as one number, a dict by output, or the shape (rows, {std.shape[1]})."
                )
            std = np.where(np.isnan(values), 0, std[:, columns])
            rule = f"{name} must be a number, zero or more, for each observed output"
            _require((np.isfinite(std) & (std >= 0)).all(axis=0), rule, schema, columns)
            variances.append(np.square(std))
        return Measurements(columns, values, *variances)

    def rows(self, index: np.ndarray) -> "Measurements":
        return Measurements(self.outputs, *(own[index] for own in self._arrays))

    def of_outputs(self, mask: np.ndarray) -> "Measurements":
        """Return the measurements of those outputs that a mask of all of them selects."""
        kept = mask[self.outputs]
        return Measurements(self.outputs[kept], *(own[:, kept] for own in self._arrays))

    def only(self, members: Members) -> Observations:
        """Return the one row that there is."""
        (values,), (variance,) = self.values, self.variance + self.discrepancy
        model, columns = predictor_of(members.model, self.outputs)
        return Observations(model, columns, self.outputs, values, variance)

    @property
    def _arrays(self) -> tuple[np.ndarray, ...]:
        return self.values, self.variance, self.discrepancy


def _per_output(argument: str, given: Any, schema: Schema, default: float | None) -> np.ndarray:
    """Convert an argument to rows with one value for each output.

    An output that is not named gets `default`, or NaN if that is None. If there is a default, a
    single number may also stand for many outputs.
    """
    k = len(schema.output_names)
    shared = default is not None
    if is_from(given, "xarray") and getattr(given, "ndim", 0) == 1:
        named = given.to_series()
        if _has_names(named) and all(is_output(schema, name) for name in named.index):
            given = named
    if not _has_names(given):
        return _cells(argument, given, quantity_at(schema, np.arange(k)), shared)
    values = np.full((1, k), np.nan if default is None else default)
    taken = np.zeros(k, bool)
    for name, value in given.items():
        columns = output_columns(schema, name)
        _require(~taken[columns], f"{argument} must name each output once", schema, columns)
        quantity = quantity_at(schema, columns)
        rows = _cells(f"{argument}[{name!r}]", value, quantity, shared)
        # One std may serve every row, but one observation must not be counted in each.
        may_differ = not taken.any() or (shared and 1 in (len(rows), len(values)))
        if len(rows) != len(values) and not may_differ:
            raise InputError(
                f"{argument} must have as many rows for each output. {name!r} has {len(rows):,}, "
                f"and others have {len(values):,}. Fill the gaps with NaN."
            )
        values = np.repeat(values, len(rows), axis=0) if len(values) == 1 else values
        values[:, columns] = rows
        taken[columns] = True
    return values


def _is_plain_list(given: Any) -> bool:
    return not _has_names(given) and np.ndim(given) == 1


def _has_names(given: Any) -> bool:
    """Return whether this is a dict, an xarray Dataset, or a pandas object with text labels."""
    labels = getattr(given, "columns", getattr(given, "index", None))
    return isinstance(given, Mapping) or getattr(labels, "inferred_type", None) == "string"


def _cells(argument: str, value: Any, quantity: Quantity, shared: bool) -> np.ndarray:
    value = unlabelled(value, quantity)
    try:
        if np.asarray(value).dtype.kind not in "fiuO":
            raise TypeError
        array: np.ndarray = np.ma.filled(np.ma.asarray(value, float), np.nan)
    except (TypeError, ValueError):
        raise InputError(f"{argument} must hold numbers, not {repr(value)[:80]}.") from None
    k = quantity.size
    if array.shape in [(k,), (1, k), quantity.shape] or (array.ndim == 0 and (shared or k == 1)):
        return np.broadcast_to(array.ravel(), (1, k))
    if array.size and array.ndim and array.shape[1:] in [(k,), quantity.shape if k > 1 else ()]:
        return array.reshape(-1, k)
    raise InputError(
        f"{argument} must have one value for each output, shape {quantity.shape or (k,)}, not "
        f"{array.shape}; or such a row for each measurement. Use NaN for what was not observed, or "
        "a dict by output name."
    )


def _require(holds: np.ndarray, rule: str, schema: Schema, columns: np.ndarray) -> None:
    if not holds.all():
        names = listing((schema.output_names[i] for i in columns[~holds]), 5)
        raise InputError(f"{rule}. Check it for {names}.")
