"""Where a command keeps the progress of a fit."""

import argparse
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from bigemu.errors import BigemuWarning, InputError, OverwriteError

if TYPE_CHECKING:
    from bigemu.data import Dataset
    from bigemu.data.locations import Location
    from bigemu.engine.checkpoint import Checkpoint


def add_flags(parser: argparse.ArgumentParser, whose: str, suffix: str) -> None:
    parser.set_defaults(checkpoint_suffix=suffix)
    either = parser.add_mutually_exclusive_group()
    either.add_argument(
        "--checkpoint",
        metavar="DIR",
        help=f"where to keep {whose} progress (default: MODEL{suffix})",
    )
    either.add_argument("--no-checkpoint", action="store_true", help="keep none")


def opener(
    args: argparse.Namespace, model: "Location", given: Mapping[str, Any]
) -> Callable[["Dataset"], "Checkpoint | None"]:
    """The flags are checked now. Nothing is written until the result is called."""
    from bigemu.data.locations import Location
    from bigemu.engine.checkpoint import Checkpoint

    if args.no_checkpoint:
        return lambda data: None
    if args.checkpoint is not None:
        chosen = Location.parse(args.checkpoint, args.storage_options)
        ours, models = f"{chosen}/", f"{model}/"
        if ours.startswith(models) or models.startswith(ours):
            raise InputError(
                f"The checkpoint {chosen} and the model {model} must be apart, with "
                "neither inside the other. Choose another --checkpoint."
            )
        return lambda data: Checkpoint(chosen, data, given)
    path, mark, query = model.url.partition("\0" if model.is_local else "?")
    beside = replace(model, url=f"{path}{args.checkpoint_suffix}{mark}{query}")

    def by_default(data: "Dataset") -> Checkpoint | None:
        try:
            return Checkpoint(beside, data, given)
        except (InputError, OverwriteError) as error:  # nobody asked for one, so it stops nothing
            warnings.warn(f"This fit keeps no checkpoint. {error}", BigemuWarning, stacklevel=1)
            return None

    return by_default
