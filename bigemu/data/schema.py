"""The names, shapes and units of the columns. A model keeps the schema it was fitted with."""

import math
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any

import numpy as np

from bigemu.data.spelling import find, split_index, unknown_name

Labels = tuple[str, ...] | tuple[float, ...]  # in ascending order


@dataclass(frozen=True)
class Quantity:
    """One named input or output: a single column, or an array of cells in C order."""

    name: str
    shape: tuple[int, ...] = ()
    units: str | None = None
    calendar: str | None = None  # set for dates, whose units are "<unit> since <date>"
    dims: tuple[str, ...] = ()  # the names of the axes of `shape`, where the source has them
    coords: tuple["Axis", ...] = ()
    text: bool = False  # an input whose labels are read as their positions in `Schema.labels`

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def cell_name(self, cell: int) -> str:
        if not self.shape:
            return self.name
        return f"{self.name}[{','.join(map(str, np.unravel_index(cell, self.shape)))}]"

    def to_json(self) -> dict[str, Any]:
        stored = {
            "shape": list(self.shape),
            "units": self.units,
            "calendar": self.calendar,
            "dims": list(self.dims),
            "coords": [axis.to_json() for axis in self.coords],
            "text": self.text,
        }
        return {"name": self.name} | {key: value for key, value in stored.items() if value}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Quantity":
        return cls(
            stored["name"],
            tuple(stored.get("shape", ())),
            units=stored.get("units"),
            calendar=stored.get("calendar"),
            dims=tuple(stored.get("dims", ())),
            coords=tuple(
                Axis(axis["dim"], tuple(axis["values"]), axis.get("units"), axis.get("calendar"))
                for axis in stored.get("coords", ())
            ),
            text=stored.get("text", False),
        )


@dataclass(frozen=True)
class Axis:
    """The coordinate along one dimension of a field (an output that has many cells)."""

    dim: str
    values: tuple[float | str, ...]
    units: str | None = None
    calendar: str | None = None

    def to_json(self) -> dict[str, Any]:
        values = list(self.values)
        return {"dim": self.dim, "values": values, "units": self.units, "calendar": self.calendar}


class CellNames(Sequence[str]):
    """The column names of some quantities, made on demand: a field may have a million."""

    def __init__(self, quantities: Sequence[Quantity]) -> None:
        self._quantities = tuple(quantities)
        self._starts = [0, *accumulate(q.size for q in quantities)]

    def __len__(self) -> int:
        return self._starts[-1]

    def __getitem__(self, index: Any) -> Any:
        picked = range(len(self))[index]
        if isinstance(picked, range):
            return tuple(self[i] for i in picked)
        owner = bisect_right(self._starts, picked) - 1
        return self._quantities[owner].cell_name(picked - self._starts[owner])

    def __iter__(self) -> Iterator[str]:
        return (q.cell_name(cell) for q in self._quantities for cell in range(q.size))

    def __eq__(self, other: object) -> bool:
        if isinstance(other, CellNames) and self._quantities == other._quantities:
            return True
        return isinstance(other, Sequence) and tuple(self) == tuple(other)

    def __hash__(self) -> int:
        return hash(len(self))

    def __repr__(self) -> str:
        return f"<{len(self)} names: {self[0]} to {self[-1]}>"


@dataclass(frozen=True)
class Schema:
    """The names, shapes, units and categorical labels of the inputs and outputs."""

    input_names: tuple[str, ...]  # one per column of X
    output_names: Sequence[str]  # one per column of Y
    named: bool  # the input names came from the source, so they are matched at predict
    flat: bool  # y was one-dimensional, so predictions are too
    # Y holds the cells of a 2-D array or a field, in which a cell may be NaN in every row.
    field: bool
    inputs: tuple[Quantity, ...] = ()  # by default, one for each name
    outputs: tuple[Quantity, ...] = ()
    labels: tuple[tuple[int, Labels], ...] = ()  # each categorical input's column, and its labels
    # The dimensions along which rows lie, if the user named them. Each quantity's `dims` then name
    # all its other dimensions.
    row_dims: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if not self.inputs:
            object.__setattr__(self, "inputs", tuple(map(Quantity, self.input_names)))
        if not self.outputs:
            object.__setattr__(self, "outputs", tuple(map(Quantity, self.output_names)))

    @classmethod
    def of(
        cls, inputs: Sequence[Quantity], outputs: Sequence[Quantity], *, named: bool, flat: bool
    ) -> "Schema":
        cells = CellNames(outputs)
        return cls(
            tuple(CellNames(inputs)),
            # A tuple is quicker to use, but holds every name in memory.
            cells if len(cells) > 1000 else tuple(cells),
            named=named,
            flat=flat,
            field=any(q.shape for q in outputs),
            inputs=tuple(inputs),
            outputs=tuple(outputs),
        )

    def with_outputs(self, outputs: Sequence[Quantity], flat: bool) -> "Schema":
        schema = Schema.of(self.inputs, outputs, named=self.named, flat=flat)
        return replace(schema, labels=self.labels, row_dims=self.row_dims)

    @property
    def text_columns(self) -> list[int]:
        stops = accumulate(q.size for q in self.inputs)
        return [stop - 1 for q, stop in zip(self.inputs, stops, strict=True) if q.text]

    def labels_of(self, column: int) -> Labels | None:
        return dict(self.labels).get(column)

    def spelt(self, X: np.ndarray) -> np.ndarray:
        """Return X with the codes of text inputs replaced by their labels.

        The result is an array of objects if any input holds text, and otherwise X itself.
        """
        if not (columns := self.text_columns):
            return X
        found = X.astype(object)
        for column in columns:
            known = np.array([*(self.labels_of(column) or ()), ""], object)
            found[..., column] = known[np.nan_to_num(X[..., column], nan=-1).astype(int)]
        return found

    def columns(self, names: str | Iterable[str]) -> tuple[np.ndarray, np.ndarray]:
        """Return masks of the named input and output columns.

        The name of an array selects all its cells.
        """
        p = len(self.input_names)
        mask = np.zeros(p + len(self.output_names), bool)
        quantities = self.inputs + self.outputs
        places: dict[str, np.ndarray] = {"X": mask[:p], "y": mask[p:]}
        for q, stop in zip(quantities, accumulate(q.size for q in quantities), strict=True):
            places[q.name] = mask[stop - q.size : stop].reshape(q.shape)
        own = [q.name for q in quantities]
        for name in [names] if isinstance(names, str) else map(str, names):
            if not _mark(places, own, name):
                raise unknown_name(name, own, "the inputs and outputs")
        return mask[:p], mask[p:]

    def to_json(self) -> dict[str, Any]:
        return {
            "inputs": [q.to_json() for q in self.inputs],
            "outputs": [q.to_json() for q in self.outputs],
            "named": self.named,
            "flat": self.flat,
            "field": self.field,
            **({"labels": [[j, list(own)] for j, own in self.labels]} if self.labels else {}),
            **({"row_dims": list(self.row_dims)} if self.row_dims else {}),
        }

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Schema":
        inputs, outputs = (
            [Quantity.from_json(q) for q in stored[role]] for role in ("inputs", "outputs")
        )
        schema = cls.of(inputs, outputs, named=stored["named"], flat=stored["flat"])
        labels = tuple((column, tuple(own)) for column, own in stored.get("labels", ()))
        row_dims = tuple(stored.get("row_dims", ()))
        return replace(schema, field=stored["field"], labels=labels, row_dims=row_dims)


def _mark(places: dict[str, np.ndarray], own: list[str], name: str) -> bool:
    """Set the cells that `name` or `name[i,j]` stands for, and say whether there are any."""
    for base, index in ((name, ()), split_index(name)):
        found = find(base, own) or (base if base in places else None)
        if found is not None:
            try:
                cells: Any = (*index, ...)
                places[found][cells] = True
            except IndexError:
                return False
            return True
    return False
