"""The arguments of `Emulator` as flags. Their defaults and their rules stay with the emulator."""

import argparse
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from bigemu.cli import options
from bigemu.errors import InputError

if TYPE_CHECKING:
    import numpy as np

    from bigemu.data import Schema

_WORDS = {"none": None, "true": True, "yes": True, "false": False, "no": False}

# argument: (metavar, help)
FLAGS = {
    "n_centers": ("auto|N|all", "centres of the global network; all is the exact GP"),
    "centers": ("FILE", "centres to use as given: a table or array of the inputs"),
    "kernel": (
        "NAME",
        "auto, gaussian, matern12, matern32, matern52, inverse_multiquadric, multiquadric, "
        "linear_spline, cubic or thin_plate",
    ),
    "length_scale": ("auto|L[,L...]", "one, or one for each input, in the inputs' units"),
    "trend": ("NAME", "auto, none, constant, linear or quadratic"),
    "nugget": ("auto|VALUE", "noise variance over signal variance; 0 is least squares"),
    "signal_variance": ("auto|V[,V...]", "one, or one for each output, in their units squared"),
    "prior": ("kernel|weights", "the penalty on the weights"),
    "variance": ("calibrated|cluster|posterior", "what std and intervals report"),
    "refine": ("auto|true|false", "add patches; auto keeps them if they lower the error"),
    "max_model_size": ("SIZE", "the budget that bounds capacity (default: 256MB)"),
    "n_components": ("auto|none|N|FRACTION", "principal components of the outputs"),
    "log": ("NAMES", "positive inputs or outputs to model on a log scale"),
    "precision": ("auto|float32|float64|exact", "the arithmetic of the sums"),
    "on_missing": ("drop|raise", "for rows with NaN or infinity"),
    "random_state": ("SEED", "seeds the sample and the centres (default: 0)"),
}


def add(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the model (the first value shown is the default)")
    special: dict[str, dict[str, Any]] = {
        "centers": {"type": str},
        "log": {"type": options.names, "action": "extend"},
        "refine": {"nargs": "?", "const": True},
    }
    for name, (metavar, text) in FLAGS.items():
        how = {"type": _value, "default": argparse.SUPPRESS, **special.get(name, {})}
        group.add_argument(f"--{name.replace('_', '-')}", metavar=metavar, help=text, **how)
        if name == "refine":
            group.add_argument(
                "--no-refine",
                action="store_false",
                dest=name,
                default=argparse.SUPPRESS,
                help="as --refine false",
            )


def given(args: argparse.Namespace, schema: "Schema") -> dict[str, Any]:
    found = {name: getattr(args, name) for name in FLAGS if hasattr(args, name)}
    if "centers" in found:
        found["centers"] = _read_centers(found["centers"], schema, args.storage_options)
    return found


def _value(text: str) -> Any:
    """What the same words would mean in Python: None, a truth value, numbers, or text."""
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    with suppress(ValueError):
        return int(text)
    with suppress(ValueError):
        numbers = [float(word) for word in text.split(",")]
        return numbers if numbers[1:] else numbers[0]
    return text


def _read_centers(path: str, schema: "Schema", storage_options: Any) -> "np.ndarray":
    import numpy as np

    from bigemu.arguments import MOST_CENTERS
    from bigemu.data import open_inputs

    # A centre may well lie at the origin, where a Zarr store looks unwritten.
    found = open_inputs(path, schema, "keep", storage_options)
    if not 0 < found.n_rows <= MOST_CENTERS:
        raise InputError(
            f"--centers takes 1 to {MOST_CENTERS:,} rows, and {path} has {found.n_rows:,}. "
            "Give a file with one row a centre, or use --n-centers."
        )
    return np.vstack([part.read(0, part.n_rows).X for part in found.parts])
