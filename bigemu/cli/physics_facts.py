"""What the commands print about a model's bounds, state, laws and rollouts."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bigemu.data.schema import Schema
from bigemu.store.codec import member_records, read_physics
from bigemu.store.records import Record
from bigemu.store.stability import rollout_table
from bigemu.text import figure, listed, table

# The most terms of a law that are printed. --json has them all.
_MOST_TERMS = 6
# A term under this share of a law's largest is rounding, and is not listed.
_LEAST_TERM = 1e-9


def laws_of(record: Record, schema: Schema) -> list[dict[str, Any]]:
    """Return each law as its terms, from the largest, and the constant that they add up to."""
    found = []
    for own in member_records(record):
        if (laws := read_physics(own).laws) is None:
            continue
        names = [*(schema.output_names[j] for j in laws.columns.tolist()), *schema.input_names]
        squares = own.arrays["tally/outputs/squares"][laws.columns]
        spreads = np.sqrt(np.r_[squares, own.arrays["tally/inputs/squares"]])
        coefficients = np.hstack([laws.of_outputs, laws.of_inputs])
        for row, constant in zip(coefficients, laws.constants, strict=True):
            sizes = np.abs(row) * spreads
            order = np.argsort(-sizes.round(9), kind="stable")
            order = order[sizes[order] > _LEAST_TERM * sizes.max()]
            unit = row[order[order < len(laws.columns)][0]]
            terms = [[names[j], float(row[j] / unit)] for j in order.tolist()]
            found.append({"terms": terms, "equals": float(0 - constant / unit)})
    return found


def declared(facts: Mapping[str, Any]) -> dict[str, str | None]:
    """Return the lines on `state` and `output_bounds`, by their titles."""
    arguments = facts["arguments"]
    state = [f"{name} by {output}" for name, output in (arguments.get("state") or {}).items()]
    step = f", with dt = {arguments['dt']:g}" if arguments.get("dt") else ""
    bounds = [
        name + "".join(f" {word} {end:g}" for word, end in ends if end is not None)
        for name, pair in (arguments.get("output_bounds") or {}).items()
        for ends in [zip(("from", "up to"), pair, strict=True)]
    ]
    return {
        "state": f"advances {listed(state, most=4)}{step}" if state else None,
        "bounds": listed(bounds, most=4) or None,
    }


def laws(facts: Mapping[str, Any]) -> list[str]:
    if not facts["laws"]:
        return []
    title = "Linear laws that the rows obey, and every prediction keeps:"
    return [title, *(f"  {_equation(law)}" for law in facts["laws"])]


def rollouts(facts: Mapping[str, Any]) -> list[str]:
    if "rollouts" not in facts:
        return []
    return ["The normalised error of rollouts:", *table(*rollout_table(facts["rollouts"]))]


def _equation(law: Mapping[str, Any]) -> str:
    words = []
    for name, coefficient in law["terms"][:_MOST_TERMS]:
        size = figure(abs(coefficient), 5)
        words += ["-" if coefficient < 0 else "+", name if size == "1" else f"{size} {name}"]
    if (more := len(law["terms"]) - _MOST_TERMS) > 0:
        words += ["+", f"{more:,} more"]
    return f"{' '.join(words).removeprefix('+ ')} = {figure(law['equals'], 5)}"
