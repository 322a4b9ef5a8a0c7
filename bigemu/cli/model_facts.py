"""The facts that the commands print about a model.

They are read from the stored record, so they need no kernel or trend function of the user's.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from bigemu.cli import physics_facts
from bigemu.cli.printing import pairs
from bigemu.data.schema import Schema
from bigemu.maths.columns.input_maps import Log
from bigemu.maths.columns.output_maps import OutputTransform
from bigemu.maths.joined import merged
from bigemu.maths.trends import DEGREES
from bigemu.parameters import code_needed
from bigemu.store.codec import (
    member_records,
    read_gains,
    read_output_transform,
    read_physics,
    read_transform,
)
from bigemu.store.fitted import ADVICE, notes_on_figures
from bigemu.store.pooling import make_pools
from bigemu.store.records import Record
from bigemu.summary import value
from bigemu.text import count, figure, listed, percent, size, table

_MATTERS = (
    "An input matters by its share of the variance, interactions included: see `bigemu sobol`."
)
# The most rows printed in a table. More leave fewer to --json, but fill more of the screen.
_MOST_ROWS = 64
_FLOOR = "a floor at zero"


def of(record: Record) -> dict[str, Any]:
    """Return the facts about a stored model. This reads every array, and so finds any damage."""
    values = record.attrs["values"]
    arguments = record.attrs["arguments"]
    arrays = record.arrays
    schema = Schema.from_json(record.attrs["schema"])
    code = code_needed(arguments)
    degrees = {degree: name for name, degree in DEGREES.items()}
    trend = code.get("trend") or degrees[values["global/trend/degree"]]
    return {
        **record.attrs["summary"],
        "exact": all(own.attrs["values"]["fit/exact"] for own in member_records(record)),
        "kernel": values["global/kernel"] or code["kernel"],
        "trend": "learned" if "global/trend/kind" in values else trend,
        "needs_code": list(code),
        "variance": values["model/variance"],
        "precision": values["fit/precision"],
        "n_components": len(arrays["coding/components"]) if "coding/components" in arrays else None,
        "size_bytes": sum(array.nbytes for array in arrays.values()),
        "inputs": _inputs(record, schema),
        "outputs": _outputs(member_records(record), schema),
        "gains": [asdict(gain) for gain in read_gains(record, "gains")],
        "trial": [asdict(gain) for gain in read_gains(record, "trial")],
        "has_column_network": values.get("global/trend/kind") == "column",
        "laws": physics_facts.laws_of(record, schema),
        "limit": values["fit/limit"],
        "n_zones": len(arrays.get("global/trend/parameters/router_anchors", ())),
        "arguments": arguments,
        "written_by": record.attrs["written_by"],
    }


def method(facts: Mapping[str, Any], is_brief: bool = False) -> list[str]:
    centres = count(facts["n_centers"], "centre")
    network = f"exact, with {centres}" if facts["exact"] else f"a network of {centres}"
    if facts["n_patches"]:
        patches = count(facts["n_patches"], "patch", "patches")
        network += f", and {patches} with {facts['n_patch_centers']:,} more"
    dropped = f" ({facts['n_dropped']:,} more dropped)" if facts["n_dropped"] else ""
    own = " and ".join(facts["needs_code"])
    zones = f" in {facts['n_zones']:,} zones" if facts["n_zones"] else ""
    zones += " from a column network" * facts["has_column_network"]
    return pairs(
        {
            "rows": f"{facts['n_rows']:,}{dropped}",
            "inputs": listed([entry["name"] for entry in facts["inputs"]], most=10),
            "method": network,
            "fits": f"{n}, for outputs with different gaps"
            if (n := facts.get("n_members"))
            else None,
            "kernel": f"{facts['kernel']}, with {facts['trend'] or 'no'} trend{zones}",
            "baseline": f"a cheaper simulator's emulator, of {count(rows, 'row')}"
            if (rows := facts.get("n_cheap_rows"))
            else None,
            "distribution": f"of a learned shape for {listed(names, 8)}"
            if (names := facts.get("shaped_outputs"))
            else None,
            "transforms": _transforms(facts),
            **physics_facts.declared(facts),
            "laws": f"{len(facts['laws'])}, which `bigemu info` shows"
            if is_brief and facts["laws"]
            else None,
            "components": facts["n_components"],
            "variance": facts["variance"],
            "size": size(facts["size_bytes"]),
            "needs": f"your own {own}: open it in Python, with bigemu.load" if own else None,
        }
    )


def _transforms(facts: Mapping[str, Any]) -> str | None:
    """Return which inputs and outputs have each map, and which outputs have a floor."""
    names = defaultdict(list)
    for entry in (*facts["inputs"], *facts["outputs"]):
        has_several_maps = len(set(entry["transforms"]) - {_FLOOR}) > 1
        for scale in entry["transforms"]:
            is_partial = has_several_maps and scale != _FLOOR
            names[scale].append(f"part of {entry['name']}" if is_partial else entry["name"])
    return "; ".join(f"{scale} for {listed(own, most=4)}" for scale, own in names.items()) or None


def gains(facts: Mapping[str, Any]) -> list[str]:
    """Return lines on what each part of a model gained, and why it has a learned trend or none.

    There are none for an exact GP.
    """
    if not facts["gains"]:
        return []
    rows = [[gain["part"], gain["error"], gain["median_error"]] for gain in facts["gains"]]
    lines = ["Held-out errors at the last full fit, as each part is added:"]
    lines += table(["part", "normalised error", "median"], rows)
    if facts["trial"]:
        own, rival = (figure(gain["error"]) for gain in facts["trial"])
        verdict = "kept" if facts["trend"] == "learned" else "given up"
        lines += [f"A learned trend was {verdict}: loss {own}, against {rival} for local kriging."]
    return lines


def held_out(facts: Mapping[str, Any]) -> list[str]:
    rows = count(facts["n_held_out"], "row")
    rows += " or more" if "n_members" in facts else ""
    # A small streamed fit leaves out its training rows in turn, as an exact GP does.
    is_in_turn = facts["exact"] or 2 * facts["n_held_out"] > facts["n_rows"]
    title = f"Leaving out each of {rows} in turn:" if is_in_turn else f"On {rows} held out:"
    header = ["output", "RMSE", "normalised error", "95% intervals cover"]
    cells = [
        [o["label"], figure(o["rmse"]), figure(o["normalised_error"]), percent(o["coverage_95"])]
        for o in facts["outputs"]
    ]
    # A fit measures only the coverage of the calibrated intervals, so omit it for other variances.
    shown = len(header) if facts["variance"] == "calibrated" else len(header) - 1
    lines = [title, *table(header[:shown], [row[:shown] for row in cells])]
    notes = *notes_on_figures(facts), ADVICE.get(facts["limit"])
    return [*lines, *filter(None, notes)]


def ranges(facts: Mapping[str, Any]) -> list[str]:
    rows = []
    for i in facts["inputs"]:
        ends = [figure(i["low"], 6), figure(i["high"], 6)]
        scale = ", ".join(i["transforms"])
        if i["period"]:
            scale = f"period {i['period']:g}"
        if i["labels"]:
            ends = ["", ""]
            scale = f"labels {listed(i['labels'], 8, value)}"
        share = "" if i.get("total_order") is None else f"{i['total_order']:.0%}"
        rows.append([i["name"], *ends, scale, i["units"] or "", share])
    lines = shortened(["input", "from", "to", "scale", "units", "matters"], rows, (0, 3, 4))
    return lines + [_MATTERS] * any(row[-1] for row in rows)


def shortened(header: list[str], rows: list[list[str]], left: Sequence[int]) -> list[str]:
    """Return the lines of a table without its empty columns, cut short if it is long."""
    used = [i for i in range(len(header)) if any(row[i] for row in rows)]
    lines = table(
        [header[i] for i in used],
        [[row[i] for i in used] for row in rows[:_MOST_ROWS]],
        [used.index(i) for i in left if i in used],
    )
    if len(rows) > _MOST_ROWS:
        lines.append(f"and {len(rows) - _MOST_ROWS:,} more, which --json lists")
    return lines


def _inputs(record: Record, schema: Schema) -> list[dict[str, Any]]:
    units = [q.units for q in schema.inputs for _ in range(q.size)]
    maps = read_transform(record).maps
    stepping = read_physics(record).stepping
    floored = [] if stepping is None else stepping.inputs[stepping.is_floored].tolist()
    low, high = (
        pick([own.arrays[f"tally/inputs/{end}"] for own in member_records(record)], axis=0).tolist()
        for end, pick in (("low", np.min), ("high", np.max))
    )
    return [
        {
            "name": name,
            "units": units[j],
            "low": low[j],
            "high": high[j],
            "log": isinstance(maps.get(j), Log),
            "transforms": ([maps[j].name] if j in maps and maps[j].is_ordered else [])
            + [_FLOOR] * (j in floored),
            "period": getattr(maps.get(j), "period", None),
            "labels": schema.labels_of(j),
        }
        for j, name in enumerate(schema.input_names)
    ]


def _scales_of(transform: OutputTransform) -> list[str]:
    """Return the names of these outputs' maps, each once, and of their floor if any has one."""
    names = {transform.scale_of(j) for j in range(transform.n_outputs)} if transform.maps else set()
    has_floor = transform.floors is not None and np.isfinite(transform.floors).any()
    return [*sorted(filter(None, names)), *[_FLOOR] * bool(has_floor)]


def _outputs(records: list[Record], schema: Schema) -> list[dict[str, Any]]:
    lives = [own.arrays["coding/live"] for own in records]
    rmse, coverage = (
        merged([own.arrays[f"scores/{key}"] for own in records], lives, 0)
        for key in ("rmse", "coverage")
    )
    variances = [
        own.arrays["tally/outputs/squares"] / own.attrs["values"]["tally/outputs/count"]
        for own in records
    ]
    std = np.sqrt(merged(variances, lives, 0))
    transform = OutputTransform.joined(list(map(read_output_transform, records)), lives)
    calibrated = records[0].attrs["values"]["model/variance"] == "calibrated"
    return [
        {
            "name": pool.name,
            "label": pool.label,
            "units": pool.units,
            "transforms": _scales_of(transform.take(pool.columns)),
            "n_columns": len(pool.columns),
            "rmse": pool.rms(rmse),
            "normalised_error": float(np.sqrt(pool.relative(np.square(rmse)))),
            "coverage_95": float(pool.mean(coverage)) if calibrated else None,
        }
        for pool in make_pools(schema.outputs, np.any(lives, axis=0), std)
    ]
