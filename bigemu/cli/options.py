"""The options that several commands share, and the functions that act on them."""

import argparse
import json
import re
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from difflib import get_close_matches
from typing import TYPE_CHECKING, Any, NoReturn

if TYPE_CHECKING:
    from bigemu.emulator import Emulator

DATA_HELP = "Zarr, NetCDF, HDF5, Parquet, text and more: a path, URL, folder or quoted glob"


class UsageError(Exception):
    """The command line itself is wrong."""


class Parser(argparse.ArgumentParser):
    """An argument parser that raises a one-line `UsageError` for a mistake.

    It accepts no abbreviated flags, since a flag added later could make them ambiguous.
    """

    def __init__(self, **options: Any) -> None:
        super().__init__(
            allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **options
        )

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        found, unknown = super().parse_known_args(args, namespace)
        if unknown and getattr(found, "data", None) == []:
            # Older Pythons treat an optional DATA as absent if a flag comes between MODEL and it.
            late = argparse.ArgumentParser(add_help=False)
            late.add_argument("data", nargs="*")
            found, unknown = late.parse_known_args(unknown, found)
        if unknown:
            # Name only the first unknown word, and not its value, which may be a credential.
            word = unknown[0].partition("=")[0]
            # A cutoff below 0.7 would catch worse typos, but suggest more unrelated flags.
            near = get_close_matches(word, re.findall(r"--[\w-]+", self.format_help()), 1, 0.7)
            self.error(f"{word} is not expected" + (f". Did you mean {near[0]}?" if near else ""))
        return found, unknown

    def error(self, message: str) -> NoReturn:
        stop = "" if message[-1] in ".?" else "."
        raise UsageError(f"{message[0].upper()}{message[1:]}{stop} See `{self.prog} --help`.")


def add_command(
    subparsers: Any, name: str, summary: str, description: str, examples: str, usage: str = ""
) -> argparse.ArgumentParser:
    """Add a command's parser, with --json and --quiet. The texts keep their line breaks."""
    indented = "\n".join(f"  {line}" for line in examples.strip("\n").split("\n"))
    parser = subparsers.add_parser(
        name,
        help=summary,
        description=description,
        epilog=f"examples:\n{indented}",
        usage=f"%(prog)s {usage} [options]" if usage else None,
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object on stdout")
    parser.add_argument("-q", "--quiet", action="store_true", help="show no progress")
    return parser


def add_model(parser: argparse.ArgumentParser) -> None:
    """Add MODEL and --version, which `load_model` reads."""
    parser.add_argument("model", metavar="MODEL", help="a model saved by `bigemu fit`")
    parser.add_argument(
        "--version", type=int, metavar="N", help="use this version of it, not the current one"
    )


def add_cluster(parser: argparse.ArgumentParser) -> None:
    """Add the flags that choose a Dask cluster, which `computing` reads."""
    group = parser.add_argument_group("where to compute (by default, on this machine's cores)")
    group.add_argument("--scheduler", metavar="ADDRESS|FILE", help="join a running Dask cluster")
    group.add_argument("--workers", type=int, metavar="N", help="start N local worker processes")
    group.add_argument("--memory-limit", metavar="SIZE", help="for each of them, such as 2GB")


def add_storage(parser: Any) -> None:
    """Add --storage-options, which sets ``args.storage_options`` to a dict or None."""
    parser.add_argument(
        "--storage-options",
        type=_storage_options,
        action=_Merge,
        metavar="KEY=VALUE|JSON",
        help="for URLs, passed to fsspec, such as anon=true; may be repeated",
    )


def add_data(parser: argparse.ArgumentParser, only: tuple[str, ...] = ()) -> None:
    """Add flags for the arguments of `open_data`, or `only` some, and always --storage-options."""
    flags: dict[str, dict[str, Any]] = {
        "inputs": {"help": "variables, coordinates or columns, as a,b,c (default: the array X)"},
        "outputs": {"help": "likewise (default: the array y)"},
        "groups": {"help": "rows with one value of this, such as a run, are held out together"},
        "weights": {"help": "a variable that gives each row a weight"},
        "unwritten": {
            "choices": ("auto", "skip", "keep"),
            "help": "Zarr and HDF5 fill values: skip rows that look unwritten (auto, the default), "
            "also those in doubt (skip), or take them all for data (keep)",
        },
        "na_values": {
            "type": _na_values,
            "action": _AddMarkers,
            "metavar": "[NAME=]VALUES",
            "help": "numbers that mean missing, as --na-values=-9999 or --na-values lift=-1,-2; "
            "may be repeated",
        },
        "run_id": {
            "type": _run_id,
            "metavar": "NAMES|none",
            "help": "the column of run ids, or its name in each file; none pairs rows by position "
            "(default: one with a name such as run or case_id)",
        },
        "row_dims": {
            "help": "the dimensions along which rows lie, as row or time,ncol; every other "
            "dimension is within a row (a model remembers this)"
        },
    }
    group = parser.add_argument_group("reading the data")
    for name in only or flags:
        if name in ("inputs", "outputs", "row_dims"):
            flags[name] |= {"type": names, "action": "extend", "metavar": "NAMES"}
        elif name in ("groups", "weights"):
            flags[name] |= {"metavar": "NAME"}
        group.add_argument(f"--{name.replace('_', '-')}", **flags[name])
    add_storage(group)


def data_arguments(args: argparse.Namespace) -> dict[str, Any]:
    """Return the keyword arguments of `open_data` that were given as flags."""
    keys = ["inputs", "outputs", "groups", "weights", "unwritten", "na_values", "run_id"]
    keys += ["row_dims", "storage_options"]
    return {key: value for key in keys if (value := getattr(args, key, None)) is not None}


def check_row_dims(args: argparse.Namespace, has_data: bool, what: str) -> None:
    """Refuse --row-dims where the optional data that it would describe, `what`, is not given."""
    if args.row_dims and not has_data:
        raise UsageError(f"--row-dims is for {what}, and none is given.")


def source(paths: list[str]) -> str | list[str]:
    return paths[0] if len(paths) == 1 else paths


def names(text: str) -> list[str]:
    """Split at commas, except those in brackets, as in T[3,4], or after a backslash."""
    found = [name.strip().replace("\\,", ",") for name in re.split(r"(?<!\\),(?![^\[]*\])", text)]
    if not all(found):
        raise argparse.ArgumentTypeError(f"expected names with commas between them, not {text!r}")
    return found


def joined(given: list[str]) -> str:
    """Join names with commas, escaping where needed so that `names` splits them again."""
    return ",".join(re.sub(r",(?![^\[]*\])", r"\\,", name) for name in given)


def whole(text: str) -> int:
    """Parse a whole number of 1 or more. Forms such as 2e6 and 2,000,000 are accepted."""
    with suppress(ValueError):
        if (number := float(text.replace(",", ""))) >= 1 and number.is_integer():
            return int(number)
    raise argparse.ArgumentTypeError(f"expected a whole number, 1 or more, not {text!r}")


def showing_progress(args: argparse.Namespace) -> Any:
    from bigemu.runtime import progress

    return nullcontext() if args.quiet else progress.shown()


@contextmanager
def computing(args: argparse.Namespace) -> Iterator[Any]:
    """Show progress, connect to any cluster that the flags ask for, and yield its `Client`.

    It yields None if there is no cluster.
    """
    from bigemu.runtime.cluster import connect

    where = (getattr(args, name, None) for name in ("scheduler", "workers", "memory_limit"))
    with showing_progress(args), connect(*where) as client:
        yield client


def load_model(args: argparse.Namespace) -> "Emulator":
    from bigemu.emulator import load

    return load(args.model, version=args.version, storage_options=args.storage_options)


def _storage_options(text: str) -> dict[str, Any]:
    """Parse KEY=VALUE or a JSON object. Errors never quote the text: it may be a credential."""
    if text.lstrip().startswith("{"):
        try:
            return json.loads(text)
        except ValueError:
            raise argparse.ArgumentTypeError("this is not a valid JSON object") from None
    key, equals, value = text.partition("=")
    if not (key and equals):
        raise argparse.ArgumentTypeError("expected KEY=VALUE or a JSON object")
    return {key: {"true": True, "false": False}.get(value.lower(), value)}


def _run_id(text: str) -> list[str] | bool:
    return False if text == "none" else names(text)


def _na_values(text: str) -> tuple[str, list[float]]:
    name, _, values = text.rpartition("=")
    try:
        return name, [float(value) for value in values.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected numbers with commas between them, perhaps after NAME=, not {text!r}"
        ) from None


class _AddMarkers(argparse.Action):
    """An argparse action that collects repeated --na-values into a list, or a dict by name."""

    def __call__(self, parser: Any, namespace: Any, values: Any, flag: Any = None) -> None:
        name, numbers = values
        earlier = getattr(namespace, self.dest)
        if earlier is not None and isinstance(earlier, dict) != bool(name):
            raise argparse.ArgumentError(self, "give a NAME= every time, or never")
        if name:
            earlier = earlier or {}
            setattr(namespace, self.dest, earlier | {name: earlier.get(name, []) + numbers})
        else:
            setattr(namespace, self.dest, (earlier or []) + numbers)


class _Merge(argparse.Action):
    """An argparse action that merges the dicts from repeats of a flag."""

    def __call__(self, parser: Any, namespace: Any, values: Any, flag: Any = None) -> None:
        setattr(namespace, self.dest, {**(getattr(namespace, self.dest) or {}), **values})
