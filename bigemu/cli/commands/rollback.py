"""The `bigemu rollback` command: make an earlier version of a model the current one."""

import argparse
from typing import Any

from bigemu.cli import options
from bigemu.cli.printing import Outcome, command


def add_parser(subparsers: Any) -> argparse.ArgumentParser:
    parser = options.add_command(
        subparsers,
        "rollback",
        "return a model to an earlier version",
        "Make an earlier version the current one. No version is deleted, so this can be\n"
        "undone with --version. `bigemu info MODEL` lists them.",
        "bigemu rollback model.zarr\nbigemu rollback model.zarr --version 3",
    )
    parser.add_argument("model", metavar="MODEL", help="a model saved by `bigemu fit`")
    parser.add_argument(
        "--version", type=int, metavar="N", help="by default, the one that the current one replaced"
    )
    options.add_storage(parser)
    return parser


def run(args: argparse.Namespace) -> Outcome:
    from bigemu.store.versions import ModelStore
    from bigemu.updates import rollbacks

    store = ModelStore(args.model, args.storage_options)
    store.history()  # report a wrong path before the lock writes anything there
    with store.lock():
        history = {entry["version"]: entry for entry in store.history()}
        previous = next(number for number, entry in history.items() if entry["current"])
        version = store.rollback(args.version)
        undone = rollbacks.batches_since(store, history, previous, version)
        unwanted = rollbacks.to_exclude(store, undone, previous, version)
    lines = [f"{args.model} is now at version {version}; it was at version {previous}."]
    if flags := [word for batch in unwanted for word in ("--exclude", batch)]:
        lines += [
            "The next update will take the rows added since then for new. To leave them out:",
            f"  {command('update', args.model, *flags)}",
        ]
    facts = {"model": store.location.display, "version": version, "previous_version": previous}
    return Outcome({**facts, "undone": undone, "summary": history[version]["summary"]}, lines)
