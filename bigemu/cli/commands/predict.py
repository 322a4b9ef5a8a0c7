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
    from bigemu.maths.uncertainty.distribution import Distribution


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
    parser.add_argument(
        "--quantiles",
        type=_levels,
        action="extend",
        metavar="LEVELS",
        help="also write these quantiles of a new run, such as 0.05,0.5,0.95, as q0.05 and so on",
    )
    parser.add_argument("--with-inputs", action="store_true", help="also write each row's inputs")
    options.add_data(parser, only=("inputs", "unwritten", "na_values", "run_id", "row_dims"))
    options.add_cluster(parser)
    return parser


def run(args: argparse.Namespace) -> Outcome:
    from bigemu.checks import check_level, check_levels
    from bigemu.data.sources import open_source
    from bigemu.runtime.outputs import write_predictions
    from bigemu.runtime.passes import Runner

    level = check_level(args.level)
    levels = list(dict.fromkeys(check_levels(args.quantiles))) if args.quantiles else []
    quantiles = [f"q{own!r}" for own in levels]
    fitted = options.load_model(args)._members
    reading = options.data_arguments(args)
    data = open_source(options.source(args.data), like=fitted.schema, with_outputs=False, **reading)
    with options.computing(args):
        written = write_predictions(
            partial(fitted.model.of_distribution, ask=partial(_columns, level, levels)),
            data,
            fitted.schema,
            args.output,
            names=("mean", "std", "lower", "upper", *quantiles),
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
    ) + (f", and the quantiles {', '.join(quantiles)}" if quantiles else "")
    return Outcome({**told(written), "level": level}, [line])


def _levels(text: str) -> list[float]:
    try:
        return list(map(float, text.split(",")))
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected numbers such as 0.1,0.9, not {text!r}"
        ) from None


def _columns(level: float, levels: list[float], found: "Distribution", _: slice) -> list[Any]:
    moments = found.moments
    return [moments.mean, moments.std, *found.interval(level), *map(found.quantile, levels)]


def told(written: Mapping[str, Any]) -> dict[str, Any]:
    """Issue the notes from writing an output as warnings, and return the remaining facts."""
    for note in written["notes"]:
        warn(note)
    return {key: value for key, value in written.items() if key != "notes"}
