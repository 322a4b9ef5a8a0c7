"""The `bigemu match` command: rule out inputs by history matching."""

import argparse
from typing import Any

from bigemu.cli import assignments, observed, options, pictures
from bigemu.cli.printing import Outcome
from bigemu.errors import warn
from bigemu.text import count


def add_parser(subparsers: Any) -> argparse.ArgumentParser:
    parser = options.add_command(
        subparsers,
        "match",
        "find the inputs that could have given some observations",
        "History matching: rule out the inputs at which an output is too far from its\n"
        "observation, given the errors of the observation, the simulator and the model.\n"
        f"VALUES are {observed.FORM}.",
        "bigemu match model.zarr --observed 77.5 --observed-std 2\n"
        "bigemu match model.zarr --observed lift=0.8,drag=0.03 \\\n"
        "    --observed-std lift=0.02,drag=0.001 --candidates 5000000 -o kept.parquet",
    )
    options.add_model(parser)
    observed.add_flags(parser)
    parser.add_argument(
        "--candidates",
        type=_candidates,
        metavar="N|DATA",
        help="how many points of the box to try (default: 100000), or data that holds them",
    )
    assignments.add_bounds(parser)
    parser.add_argument(
        "--threshold", type=float, default=3, help="the highest implausibility kept (default: 3)"
    )
    parser.add_argument(
        "-o", "--output", metavar="OUT", help="write the points kept: .csv, .parquet or .zarr"
    )
    pictures.add_flag(parser, "the points kept")
    options.add_data(parser, only=("row_dims",))
    options.add_cluster(parser)
    return parser


def run(args: argparse.Namespace) -> Outcome:
    from bigemu.analysis.inverse.matching import history_match
    from bigemu.analysis.inverse.survivors import check_target
    from bigemu.data.arguments import open_inputs

    given = observed.arguments(args)
    pictures.check(args)
    options.check_row_dims(args, isinstance(args.candidates, str), "a file of --candidates")
    emulator = options.load_model(args)
    candidates = args.candidates
    schema = emulator._fit.schema
    storage = args.storage_options
    if isinstance(candidates, str):
        candidates = open_inputs(
            candidates, schema, storage_options=storage, row_dims=args.row_dims
        )
    if args.output:
        check_target(args.output, schema, storage)
    with options.computing(args):
        match = history_match(
            emulator,
            **given,
            candidates=candidates,
            bounds=args.bounds,
            threshold=args.threshold,
        )
        lines = repr(match).split("\n")
        if args.output:
            match.save(args.output, storage_options=storage)
            lines += ["", f"Wrote {count(match.n_kept, 'point')} to {args.output}"]
        if match.n_kept:
            lines += pictures.write(args, match.plot)
        elif args.plot:
            warn(f"Nothing is left to draw, so {args.plot} was not written.")
    return Outcome(match._facts() | {"path": args.output}, lines)


def _candidates(text: str) -> int | float | str:
    try:
        number = float(text)
    except ValueError:
        return text
    return int(number) if number.is_integer() else number
