"""The --plot flag, which the analysis commands share."""

import argparse
from collections.abc import Callable
from typing import Any

from bigemu.errors import InputError, OverwriteError

_MARK = "bigemu-plot"


def add_flag(parser: argparse.ArgumentParser, what: str) -> None:
    parser.add_argument("--plot", metavar="FILE.png", help=f"also draw {what}")


def check(args: argparse.Namespace) -> None:
    """Raise before the work starts if the plot cannot be written. It may only replace a plot.

    An earlier plot of bigemu's is recognised by a mark in its PNG metadata.
    """
    from bigemu.analysis.plots import matplotlib
    from bigemu.data import storage
    from bigemu.data.locations import Location
    from bigemu.data.writers.target import check_outside_models

    if args.plot is None:
        return
    matplotlib("figure")
    target = Location.parse(args.plot, args.storage_options)
    if not target.path.lower().endswith(".png"):
        raise InputError(f"A plot's name must end in .png. Rename {target.display}.")
    check_outside_models(target)
    if storage.exists(target) and not (
        storage.is_file(target) and _MARK.encode() in target.fs.cat_file(target.path, 0, 512)
    ):
        raise OverwriteError(
            f"{target.display} exists and is not bigemu's plot, so it is left alone. "
            "Choose another path, or remove it yourself."
        )


def write(args: argparse.Namespace, draw: Callable[[], Any]) -> list[str]:
    """Save the figure or axes that `draw` returns, if --plot was given. Return lines to print."""
    from bigemu.analysis.plots import matplotlib
    from bigemu.data.locations import Location
    from bigemu.store.files import explained, replacing

    if args.plot is None:
        return []
    pyplot = matplotlib("pyplot")
    pyplot.switch_backend("agg")  # a batch job has no screen
    figure = draw().figure
    target = Location.parse(args.plot, args.storage_options)
    with (
        explained(f"write {target.display}", "Check that there is room."),
        replacing(target) as file,
    ):
        figure.savefig(file, format="png", dpi=130, metadata={"Software": _MARK})
    pyplot.close(figure)
    return [f"Drew {args.plot}"]
