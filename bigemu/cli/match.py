"""bigemu match"""

import argparse
from typing import Any

from bigemu.cli import assignments, options
from bigemu.cli.printing import Outcome
from bigemu.text import count

_FORM = "NAME=VALUE,..., numbers with commas between them, or a .npy file"


def add_parser(subparsers: Any) -> argparse.ArgumentParser:
    parser = options.add_command(
        subparsers,
        "match",
        "find the inputs that could have given some observations",
        "History matching: rule out the inputs at which an output is too far from its\n"
        "observation, given the errors of the observation, the simulator and the model.\n"
        f"VALUES are {_FORM}.",
        "bigemu match model.zarr --observed 77.5 --observed-std 2\n"
        "bigemu match model.zarr --observed lift=0.8,drag=0.03 \\\n"
        "    --observed-std lift=0.02,drag=0.001 --candidates 5000000 -o kept.parquet",
    )
    options.add_model(parser)
    for flag, meaning in {
        "observed": "what was observed; NaN, or no name, for an output that was not",
        "observed-std": "the observations' error",
        "discrepancy-std": "the simulator's error against reality (default: 0)",
    }.items():
        parser.add_argument(
            f"--{flag}",
            type=_values,
            action=assignments.Gather,
            required=flag.startswith("observed"),
            metavar="VALUES",
            help=meaning,
        )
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
    options.add_storage(parser)
    options.add_cluster(parser)
    return parser


def run(args: argparse.Namespace) -> Outcome:
    from bigemu.analysis.matching import history_match
    from bigemu.analysis.survivors import check_target
    from bigemu.data.arguments import open_inputs

    emulator, candidates = options.load_model(args), args.candidates
    schema, storage = emulator._fit.schema, args.storage_options
    if isinstance(candidates, str):
        candidates = open_inputs(candidates, schema, storage_options=storage)
    if args.output:
        check_target(args.output, schema, storage)
    with options.computing(args):
        match = history_match(
            emulator,
            args.observed,
            args.observed_std,
            discrepancy_std=0 if args.discrepancy_std is None else args.discrepancy_std,
            candidates=candidates,
            bounds=args.bounds,
            threshold=args.threshold,
        )
        lines = repr(match).split("\n")
        if args.output:
            match.save(args.output, storage_options=storage)
            lines += ["", f"Wrote {count(match.n_kept, 'point')} to {args.output}"]
    return Outcome(match._facts() | {"path": args.output}, lines)


def _values(text: str) -> Any:
    if "=" in text:
        return assignments.by_name(text, _numbers, "NAME=VALUE or NAME=FILE.npy")
    try:
        return _numbers(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected {_FORM}, not {text!r}") from None


def _numbers(text: str) -> Any:
    if not text.lower().endswith(".npy"):
        return tuple(map(float, text.split(","))) if "," in text else float(text)
    import numpy as np

    try:
        return np.load(text)
    except (EOFError, OSError, ValueError) as error:
        raise argparse.ArgumentTypeError(f"cannot read an array from {text}: {error}") from None


def _candidates(text: str) -> int | float | str:
    try:
        number = float(text)
    except ValueError:
        return text
    return int(number) if number.is_integer() else number
