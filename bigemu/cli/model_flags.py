"""The arguments of `Emulator` as flags. Their defaults and their rules stay with the emulator."""

import argparse
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from bigemu.cli import assignments, options
from bigemu.errors import InputError
from bigemu.parameters import PARAMETERS

if TYPE_CHECKING:
    import numpy as np

    from bigemu.data.schema import Schema

_WORDS = {"none": None, "true": True, "yes": True, "false": False, "no": False}


def add(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the model (the first value shown is the default)")
    parsing: dict[str, dict[str, Any]] = {
        "value": {"type": _value},
        "file": {"type": str},
        "names": {"type": options.names, "action": "extend"},
        "numbers by name": {"type": _numbers_by_name, "action": assignments.Gather},
        "ranges by name": {"type": _ranges_by_name, "action": assignments.Gather},
        "names by name": {"type": _names_by_name, "action": assignments.Gather},
        "switch": {"type": _value, "nargs": "?", "const": True},
    }
    for parameter in PARAMETERS:
        flag = parameter.flag
        word = parameter.name.replace("_", "-")
        shared: dict[str, Any] = {"dest": parameter.name, "default": argparse.SUPPRESS}
        how = shared | parsing[flag.takes]
        group.add_argument(f"--{word}", metavar=flag.metavar, help=flag.help, **how)
        if flag.takes == "switch":
            text = f"as --{word} false"
            group.add_argument(f"--no-{word}", action="store_false", help=text, **shared)


def given(args: argparse.Namespace, schema: "Schema") -> dict[str, Any]:
    """Return the arguments of `Emulator` that were given as flags."""
    from bigemu.maths.trends import DEGREES

    found = {p.name: getattr(args, p.name) for p in PARAMETERS if hasattr(args, p.name)}
    if "centers" in found:
        found["centers"] = _read_centers(found["centers"], schema, args.storage_options)
    if isinstance(trend := found.get("trend"), str) and trend not in ("auto", "learned", *DEGREES):
        found["trend"] = _cheap_model(trend, args.storage_options)
    return found


def _cheap_model(text: str, storage_options: Any) -> Any:
    """Return the model that is saved at `text`, or else `text` for the emulator to refuse."""
    from bigemu.data import storage
    from bigemu.data.locations import Location
    from bigemu.emulator import load

    is_path = any(mark in text for mark in "./\\") or storage.exists(Location.parse(text))
    return load(text, storage_options=storage_options) if is_path else text


def _numbers_by_name(text: str) -> list[tuple[str, float]]:
    return assignments.by_name(text, float, "NAME=NUMBER")


def _ranges_by_name(text: str) -> list[tuple[str, Any]]:
    def ends(words: str) -> tuple[float | None, ...]:
        low, high = (word.strip().lower() for word in words.split(":"))
        return tuple(None if word in ("", "none") else float(word) for word in (low, high))

    return assignments.by_name(text, ends, "NAME=LOW:HIGH, where either end may be left out")


def _names_by_name(text: str) -> list[tuple[str, str]]:
    return assignments.by_name(text, str.strip, "INPUT=OUTPUT")


def _value(text: str) -> Any:
    """Parse a flag as None, a truth value, a number or a list of numbers, or else as text."""
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    with suppress(ValueError):
        return int(text)
    with suppress(ValueError):
        numbers = [float(word) for word in text.split(",")]
        return numbers if len(numbers) > 1 else numbers[0]
    return text


def _read_centers(path: str, schema: "Schema", storage_options: Any) -> "np.ndarray":
    import numpy as np

    from bigemu.checks import MOST_CENTERS
    from bigemu.data.arguments import open_inputs

    # Keep rows of fill values: a centre may lie at the origin, and zeros look unwritten in Zarr.
    found = open_inputs(path, schema, "keep", storage_options)
    if not 0 < found.n_rows <= MOST_CENTERS:
        raise InputError(
            f"--centers takes 1 to {MOST_CENTERS:,} rows, and {path} has {found.n_rows:,}. "
            "Give a file with one row a centre, or use --n-centers."
        )
    return np.vstack([part.read(0, part.n_rows).X for part in found.parts])
