"""The ``bigemu`` command line. Each command parses its flags, calls the library and reports.

A command is a module with ``add_parser(subparsers)``, which returns its parser, and ``run(args)``,
which returns an `Outcome`. It imports NumPy, Dask and the lower layers only inside ``run``, so that
``--help`` is quick, and prints nothing itself, so that ``--json`` gives exactly one object.
"""

import argparse
import sys
from collections.abc import Sequence
from importlib import import_module

from bigemu import __version__
from bigemu.cli.options import Parser
from bigemu.cli.running import execute

# In the order of `bigemu --help`.
COMMANDS = (
    "demo",
    "fit",
    "predict",
    "validate",
    "update",
    "info",
    "rollback",
    "convert",
    "export",
    "sobol",
    "match",
    "suggest",
    "explore",
    "calibrate",
    "optimize",
)

_EPILOG = """\
examples:
  bigemu demo                                 see it work, in about two minutes
  bigemu info runs.zarr                       what is in my data?
  bigemu fit runs.zarr -o model.zarr
  bigemu validate model.zarr fresh.zarr
  bigemu predict model.zarr points.csv -o predictions.csv

`bigemu COMMAND --help` describes a command.
exit status: 0 done, 1 the run failed, 2 bad input or usage, 3 update turned down"""


def build_parser() -> argparse.ArgumentParser:
    parser = Parser(
        prog="bigemu",
        description="Fit an emulator with error bars to simulator data of any size, and use it.",
        epilog=_EPILOG,
    )
    parser.add_argument("--version", action="version", version=f"bigemu {__version__}")
    subparsers = parser.add_subparsers(title="commands", dest="command", metavar="COMMAND")
    for name in COMMANDS:
        module = import_module(f"{__name__}.commands.{name}")
        module.add_parser(subparsers).set_defaults(run=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    parser = build_parser()
    words = list(sys.argv[1:] if argv is None else argv)
    if not words:
        parser.print_help(sys.stderr)
        return 2
    return execute(parser, words)
