"""The `bigemu suggest` command: choose the next runs to simulate."""

import argparse
from typing import Any

from bigemu.cli import assignments, options
from bigemu.cli.printing import Outcome
from bigemu.text import count


def add_parser(subparsers: Any) -> argparse.ArgumentParser:
    parser = options.add_command(
        subparsers,
        "suggest",
        "choose the next runs to simulate",
        "A table of inputs to simulate next: where the model is least sure, and spread\n"
        "apart. The most useful comes first.",
        "bigemu suggest model.zarr -n 50 -o next.csv\n"
        "bigemu suggest model.zarr -n 8 --bounds mach=0.6:0.9\n"
        "bigemu suggest model.zarr -n 20 --candidates kept.parquet",
    )
    options.add_model(parser)
    parser.add_argument("-n", type=int, default=10, help="the number of runs (default: 10)")
    parser.add_argument(
        "-o",
        "--output",
        metavar="OUT",
        help="a new .csv, .parquet or .zarr (default: CSV on stdout)",
    )
    parser.add_argument(
        "--candidates", metavar="DATA", help="choose among these points, as from `bigemu match -o`"
    )
    assignments.add_bounds(parser)
    options.add_data(parser, only=("row_dims",))
    return parser


def run(args: argparse.Namespace) -> Outcome:
    from bigemu.analysis.design import suggest, write_runs
    from bigemu.data.arguments import open_inputs
    from bigemu.data.writers.tables import csv_line

    options.check_row_dims(args, args.candidates is not None, "a file of --candidates")
    emulator = options.load_model(args)
    schema = emulator._fit.schema
    candidates = args.candidates
    if candidates is not None:
        candidates = open_inputs(
            candidates, schema, storage_options=args.storage_options, row_dims=args.row_dims
        )
    runs = suggest(emulator, args.n, args.bounds, candidates=candidates)
    facts = {"inputs": schema.input_names, "points": runs, "path": args.output}
    if args.output is None:
        lines = (
            csv_line(row).decode().rstrip("\n") for row in (schema.input_names, *runs.tolist())
        )
        return Outcome(facts, list(lines))
    write_runs(runs, schema, args.output, args.storage_options)
    return Outcome(facts, [f"Wrote {count(len(runs), 'suggested run')} to {args.output}"])
