"""The box of input ranges that an analysis covers, and quasi-random (Sobol') samples of it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np
from scipy.stats import qmc

from bigemu.analysis.columns import input_columns
from bigemu.data.blocks import Part, Rows
from bigemu.data.dataset import Dataset
from bigemu.data.schema import Schema
from bigemu.data.selection.categories import Spelling
from bigemu.errors import InputError, warn
from bigemu.maths.columns.input_maps import Categorical, InputTransform, Periodic
from bigemu.store.members import Members

# Warn if more than this share of the box has no training data. A higher share warns less often, but
# lets more extrapolation pass unremarked.
_MOST_EMPTY_SHARE = 0.1
# About how many spans (row ranges) are read to sample a large data set. More sample
# it more evenly, but each must be read.
_SAMPLED_SPANS = 64
# The number of points that measure the empty share of the box. More are steadier, but slower.
PROBES = 2048
# A periodic input gets its whole period as its range if the training data leave at most this share
# of it uncovered. A larger share does so for coarser designs too, but also fills gaps that were
# left on purpose.
_MOST_UNCOVERED_ARC = 1 / 8


@dataclass(frozen=True)
class InputBox:
    """A range for each input. An input whose two ends are equal is fixed.

    The inputs are taken as independent, and uniform: in the logarithm for those in `log`.
    """

    low: np.ndarray
    high: np.ndarray
    transform: InputTransform
    stated: np.ndarray | bool = False  # for each input, whether the user's `bounds` named it

    @staticmethod
    def of(members: Members, bounds: Any) -> "InputBox":
        """Return the box of the training ranges, overridden by any that `bounds` gives."""
        schema = members.schema
        seen = members.inputs
        transform = members.model.transform
        ends = np.column_stack([seen.low, seen.high])
        for column, scale in transform.maps.items():
            if isinstance(scale, Periodic):
                ends[column] = _periodic_range(seen.low[column], seen.high[column], scale.period)
        return InputBox._overridden(ends, bounds, schema, transform)

    @staticmethod
    def stated_by(bounds: Any, schema: Schema, transform: InputTransform) -> "InputBox":
        """Return the box of `bounds`, which must name every input."""
        return InputBox._overridden(np.ones((transform.n_inputs, 2)), bounds, schema, transform)

    @staticmethod
    def _overridden(
        ends: np.ndarray, bounds: Any, schema: Schema, transform: InputTransform
    ) -> "InputBox":
        given = np.zeros(len(ends), bool)
        for columns, name, value in _entries(bounds, schema):
            if given[columns].any():
                raise InputError(f"bounds name {name!r} more than once. Keep one.")
            given[columns] = True
            ends[columns] = _ends(name, position_of_label(schema, columns, value))
            for column in np.flatnonzero(transform.refused(ends.T).any(axis=0)).tolist():
                if isinstance(scale := transform.maps[column], Categorical):
                    transform(ends.T)  # raises an error that names the unknown label
                raise InputError(
                    f"{name!r} is modelled on a {scale.name} scale, so its bounds must be "
                    f"{scale.domain}, not {value!r}."
                )
        if (ends[:, 0] == ends[:, 1]).all():
            raise InputError("Every input is fixed. Give at least one a range in `bounds`.")
        return InputBox(ends[:, 0], ends[:, 1], transform, stated=given)

    @property
    def free(self) -> np.ndarray:
        """A mask of the inputs that are not fixed."""
        return self.low < self.high

    @staticmethod
    def unit(p: int) -> "InputBox":
        return InputBox(np.zeros(p), np.ones(p), InputTransform(p))

    def at(self, unit: np.ndarray) -> np.ndarray:
        """Map points of the unit cube to inputs in the box."""
        return self.transform.between(self.low, self.high, unit)

    def rates(self, x: np.ndarray) -> np.ndarray:
        """Return the derivative of `at` along each input, at the point that it maps to x."""
        rates = self.high - self.low
        for j in self.transform.maps:
            if self.transform.scale_of(j) == "log":
                rates[j] = x[j] * np.log(self.high[j] / self.low[j])
        return rates

    def sample(self, n: int, seed: int = 0) -> np.ndarray:
        """Return the first n points of a scrambled Sobol' sequence in the box."""
        sequence = qmc.Sobol(len(self.low), rng=np.random.default_rng(seed))
        return self.at(sequence.random_base2(max(n - 1, 0).bit_length())[:n])


def warn_if_empty(members: Members, probes: np.ndarray, consequence: str) -> None:
    share = members.model.is_outside(probes)[0].mean()
    if share > _MOST_EMPTY_SHARE:
        warn(
            f"About {share:.0%} of the box of inputs holds no training data, so {consequence}. "
            "The box may be wider than the runs, or the inputs may depend on one another. "
            "Narrow `bounds`, or add runs there."
        )


def _periodic_range(low: float, high: float, period: float) -> tuple[float, float]:
    """Widen the training range of a periodic input to a whole period, if it nearly fills one.

    Runs at 0°, 30°, ... 330° cover 345° too. The period starts at 0 or at −period/2 if the data
    follow one of those conventions, and otherwise at `low`.
    """
    if not (1 - _MOST_UNCOVERED_ARC) * period <= high - low < period:
        return low, high
    start = next((s for s in (0, -period / 2) if s <= low and high <= s + period), low)
    return start, start + period


def _entries(bounds: Any, schema: Schema) -> Iterator[tuple[Any, str, Any]]:
    """Yield the columns, the name and the value of each entry in `bounds`."""
    p = len(schema.input_names)
    if isinstance(bounds, Mapping):
        for name, value in bounds.items():
            yield input_columns(schema, name), name, value
    elif bounds is not None:
        pairs = np.asarray(bounds, object)
        shapes = [(1, 2), (2,)] if p == 1 else [(p, 2)]
        if hasattr(bounds, "iloc") or pairs.shape not in shapes:
            raise InputError(
                f"bounds must be a dict such as {{{schema.input_names[0]!r}: (low, high)}}, or one "
                f"(low, high) pair for each of the {p} inputs; not a {type(bounds).__name__} of "
                f"shape {pairs.shape}."
            )
        for column, pair in enumerate(pairs.reshape(p, 2)):
            yield column, schema.input_names[column], tuple(pair)


def position_of_label(schema: Schema, columns: Any, value: Any) -> Any:
    """Return the index of the label at which `value` fixes a text input.

    For any other input, return `value` unchanged.
    """
    column = int(np.ravel(columns)[0])
    if column not in schema.text_columns:
        return value
    name = schema.input_names[column]
    given = np.array(value, object).ravel()
    if len(set(given)) != 1:
        raise InputError(
            f"{name!r} holds labels, so `bounds` can only fix it at one, not {value!r}."
        )
    return Spelling(name, cast(Any, schema.labels_of(column))).positions(given[:1])[0]


def _ends(name: str, value: Any) -> np.ndarray:
    try:
        if np.asarray(value).dtype.kind not in "fiu":
            raise TypeError
        ends = np.broadcast_to(np.asarray(value, float), 2)
    except (TypeError, ValueError):
        ends = np.full(2, np.nan)
    if not (np.isfinite(ends).all() and ends[0] <= ends[1]):
        raise InputError(
            f"The bounds of {name!r} must be two finite numbers, the lower first, or one number "
            f"that fixes it; not {value!r}."
        )
    return ends


@dataclass(frozen=True)
class _Points(Part):
    """Points of a box, generated by the task that reads them. Each block has its own scrambling."""

    box: InputBox
    n_rows: int
    size: int
    location: str | None = None

    def cuts(self, target_rows: int) -> Iterator[tuple[int, int]]:
        starts = range(0, self.n_rows, self.size)
        return ((start, min(start + self.size, self.n_rows)) for start in starts)

    def read(self, start: int, stop: int) -> Rows:
        first, offset = divmod(start, self.size)
        seeds = range(first, max(stop - 1, start) // self.size + 1)
        X = np.concatenate([self.box.sample(self.size, seed) for seed in seeds])
        return Rows(X[offset : offset + stop - start], np.empty((stop - start, 0)))


@dataclass(frozen=True, repr=False)
class _BoxData(Dataset):
    """A data set of generated points whose blocks have a fixed number of rows."""

    size: int = field(kw_only=True)

    @property
    def block_rows(self) -> int:
        return self.size


def sample_as_data(box: InputBox, n: int, block_rows: int) -> Dataset:
    """Return n points of the box as a data set, each block an independent Sobol' sample."""
    schema = Schema(tuple(map(str, range(len(box.low)))), (), named=False, flat=False, field=False)
    return _BoxData(schema, (_Points(box, n, block_rows),), size=block_rows)


def spread_sample(data: Dataset, most: int) -> np.ndarray:
    """Return the inputs of all the rows, or of about `most` rows drawn from all over the data."""
    rng = np.random.default_rng(0)
    share = most / max(data.n_rows, 1)
    spans = list(data.spans())
    if len(spans) > _SAMPLED_SPANS and share < 1:
        spans = spans[:: len(spans) // _SAMPLED_SPANS]
        share = most / sum(stop - start for _, start, stop in spans)
    pieces = [np.empty((0, len(data.schema.input_names)))]
    for part, start, stop in spans:
        X = data.parts[part].read(start, stop).X
        pieces.append(X[rng.random(len(X)) < share])
    return np.concatenate(pieces)
