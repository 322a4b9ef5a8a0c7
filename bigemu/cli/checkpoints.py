"""The flags that choose the folder in which a fit keeps its checkpoint."""

import argparse
from dataclasses import replace
from typing import TYPE_CHECKING

from bigemu.errors import InputError

if TYPE_CHECKING:
    from bigemu.data.locations import Location
    from bigemu.runtime.checkpoint import CheckpointFolder


def add_flags(parser: argparse.ArgumentParser, whose: str, suffix: str) -> None:
    parser.set_defaults(checkpoint_suffix=suffix)
    either = parser.add_mutually_exclusive_group()
    either.add_argument(
        "--checkpoint",
        metavar="DIR",
        help=f"where to keep {whose} progress (default: MODEL{suffix})",
    )
    either.add_argument("--no-checkpoint", action="store_true", help="keep none")


def folder(args: argparse.Namespace, model: "Location") -> "CheckpointFolder":
    """Check the flags and return the checkpoint folder. Nothing is written until it is opened."""
    from bigemu.data.locations import Location
    from bigemu.runtime.checkpoint import CheckpointFolder

    if args.no_checkpoint:
        return CheckpointFolder(None)
    if args.checkpoint is not None:
        chosen = Location.parse(args.checkpoint, args.storage_options)
        ours = f"{chosen}/"
        models = f"{model}/"
        if ours.startswith(models) or models.startswith(ours):
            raise InputError(
                f"The checkpoint {chosen} and the model {model} must be apart, with "
                "neither inside the other. Choose another --checkpoint."
            )
        return CheckpointFolder(chosen)
    path, mark, query = (model.url, "", "") if model.is_local else model.url.partition("?")
    beside = replace(model, url=f"{path}{args.checkpoint_suffix}{mark}{query}")
    return CheckpointFolder(beside, optional=True)
