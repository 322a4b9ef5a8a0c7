"""The `bigemu info` command: describe a model, or list what a data source holds."""

import argparse
from collections.abc import Mapping
from typing import Any

from bigemu.cli import options
from bigemu.cli.printing import Outcome, command
from bigemu.errors import InputError
from bigemu.text import count, figure, listed, percent, table

_COLUMNS = ("n_rows", "n_centers", "n_patches", "normalised_error")
# The entries of a version's summary that are not listed beneath its row in the history table.
_NOT_BENEATH = {*_COLUMNS, "coverage_95", "n_dropped", "n_patch_centers", "n_held_out", "notes"}
_NOT_BENEATH |= {"rollouts"}
# The most items shown of a list. More tell more, but in longer lines.
_LISTED = 6


def add_parser(subparsers: Any) -> argparse.ArgumentParser:
    parser = options.add_command(
        subparsers,
        "info",
        "describe a model, or list what a data source holds",
        "For a model: its inputs and how much they matter, its method, figures and versions.\n"
        "For data: its variables, and a command that would fit them.",
        "bigemu info model.zarr\nbigemu info 'runs/*.nc'",
        usage="MODEL|DATA...",
    )
    parser.add_argument("paths", nargs="+", metavar="MODEL|DATA", help="a model, or any data")
    parser.add_argument("--version", type=int, metavar="N", help="describe this version of a model")
    options.add_data(parser, only=("run_id", "row_dims"))
    return parser


def run(args: argparse.Namespace) -> Outcome:
    from bigemu.store.versions import is_model

    if len(args.paths) == 1 and is_model(args.paths[0], args.storage_options):
        options.check_row_dims(args, False, "data")
        return _model(args)
    outcome = _data(args)
    if args.version is not None:
        raise InputError(f"--version is for a model, and {args.paths[0]} is data. Leave it out.")
    return outcome


def _model(args: argparse.Namespace) -> Outcome:
    from bigemu.cli import model_facts, physics_facts
    from bigemu.store.versions import ModelStore

    store = ModelStore(args.paths[0], args.storage_options)
    version, facts = store.load(lambda n, record: (n, model_facts.of(record)), args.version)
    history = store.history()
    shares = None if facts["needs_code"] else _shares(args, version)
    for j, entry in enumerate(facts["inputs"]):
        entry["total_order"] = None if shares is None else float(shares[j])
    lines = [f"{args.paths[0]}: a model, version {version}, written by {facts['written_by']}"]
    sections = (
        model_facts.method,
        model_facts.ranges,
        physics_facts.laws,
        model_facts.held_out,
        physics_facts.rollouts,
        model_facts.gains,
    )
    for section in filter(None, (describe(facts) for describe in sections)):
        lines += ["", *section]
    facts = {"kind": "model", "model": store.location.display, "version": version, **facts}
    return Outcome({**facts, "history": history}, [*lines, "", *_history(history)])


def _shares(args: argparse.Namespace, version: int) -> Any:
    from bigemu.analysis.sensitivity import rough_shares
    from bigemu.emulator import load

    emulator = load(args.paths[0], version=version, storage_options=args.storage_options)
    return rough_shares(emulator._members)


def _history(history: list[dict[str, Any]]) -> list[str]:
    """Return a table row for each version, with the rest of its summary in lines beneath it."""
    rows = [
        [
            f"{entry['version']} (current)" if entry["current"] else str(entry["version"]),
            entry["created"].replace("T", " ").removesuffix("+00:00"),
            *map(entry["summary"].get, _COLUMNS),
            percent(entry["summary"].get("coverage_95")),
        ]
        for entry in history
    ]
    header = ["version", "saved (UTC)", "rows", "centres", "patches", "error", "coverage"]
    lines = table(header, rows, (0, 1))
    found = [lines[0]]
    for entry, line in zip(history, lines[1:], strict=True):
        rest = {k: v for k, v in entry["summary"].items() if k not in _NOT_BENEATH}
        found += [line, *(f"  {item}" for item in _items(rest))]
    return found


def _items(mapping: Mapping[str, Any]) -> list[str]:
    stated = {key: value for key, value in mapping.items() if value not in (None, "", [], {})}
    return [f"{key.replace('_', ' ')}: {_words(value)}" for key, value in stated.items()]


def _words(value: Any) -> str:
    if isinstance(value, Mapping):
        return f"({', '.join(_items(value))})"
    if isinstance(value, list):
        return listed(value, _LISTED, _words)
    return figure(value) if isinstance(value, float) else str(value)


def _data(args: argparse.Namespace) -> Outcome:
    from bigemu.cli.model_facts import shortened
    from bigemu.data.descriptions import describe

    found = describe(options.source(args.paths), args.storage_options, args.run_id, args.row_dims)
    rows = [
        [
            v["name"],
            " × ".join(f"{n:,}" for n in v["shape"]) or "scalar",
            ", ".join(v["dims"] or ()),
            v["dtype"],
            (v["units"] or "") + (f" ({v['calendar']})" if v["calendar"] else ""),
        ]
        for v in found["variables"]
    ]
    others = found["n_sources"] - 1
    is_whole = found["source"].count(" + ") == others
    title = found["source"] + ("" if is_whole else f", and {count(others, 'more source')}")
    if found["n_rows"] is not None:
        title += f": {count(found['n_rows'], 'row')}" + (
            f" in {others + 1:,} files" if others else ""
        )
    header = ["variable", "shape", "dimensions", "type", "units"]
    lines = [title, "", *shortened(header, rows, range(5))]
    if found["notes"]:
        lines += ["", *found["notes"]]
    suggested = _fit_command(args, found)
    if suggested:
        lines += ["", "To fit it (the inputs and outputs are a guess: check them):"]
        lines.append(f"  {suggested}")
        if args.storage_options:
            lines.append("  and the same --storage-options")
    return Outcome({"kind": "data", **found, "fit_command": suggested}, lines)


def _fit_command(args: argparse.Namespace, found: Mapping[str, Any]) -> str | None:
    from bigemu.data.locations import redact

    inputs = found["inputs"]
    outputs = found["outputs"]
    if not (inputs and outputs):
        return None
    # Redact each path before it is quoted, so that the quotes still pair up.
    words = [f"./{p}" if p.startswith("-") else redact(p) for p in args.paths]
    if (inputs, outputs) != (["X"], ["y"]):
        for flag, names in (("--inputs", inputs), ("--outputs", outputs)):
            text = options.joined(names)
            words += [f"{flag}={text}"] if text.startswith("-") else [flag, text]
    if args.run_id is not None:
        words += ["--run-id", options.joined(args.run_id) if args.run_id else "none"]
    if found["row_dims"]:
        words += ["--row-dims", options.joined(found["row_dims"])]
    for name, period in found["periodic"].items():
        words += ["--periodic", f"{options.joined([name])}={period:g}"]
    return command("fit", *words, "-o", "model.zarr")
