"""The `bigemu update` command: teach a saved model the runs that are new in its sources."""

import argparse
import time
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from bigemu.cli import checkpoints, options
from bigemu.cli.commands.fit import publish
from bigemu.cli.printing import Outcome, pairs
from bigemu.cli.running import TURNED_DOWN
from bigemu.parameters import DEFAULTS
from bigemu.text import count, figure, percent

if TYPE_CHECKING:
    from bigemu.emulator import Emulator

_HEADLINES = {
    "unchanged": "Nothing is new. {model} stays at version {version}.",
    "recorded": "No rows are new. {model} now knows its sources as they stand (version {version}).",
    "updated": "Updated {model} to version {version}.",
    "refitted": "Refitted {model}, as version {version}.",
    "rejected": "Turned down. {model} stays at version {version}.",
}


def add_parser(subparsers: Any) -> argparse.ArgumentParser:
    parser = options.add_command(
        subparsers,
        "update",
        "teach a model the runs that are new in its sources",
        "Read what is new in a model's sources, check it, and publish a new version if it\n"
        "is no worse. Safe to run from a timer: with nothing new it changes nothing.\n"
        "The exit status is 3 if the update is turned down.",
        "bigemu update model.zarr\n"
        "bigemu update model.zarr 'more/*.zarr'\n"
        "bigemu update model.zarr --exclude runs.zarr:5000-6000",
    )
    parser.add_argument("model", metavar="MODEL", help="a model saved by `bigemu fit`")
    parser.add_argument(
        "data", nargs="*", metavar="DATA", help="a further source, or the new place of an old one"
    )
    parser.add_argument(
        "--refit",
        choices=("auto", "always", "never"),
        default="auto",
        help="fit afresh: when rows were rewritten or removed, when new ones lie outside the "
        "centres' region and when more capacity would pay (auto, the default), always, or never",
    )
    parser.add_argument(
        "--exclude",
        action="append",
        metavar="PATH[:START-STOP]",
        help="leave these rows out, until they are rewritten; may be repeated",
    )
    parser.add_argument("--force", action="store_true", help="publish whatever the gate says")
    parser.add_argument(
        "--keep", type=options.whole, default=5, metavar="N", help="versions to keep (default: 5)"
    )
    parser.add_argument(
        "--device",
        default=DEFAULTS["device"],
        metavar="cpu|cuda|cuda:N",
        help="where a refit trains its learned trend (default: cpu); cuda needs the gpu extra",
    )
    checkpoints.add_flags(parser, "a refit's", ".refit.checkpoint")
    options.add_data(parser, only=("row_dims",))
    options.add_cluster(parser)
    return parser


def run(args: argparse.Namespace) -> Outcome:
    from bigemu.checks import check_device
    from bigemu.emulator import load
    from bigemu.store.versions import ModelStore
    from bigemu.updates.report import UpdateRejectedError

    options.check_row_dims(args, bool(args.data), "DATA")
    device = check_device(args.device)  # report a bad one before any cluster is started
    started = time.monotonic()
    store = ModelStore(args.model, args.storage_options)
    store.history()  # report a wrong path before the lock writes anything there
    with store.lock():  # lock before reading the model, so that no other job's rows are lost
        version = previous = next(v["version"] for v in store.history() if v["current"])
        emulator = load(args.model, storage_options=args.storage_options).set_params(device=device)
        data = _given(args, emulator)
        checkpoint = checkpoints.folder(args, store.location)
        try:
            with options.computing(args), checkpoint:
                report = emulator.update(
                    data,
                    refit=args.refit,
                    exclude=args.exclude,
                    force=args.force,
                    checkpoint=checkpoint,
                ).update_report_
                if report["status"] != "unchanged":
                    version, _ = publish(emulator, store, args.keep)
        except UpdateRejectedError as error:
            report = {**error.report, "error": str(error)}
    facts = {
        "model": store.location.display,
        "version": version,
        "previous_version": previous,
        **report,
        "summary": emulator._members.summary(),
        "seconds": time.monotonic() - started,
    }
    headline = _HEADLINES[report["status"]].format(model=args.model, version=version)
    return Outcome(facts, [headline, *_details(report)], TURNED_DOWN if "error" in report else 0)


def _given(args: argparse.Namespace, emulator: "Emulator") -> Any:
    """Return the paths in DATA, or the data itself if --row-dims says how to open it."""
    from bigemu.updates.sources import open_given

    source = options.source(args.data) if args.data else None
    if not args.row_dims:
        return source
    fitted = emulator._fit
    return open_given(source, fitted.ledger, fitted.schema, args.storage_options, args.row_dims)


def _details(report: Mapping[str, Any]) -> list[str]:
    from bigemu.updates.batches import listed

    new = report["n_new_rows"]
    excluded = report["n_excluded_rows"]
    drift = report["drift"]
    items = {
        "new": f"{count(new, 'row')}, in {listed(report['new'])}" if new else "",
        "moved to": listed(report["moved"]),
        "excluded": count(excluded, "row") if excluded else "",
    }
    if drift:
        items["drift"] = (
            f"error {figure(drift['error'])} on the new rows, {figure(drift['expected_error'])} "
            f"expected; {percent(drift['coverage_95'])} within the 95% intervals; "
            f"{percent(drift['share_outside'])} outside the region"
        )
    items["reason to refit"] = " ".join(report["refit_reasons"])
    for name, side in (report["gate"] or {}).items():
        if name == "rollouts":
            shares = [percent(side[which]["share_diverged"]) for which in ("current", "candidate")]
            errors = [side[which]["median_errors"][-1] for which in ("current", "candidate")]
            items["gate, rollouts"] = (
                f"{shares[0]} diverge before and {shares[1]} after; the median error at the end is "
                f"{figure(errors[0])} and {figure(errors[1])}"
            )
        elif side:
            change = f"{figure(side['current'])} before and {figure(side['candidate'])} after"
            items[f"gate, {name} rows"] = f"error {change}, on {count(side['n_rows'], 'row')}"
    items["rows in the model"] = f"{report['n_rows']:,}"
    return [f"  {line}" for line in pairs({key: value for key, value in items.items() if value})]
