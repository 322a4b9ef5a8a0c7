"""The `bigemu predict` command: write the mean, the std and an interval at new inputs."""

import argparse
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

from bigemu.cli import options
from bigemu.cli.printing import Outcome
from bigemu.errors import warn
from bigemu.text import count

if TYPE_CHECKING:
    from bigemu.maths.joined import AnyModel


def add_parser(subparsers: Any) -> argparse.ArgumentParser:
    parser = options.add_command(
        subparsers,
        "predict",
        "predict with error bars at new inputs",
        "Write mean, std, lower and upper for every row of DATA, in its order. Inputs are\n"
        "matched to the model's by name, and a grid written to Zarr stays that grid.\n"
        "A row with a missing input gets NaN, and a table carries the run id along.\n"
        "OUT appears only when it is complete.",
        "bigemu predict model.zarr points.csv -o predictions.csv\n"
        "bigemu predict model.zarr grid.nc -o field.zarr --level 0.9",
        usage="MODEL DATA... -o OUT",
    )
    options.add_model(parser)
    parser.add_argument("data", nargs="+", metavar="DATA", help=options.DATA_HELP)
    parser.add_argument(
        "-o", "--output", required=True, metavar="OUT", help="ending in .zarr, .parquet or .csv"
    )
    parser.add_argument(
        "--level", type=float, default=0.95, help="of the interval lower to upper (default: 0.95)"
    )
    parser.add_argument("--with-inputs", action="store_true", help="also write each row's inputs")
    options.add_data(parser, only=("inputs", "unwritten", "na_values", "run_id", "row_dims"))
    options.add_cluster(parser)
    return parser


def run(args: argparse.Namespace) -> Outcome:
    from bigemu.checks import check_level
    from bigemu.data.sources import open_source
    from bigemu.runtime.outputs import write_predictions
    from bigemu.runtime.passes import Runner

    level = check_level(args.level)
    fitted = options.load_model(args)._members
    reading = options.data_arguments(args)
    data = open_source(options.source(args.data), like=fitted.schema, with_outputs=False, **reading)
    with options.computing(args):
        written = write_predictions(
            partial(_columns, fitted.model, level),
            data,
            fitted.schema,
            args.output,
            runner=Runner(),
            storage_options=args.storage_options,
            attrs={"level": level},
            with_inputs=args.with_inputs,
        )
    if written["n_missing"]:
        warn(f"{count(written['n_missing'], 'row')} with NaN or infinite inputs got NaN.")
    line = (
        f"Wrote {args.output}: mean, std and the {100 * level:g}% interval (lower, upper) "
        f"for {count(written['n_rows'], 'row')}"
    )
    return Outcome({**told(written), "level": level}, [line])


def _columns(model: "AnyModel", level: float, X: Any) -> tuple[Any, ...]:
    predictive = model.predictive(X)
    return predictive.mean, predictive.std, *predictive.interval(level)


def told(written: Mapping[str, Any]) -> dict[str, Any]:
    """Issue the notes from writing an output as warnings, and return the remaining facts."""
    for note in written["notes"]:
        warn(note)
    return {key: value for key, value in written.items() if key != "notes"}
