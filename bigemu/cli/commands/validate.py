"""The `bigemu validate` command: measure a model's errors and intervals on other runs."""

import argparse
from typing import Any

from bigemu.cli import options
from bigemu.cli.printing import Outcome


def add_parser(subparsers: Any) -> argparse.ArgumentParser:
    parser = options.add_command(
        subparsers,
        "validate",
        "measure a model's errors and intervals on other runs",
        "Compare a model with runs that it was not fitted on, in one pass over data of\n"
        "any size. Columns are matched to the model's by name. With no DATA, it is\n"
        "judged on its own held-out or left-out rows.",
        "bigemu validate model.zarr\nbigemu validate model.zarr fresh.zarr\n"
        "bigemu validate model.zarr 'runs/*.csv' --report report.html",
        usage="MODEL [DATA...]",
    )
    options.add_model(parser)
    parser.add_argument("data", nargs="*", metavar="DATA", help=options.DATA_HELP)
    parser.add_argument("--report", metavar="FILE.html", help="also write a page with plots")
    options.add_data(
        parser,
        only=("inputs", "outputs", "weights", "unwritten", "na_values", "run_id", "row_dims"),
    )
    options.add_cluster(parser)
    return parser


def run(args: argparse.Namespace) -> Outcome:
    from bigemu.analysis.report import check_report, write_report
    from bigemu.analysis.validation.validate import validate
    from bigemu.data.sources import open_source

    if args.report:
        check_report(args.report, args.storage_options)
    emulator = options.load_model(args)
    like = emulator._fit.schema
    reading = options.data_arguments(args)
    if not args.data and (flags := reading.keys() - {"storage_options"}):
        raise options.UsageError(
            f"--{min(flags).replace('_', '-')} is for DATA, and none is given."
        )
    data = open_source(options.source(args.data), like=like, **reading) if args.data else None
    with options.computing(args):
        validation = validate(emulator, data)
    facts = validation.to_dict() | {"verdict": validation.verdict}
    lines = repr(validation).split("\n")
    if args.report:
        write_report(validation, emulator, args.report, args.storage_options)
        facts["report"] = args.report
        lines += ["", f"Wrote the report {args.report}"]
    return Outcome(facts, lines)
