"""Treat each run's column of results as one field, on an axis that all the runs must share."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from bigemu.data.readers.catalog import Catalog, Variable
from bigemu.data.schema import Axis, Schema
from bigemu.data.selection.ids import blocks, first_block
from bigemu.data.selection.names import leaf, overlap
from bigemu.data.selection.roles import FieldAxis, Roles
from bigemu.data.spelling import find, fold
from bigemu.errors import InputError
from bigemu.text import listed

_AXIS = re.compile(
    r"([txyzrs]|.*time.*|.*step|iter(ation)?s?|freq(uency)?|wavelength|wavenumber|lambda|height"
    r"|depth|altitude|level|radius|position|distance|angle|alpha|year|day)(\W.*)?"
)
Chosen = tuple[Catalog, Roles]


def axis_of(columns: Sequence[Variable]) -> Variable | None:
    """Return the first column that is named like a coordinate and is strictly monotonic."""
    for v in columns:
        is_column = len(v.shape) == 1 and v.size > 1 and v.kind == "number"
        if is_column and _is_named_as_axis(v) and is_monotonic(v):
            return v
    return None


def is_monotonic(v: Variable) -> bool:
    steps = np.diff(first_block(v).astype(float))
    return bool((steps > 0).all() or (steps < 0).all())


def _is_named_as_axis(v: Variable) -> bool:
    return bool(_AXIS.fullmatch(fold(leaf(v.name))))


def as_fields(runs: list[Chosen], like: Schema | None) -> tuple[list[Chosen], list[str]]:
    """Drop runs that stopped early and add a check of their axis, if each run is one row.

    A run is one row if all its inputs are scalars. Returns the runs, and notes on those dropped.
    """
    if not all(roles.outputs and not any(v.axes for v in roles.inputs) for _, roles in runs):
        return runs, []
    sizes = [sum(v.size for v in roles.outputs) for _, roles in runs]
    usual, n_usual = max(Counter(sizes).items(), key=lambda item: item[::-1])
    usual = len(like.output_names) if like else usual
    # One or two runs of a length, among as many others, do not show that those are unfinished.
    is_chance = n_usual <= min(2, len(runs) / 2)
    if not like and (max(sizes) > usual or is_chance):
        long, brief = (runs[sizes.index(size)][0].title for size in (max(sizes), min(sizes)))
        raise InputError(
            f"Runs whose rows make a field must be of one length, but {long} has {max(sizes):,} "
            f"values and {brief} has {min(sizes):,}. Name their own coordinate, such as the time, "
            "as an input too."
        )
    short = [run[0].title for run, size in zip(runs, sizes, strict=True) if size < usual]
    notes = []
    if 0 < len(short) < len(runs):
        runs = [run for run, size in zip(runs, sizes, strict=True) if size >= usual]
        notes.append(
            f"{len(short):,} run(s) with fewer than the usual {usual:,} values are left out, as "
            f"unfinished: {listed(short, 3)}. If they are complete, name their own coordinate, "
            "such as the time, as an input too."
        )
    return _on_one_axis(runs, like), notes


def _on_one_axis(runs: list[Chosen], like: Schema | None) -> list[Chosen]:
    """Give each run a check that its axis column equals the model's, or the first run's."""
    catalog, roles = runs[0]
    first = roles.outputs[0]
    used = [v for _, v in roles.roles]
    beside = [v for v in catalog.variables.values() if v.shape == first.shape[:1]]
    column = axis_of([v for v in beside if not overlap([v], used)])
    if first.dims is not None or column is None:  # a named dimension brings its own coordinate
        return runs
    values = np.concatenate([*blocks(column)]).ravel().astype(float)
    other = catalog.title
    axis = Axis(column.name, tuple(values.tolist()), column.units, column.calendar)
    for known in like.outputs[0].coords[:1] if like else ():
        if find(known.dim, [column.name]):
            axis = known
            values = np.array(known.values, float)
            other = "the model"

    def checked(catalog: Catalog, roles: Roles) -> Roles:
        own = catalog.variables.get(find(column.name, catalog.variables) or "")
        if own is None or own.size != len(values):
            return roles
        return replace(
            roles, axis=FieldAxis(own, axis, _Same(own.name, catalog.title, other, values))
        )

    return [(catalog, checked(catalog, roles)) for catalog, roles in runs]


@dataclass(frozen=True, eq=False)
class _Same:
    """A check that a run's axis has the expected values.

    It is made when the run is read, so that opening the data need not read every run.
    """

    name: str
    title: str = field(repr=False)
    other: str = field(repr=False)
    values: np.ndarray = field(repr=False)

    def __call__(self, found: np.ndarray) -> np.ndarray:
        # The tolerance allows for values printed to few digits. A much larger one would pass a
        # shifted axis.
        slack = 1e-2 * np.abs(np.diff(self.values)).min()
        differs = ~np.isclose(found.ravel(), self.values, 2e-7, slack) & np.isfinite(found.ravel())
        if differs.any():
            i = int(differs.argmax())
            raise InputError(
                f"Runs whose rows make a field must share their {self.name!r}, but row {i + 1:,} "
                f"has {found.flat[i]:g} in {self.title} and {self.values[i]:g} in {self.other}. "
                f"Put them on one grid, or name {self.name!r} as an input too."
            )
        return found
