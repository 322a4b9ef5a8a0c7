"""List the labels of the categorical inputs, in a pass that comes before any other."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bigemu.data.blocks import Block, Rows
from bigemu.data.dataset import Dataset
from bigemu.data.schema import Schema
from bigemu.data.selection import labels
from bigemu.data.selection.alignment import conform, with_raw_labels
from bigemu.errors import InputError
from bigemu.runtime.passes import Runner, SavedStages
from bigemu.runtime.waves import Pass

# The most labels that one input may have. Each label is a coordinate of the model, with its own
# length scale.
MOST_LABELS = 256

LabelsByCode = list[dict[int, Any]]  # for each column, its labels by their codes


def with_labels(
    data: Dataset,
    columns: Sequence[int],
    open_checkpoint: Callable[[Dataset], SavedStages | None] | None = None,
) -> Dataset:
    """Return `data` with the labels of the input `columns` in its schema. This takes a pass."""
    schema = data.schema
    if not columns:
        return data
    job = Pass("list labels", partial(_list, schema, columns), partial(_joined, schema, columns))
    raw = with_raw_labels(data)
    found = Runner(open_checkpoint(raw) if open_checkpoint else None).reduce(raw, job)
    for column, own in zip(columns, found, strict=True):
        if not own:
            name = schema.input_names[column]
            raise InputError(f"The categorical input {name!r} has no value in any row. Drop it.")
    listed = tuple((j, tuple(sorted(own.values()))) for j, own in zip(columns, found, strict=True))
    return conform(data, replace(schema, labels=listed))


def _list(schema: Schema, columns: Sequence[int], rows: Rows, _: Block) -> LabelsByCode:
    texts = dict(zip(schema.text_columns, rows.carried, strict=True))
    found = []
    written = slice(None) if rows.unwritten is None else ~rows.unwritten
    for column in columns:
        values = texts.get(column, rows.X[:, column])[written]
        values = values if column in texts else values[np.isfinite(values)]
        codes, first = np.unique(labels.encode(values), return_index=True)
        spell = labels.spelt if column in texts else float
        kept = zip(codes.tolist()[: MOST_LABELS + 2], values[first], strict=False)
        found.append({code: spell(value) for code, value in kept if code != labels.MISSING})
    return _joined(schema, columns, found, found)


def _joined(
    schema: Schema, columns: Sequence[int], left: LabelsByCode, right: LabelsByCode
) -> LabelsByCode:
    """Merge two sets of labels, and raise if an input has too many.

    Of two spellings of one label, such as 7 and 7.0, the one that sorts first is kept.
    """
    both = [
        {code: min(own[code] for own in pair if code in own) for code in pair[0] | pair[1]}
        for pair in zip(left, right, strict=True)
    ]
    for column, own in zip(columns, both, strict=True):
        if len(own) > MOST_LABELS:
            raise InputError(
                f"A categorical input may have {MOST_LABELS} labels, and "
                f"{schema.input_names[column]!r} has more. If it is an id, leave it out; if it is "
                "a measurement, take it out of `categorical`."
            )
    return both
