"""The `bigemu export` command: write a model as C and Fortran, or as ONNX."""

import argparse
from typing import Any

from bigemu.cli import options
from bigemu.cli.printing import Outcome
from bigemu.text import size

_BUILD = "-O3 -march=native -fno-math-errno bigemu.c"


def add_parser(subparsers: Any) -> argparse.ArgumentParser:
    parser = options.add_command(
        subparsers,
        "export",
        "write a model as C and Fortran, or as ONNX",
        "Write a model for another program to run, with no need of Python: a folder with\n"
        "C99 source, a Fortran module and the model's numbers; or one ONNX file.",
        "bigemu export model.zarr -o emulator\nbigemu export model.zarr -o model.onnx --no-std",
        usage="MODEL -o OUT",
    )
    options.add_model(parser)
    parser.add_argument(
        "-o", "--output", required=True, metavar="OUT", help="a folder, or a name ending in .onnx"
    )
    parser.add_argument("--format", choices=("onnx", "c"), help="default: by the ending of OUT")
    parser.add_argument(
        "--no-std", dest="std", action="store_false", help="leave out the std, and most of the size"
    )
    options.add_storage(parser)
    return parser


def run(args: argparse.Namespace) -> Outcome:
    from bigemu.exports.exporting import write_export

    facts = write_export(options.load_model(args), args.output, args.format, args.std)
    gives = "the mean and the std" if facts["std"] else "the mean"
    lines = [f"Wrote {args.output} ({size(facts['size_bytes'])}), which gives {gives}"]
    if facts["format"] == "c":
        lines += ["To build a program with it, in that folder:", f"  cc {_BUILD} main.c -lm"]
        lines += [f"  gfortran {_BUILD} bigemu.f90 main.f90"]
    return Outcome(facts, lines)
