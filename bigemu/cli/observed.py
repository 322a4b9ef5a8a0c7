"""The flags that give observations, which `match` and `calibrate` share."""

import argparse
import os
import re
from typing import Any

from bigemu.cli import assignments, options

FORM = "NAME=VALUE,..., numbers with commas between them, a .npy file, or a table"


def add_flags(parser: argparse.ArgumentParser) -> None:
    for flag, meaning in {
        "observed": "what was observed; NaN, or no name, for an output that was not",
        "observed-std": "the observations' error, unless their table has it",
        "discrepancy-std": "the simulator's error against reality (default: 0)",
    }.items():
        parser.add_argument(
            f"--{flag}",
            type=_values,
            action=assignments.Gather,
            required=flag == "observed",
            metavar="VALUES",
            help=meaning,
        )


def arguments(args: argparse.Namespace) -> dict[str, Any]:
    from bigemu.data.locations import Location

    if args.observed_std is None and not isinstance(args.observed, str):
        raise options.UsageError("Give --observed-std, or a table of observations that has a std.")
    given = {name: getattr(args, name) for name in ("observed", "observed_std", "discrepancy_std")}
    if given["discrepancy_std"] is None:
        given["discrepancy_std"] = 0
    return {
        name: Location.parse(value, args.storage_options) if isinstance(value, str) else value
        for name, value in given.items()
    }


def looks_like_file(text: str) -> bool:
    return bool(re.search(r"\.[a-z]\w+$", text, re.IGNORECASE))


def _values(text: str) -> Any:
    """Parse observations as numbers or NAME=VALUE pairs. A string result is the path of a table."""
    is_there = os.path.exists(text) or "://" in text
    if "=" in text and not is_there:
        return assignments.by_name(text, _numbers, "NAME=VALUE or NAME=FILE.npy")
    try:
        return _numbers(text)
    except ValueError:
        # Text that looks like a file name is passed on, so that it is reported as a missing file.
        if is_there or looks_like_file(text):
            return text
        raise argparse.ArgumentTypeError(f"expected {FORM}, not {text!r}") from None


def _numbers(text: str) -> Any:
    if not text.lower().endswith(".npy"):
        return tuple(map(float, text.split(","))) if "," in text else float(text)
    import numpy as np

    try:
        return np.load(text)
    except (EOFError, OSError, ValueError) as error:
        raise argparse.ArgumentTypeError(f"cannot read an array from {text}: {error}") from None
