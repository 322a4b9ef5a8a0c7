"""Options of the form NAME=VALUE,NAME=VALUE, which the analyses share."""

import argparse
from collections.abc import Callable
from typing import Any

from bigemu.cli import options


def add_bounds(parser: argparse.ArgumentParser, of_all: bool = False) -> None:
    parser.add_argument(
        "--bounds",
        type=_bounds,
        action=Gather,
        metavar="NAME=LOW:HIGH,...",
        required=of_all,
        help="the range of every input, or NAME=VALUE to fix one"
        if of_all
        else "the range of some inputs, or NAME=VALUE to fix one (default: the training ranges)",
    )


def by_name(text: str, parse: Callable[[str], Any], form: str) -> list[tuple[str, Any]]:
    """Parse NAME=VALUE,... into pairs. `form` describes the syntax in the error message."""
    found = []
    for item in options.names(text):
        name, _, value = item.rpartition("=")
        try:
            if not name:
                raise ValueError
            found.append((name.strip(), parse(value)))
        except ValueError:
            raise argparse.ArgumentTypeError(f"expected {form}, not {item!r}") from None
    return found


def _bounds(text: str) -> list[tuple[str, Any]]:
    return by_name(text, _range_or_label, "NAME=LOW:HIGH or NAME=VALUE")


def _range_or_label(text: str) -> Any:
    try:
        return tuple(map(float, text.split(":")))
    except ValueError:
        if ":" in text or not text:
            raise
        return text


class Gather(argparse.Action):
    """An argparse action that merges NAME=VALUE pairs into one dict, over repeats of the flag.

    A value without a name is stored as it is, and the flag cannot then be repeated.
    """

    def __call__(self, parser: Any, namespace: Any, values: Any, flag: Any = None) -> None:
        before = getattr(namespace, self.dest, None)
        if before is not None and not (isinstance(before, dict) and isinstance(values, list)):
            raise argparse.ArgumentError(self, "it can be repeated only with NAME=VALUE")
        if isinstance(values, list):
            pairs = values
            values = dict(before or {})
            for name, value in pairs:
                if name in values:
                    raise argparse.ArgumentError(self, f"{name!r} is given twice")
                values[name] = value
        setattr(namespace, self.dest, values)
