"""The `bigemu convert` command: copy any data to a well-chunked Zarr store."""

import argparse
from typing import Any

from bigemu.cli import options
from bigemu.cli.commands.predict import told
from bigemu.cli.printing import Outcome
from bigemu.text import count


def add_parser(subparsers: Any) -> argparse.ArgumentParser:
    parser = options.add_command(
        subparsers,
        "convert",
        "copy any data to a well-chunked Zarr store",
        "Copy data to a Zarr store that is quick to read in many passes. Names, units,\n"
        "weights and groups are kept. With no --inputs and --outputs, every numeric\n"
        "column is copied, and you name them when you fit.",
        "bigemu convert 'jobs/*.csv' -o runs.zarr\n"
        "bigemu convert air.nc -o air.zarr --inputs time,lat,lon --outputs temperature",
        usage="SOURCE... -o STORE",
    )
    parser.add_argument("data", nargs="+", metavar="SOURCE", help=options.DATA_HELP)
    parser.add_argument(
        "-o", "--output", required=True, metavar="STORE", help="ending in .zarr (or .parquet, .csv)"
    )
    options.add_data(parser)
    options.add_cluster(parser)
    return parser


def run(args: argparse.Namespace) -> Outcome:
    from bigemu.data.sources import open_data, open_everything
    from bigemu.runtime.outputs import convert
    from bigemu.runtime.passes import Runner

    opener = open_data if args.inputs or args.outputs else open_everything
    data = opener(options.source(args.data), **options.data_arguments(args))
    with options.computing(args):
        written = convert(data, args.output, runner=Runner(), storage_options=args.storage_options)
    inputs, outputs = ([q.name for q in side] for side in (data.schema.inputs, data.schema.outputs))
    columns = count(len(data.schema.input_names) + len(data.schema.output_names), "column")
    line = f"Wrote {args.output}: {count(written['n_rows'], 'row')} of {columns}"
    return Outcome({**told(written), "inputs": inputs, "outputs": outputs}, [line])
