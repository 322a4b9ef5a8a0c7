"""The `bigemu fit` command: fit an emulator to simulator runs, and save it."""

import argparse
import time
from typing import TYPE_CHECKING, Any

from bigemu.cli import checkpoints, model_flags, options
from bigemu.cli.printing import Outcome
from bigemu.text import duration

if TYPE_CHECKING:
    from bigemu.emulator import Emulator
    from bigemu.store.records import Record
    from bigemu.store.versions import ModelStore


def add_parser(subparsers: Any) -> argparse.ArgumentParser:
    parser = options.add_command(
        subparsers,
        "fit",
        "fit an emulator to simulator runs",
        "Fit an emulator to data of any size, save it, and print its error on held-out\n"
        "rows. Every setting has a default that is chosen from the data. If the command\n"
        "is stopped, run it again: it resumes from its checkpoint.",
        "bigemu fit runs.zarr -o model.zarr\n"
        "bigemu fit 'jobs/*.csv' -o model.zarr --inputs mach,altitude --outputs thrust\n"
        "bigemu fit air.nc -o model.zarr --inputs time,lat,lon --outputs temperature\n"
        "bigemu fit columns.nc -o model.zarr --outputs heating --row-dims time,ncol\n"
        "bigemu fit runs.zarr -o model.zarr --workers 8 --memory-limit 2GB\n"
        "bigemu fit runs.zarr --dry-run",
        usage="DATA... -o MODEL",
    )
    parser.add_argument("data", nargs="+", metavar="DATA", help=options.DATA_HELP)
    parser.add_argument(
        "-o", "--output", metavar="MODEL", help="where to save; a model there gains a version"
    )
    parser.add_argument(
        "--keep", type=options.whole, default=5, metavar="N", help="versions to keep (default: 5)"
    )
    parser.add_argument(
        "--dry-run", action="store_true", help="only estimate the passes, memory and time"
    )
    checkpoints.add_flags(parser, "the fit's", ".checkpoint")
    options.add_data(parser)
    model_flags.add(parser)
    options.add_cluster(parser)
    return parser


def run(args: argparse.Namespace) -> Outcome:
    if args.output is None and not args.dry_run:
        raise options.UsageError("Say where to save the model, as in -o model.zarr.")
    from bigemu.store.versions import ModelStore

    started = time.monotonic()
    store = None if args.output is None else ModelStore(args.output, args.storage_options)
    if store is not None:
        store.check_writable()

    from bigemu.cli import model_facts
    from bigemu.data.arguments import as_dataset
    from bigemu.data.sources import between_appends, open_data
    from bigemu.emulator import Emulator

    source = options.source(args.data)
    reading = options.data_arguments(args)
    data = between_appends(lambda: as_dataset(open_data(source, **reading)))
    emulator = Emulator(**model_flags.given(args, data.schema))
    if isinstance(emulator.trend, Emulator):
        data = emulator._with_labels(data)
    emulator._settings_for(data)  # report a bad argument before any cluster is started
    if args.dry_run or store is None:
        from bigemu.cli.dry_run import dry_run

        with options.computing(args):
            data = emulator._with_labels(data)
            return dry_run(data, emulator._settings_for(data))
    checkpoint = checkpoints.folder(args, store.location)
    with options.computing(args), checkpoint:  # the checkpoint stays until the model is saved
        facts = save(emulator.fit(data, checkpoint=checkpoint), store, args.keep)
    facts["seconds"] = time.monotonic() - started
    saved = f"Saved {args.output} (version {facts['version']}) in {duration(facts['seconds'])}"
    return Outcome(
        facts,
        [saved, "", *model_facts.method(facts, is_brief=True), "", *model_facts.held_out(facts)],
    )


def publish(emulator: "Emulator", store: "ModelStore", keep: int = 5) -> tuple[int, "Record"]:
    """Save a model as `Emulator.save` does, and return its version number and its record.

    This also shows progress. If the store is locked, it waits long enough for the lock of a killed
    job to expire.
    """
    from bigemu.runtime import progress

    # The lock may be left from this same job, if it was killed on another machine while saving.
    with progress.step("save"), store.lock(patient=True):
        record = emulator._record()
        return store.publish(record, keep=keep), record


def save(emulator: "Emulator", store: "ModelStore", keep: int = 5) -> dict[str, Any]:
    """Publish a model, and return its facts."""
    from bigemu.cli import model_facts

    version, record = publish(emulator, store, keep)
    return {"model": store.location.display, "version": version, **model_facts.of(record)}
