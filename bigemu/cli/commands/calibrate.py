"""The `bigemu calibrate` command: sample the inputs that explain some observations."""

import argparse
from typing import Any

from bigemu.cli import assignments, observed, options, pictures, priors
from bigemu.cli.printing import Outcome
from bigemu.text import count


def add_parser(subparsers: Any) -> argparse.ArgumentParser:
    parser = options.add_command(
        subparsers,
        "calibrate",
        "sample the inputs that explain some observations",
        "The posterior of the inputs, given the errors of the observations, the simulator\n"
        f"and the model. VALUES are\n{observed.FORM}.",
        "bigemu calibrate model.zarr --observed measured.csv -o samples.csv --plot corner.png\n"
        "bigemu calibrate model.zarr --observed lift=0.8 --observed-std 0.02 \\\n"
        "    --priors mach=norm:0.7:0.05\n"
        "bigemu calibrate model.zarr --observed tunnel.csv --conditions mach,angle",
    )
    options.add_model(parser)
    observed.add_flags(parser)
    assignments.add_bounds(parser)
    priors.add_flag(parser)
    parser.add_argument(
        "--conditions",
        metavar="NAMES|TABLE",
        help="the inputs that each measurement was made at: columns of the observed table, or "
        "a table of their own",
    )
    parser.add_argument(
        "--n-samples", type=options.whole, default=4000, metavar="N", help="default: 4000"
    )
    parser.add_argument("--random-state", type=int, default=0, metavar="SEED", help="default: 0")
    parser.add_argument(
        "-o", "--output", metavar="OUT", help="write the samples to a new .csv, .parquet or .zarr"
    )
    pictures.add_flag(parser, "the samples, along each input and each pair")
    options.add_storage(parser)
    return parser


def run(args: argparse.Namespace) -> Outcome:
    from bigemu.analysis.design import check_new, write_runs
    from bigemu.analysis.inverse.posterior import calibrate
    from bigemu.data.locations import Location

    given = observed.arguments(args)
    emulator = options.load_model(args)
    distributions = priors.given(args)
    conditions = args.conditions.split(",") if args.conditions else None
    are_inputs = set(conditions or ()) <= set(emulator._fit.schema.input_names)
    if not are_inputs and observed.looks_like_file(args.conditions):
        conditions = Location.parse(args.conditions, args.storage_options)
    pictures.check(args)
    if args.output:
        check_new(args.output, args.storage_options)
    with options.showing_progress(args):
        posterior = calibrate(
            emulator,
            **given,
            bounds=args.bounds,
            priors=distributions,
            conditions=conditions,
            n_samples=args.n_samples,
            random_state=args.random_state,
        )
    lines = [*repr(posterior).split("\n"), *[""] * bool(args.output or args.plot)]
    if args.output:
        write_runs(posterior.samples, emulator._fit.schema, args.output, args.storage_options)
        lines.append(f"Wrote {count(args.n_samples, 'sample')} to {args.output}")
    facts = {
        "n_samples": args.n_samples,
        "converged": posterior.converged,
        "summary": posterior.summary().to_dict("index"),
        "path": args.output,
    }
    return Outcome(facts, lines + pictures.write(args, posterior.plot))
