"""The `bigemu sobol` command: estimate how much each input matters, by Sobol' indices."""

import argparse
from typing import Any

from bigemu.cli import assignments, options, pictures, priors
from bigemu.cli.printing import Outcome

_FACTS = ("first_order", "total_order", "first_order_interval", "total_order_interval")


def add_parser(subparsers: Any) -> argparse.ArgumentParser:
    parser = options.add_command(
        subparsers,
        "sobol",
        "find which inputs matter",
        "Sobol indices: the share of each output's variance that an input explains alone\n"
        "(first order) and with all its interactions (total), with 95% intervals.",
        "bigemu sobol model.zarr\nbigemu sobol model.zarr --bounds mach=0.6:0.9,altitude=10000",
    )
    options.add_model(parser)
    assignments.add_bounds(parser)
    priors.add_flag(parser)
    pictures.add_flag(parser, "the indices, as their mean over the outputs")
    options.add_storage(parser)
    options.add_cluster(parser)
    return parser


def run(args: argparse.Namespace) -> Outcome:
    from bigemu.analysis.sensitivity import sobol

    pictures.check(args)
    emulator = options.load_model(args)
    with options.computing(args):
        indices = sobol(emulator, args.bounds, priors=priors.given(args))
    outputs = emulator._fit.schema.output_names
    facts = {name: getattr(indices, name) for name in _FACTS}
    lines = [*repr(indices).split("\n"), *pictures.write(args, indices.plot)]
    return Outcome({"outputs": outputs, **facts}, lines)
