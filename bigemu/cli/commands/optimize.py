"""The `bigemu optimize` command: find the inputs at which an output is least or greatest."""

import argparse
from typing import Any

from bigemu.cli import assignments, options
from bigemu.cli.printing import Outcome


def add_parser(subparsers: Any) -> argparse.ArgumentParser:
    parser = options.add_command(
        subparsers,
        "optimize",
        "find the inputs at which an output is least or greatest",
        "The best inputs in the box, from many starts, with the interval there.",
        "bigemu optimize model.zarr --output drag\n"
        "bigemu optimize model.zarr --output lift --maximize --bounds mach=0.8",
    )
    options.add_model(parser)
    parser.add_argument("--output", metavar="NAME", help="needed if the model has several")
    parser.add_argument("--maximize", action="store_true", help="find the greatest instead")
    assignments.add_bounds(parser)
    options.add_storage(parser)
    return parser


def run(args: argparse.Namespace) -> Outcome:
    from bigemu.analysis.optimum import optimize

    emulator = options.load_model(args)
    best = optimize(emulator, args.output, maximize=args.maximize, bounds=args.bounds)
    names = ("x", "mean", "std", "interval", "is_outside", "failure_probability")
    facts = {name: getattr(best, name) for name in names}
    return Outcome({"inputs": emulator._fit.schema.input_names, **facts}, repr(best).split("\n"))
