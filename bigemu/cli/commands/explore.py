"""The `bigemu explore` command: run a simulator until its emulator is good enough."""

import argparse
import os
import re
import sys
import time
import uuid
from collections.abc import Callable
from functools import reduce
from importlib import import_module
from typing import TYPE_CHECKING, Any

from bigemu.cli import assignments, model_flags, options
from bigemu.cli.commands.fit import save
from bigemu.cli.printing import Outcome
from bigemu.errors import InputError
from bigemu.text import count, duration, figure, table

if TYPE_CHECKING:
    from bigemu.analysis.exploring.loop import Explored
    from bigemu.data.locations import Location
    from bigemu.runtime.simulations.results import Simulation

_FUNCTION = re.compile(r"(.+\.py|[\w.]+):([A-Za-z_][\w.]*)")
_SHOWN_REASONS = 5


def add_parser(subparsers: Any) -> argparse.ArgumentParser:
    parser = options.add_command(
        subparsers,
        "explore",
        "run a simulator until its emulator is good enough",
        "Run a simulator in batches, each placed where the emulator is weakest, and keep\n"
        "the runs in a store. Failed runs are kept with their reason, and teach it where\n"
        "not to go. If the command is stopped, run it again: it resumes.\n\n"
        "SIMULATOR is MODULE:FUNCTION or FILE.py:FUNCTION, which takes an (n, p) array;\n"
        "or, after --, an executable and its arguments. In those, {NAME} stands for an\n"
        "input's value, and {inputs} for a JSON file of them all. With neither, the values\n"
        "are added as arguments. The last line that it prints holds the outputs.",
        "bigemu explore flame:delay --bounds kelvin=900:1500,bar=1:40 --max-runs 200 \\\n"
        "    --store runs.zarr -o model.zarr\n"
        "bigemu explore --bounds mach=0.5:0.9,angle=0:8 --outputs lift,drag --max-runs 500 \\\n"
        "    --target-error 0.01 --timeout 3600 --store runs.zarr -o model.zarr \\\n"
        "    -- ./solver --mach {mach} --angle {angle}",
        usage="SIMULATOR --bounds BOUNDS --max-runs N --store RUNS",
    )
    parser.add_argument("simulator", nargs="+", metavar="SIMULATOR", help="see above")
    assignments.add_bounds(parser, of_all=True)
    parser.add_argument(
        "--max-runs", type=options.whole, required=True, metavar="N", help="failed ones included"
    )
    parser.add_argument("--store", required=True, metavar="RUNS", help="the runs, as *.zarr")
    parser.add_argument("-o", "--output", metavar="MODEL", help="where to save the emulator")
    parser.add_argument(
        "--target-error", type=float, metavar="E", help="stop at this normalised error"
    )
    parser.add_argument("--timeout", type=float, metavar="SECONDS", help="for one run")
    parser.add_argument(
        "--outputs",
        type=options.names,
        action="extend",
        metavar="NAMES",
        help="their names; an executable with several needs this",
    )
    group = parser.add_argument_group("for an executable, each run of which has its own folder")
    group.add_argument("--result", metavar="FILE", help="read the outputs from this file there")
    group.add_argument("--folder", metavar="DIR", help="for those folders (default: RUNS.folders)")
    group.add_argument("--tidy", action="store_true", help="remove the folders of sound runs")
    options.add_storage(parser)
    model_flags.add(parser)
    options.add_cluster(parser)
    return parser


def run(args: argparse.Namespace) -> Outcome:
    from bigemu.analysis.exploring.arguments import Goal, schema_of
    from bigemu.analysis.exploring.loop import run_exploration
    from bigemu.cli import model_facts
    from bigemu.data.locations import Location
    from bigemu.emulator import Emulator
    from bigemu.store.versions import ModelStore

    started = time.monotonic()
    names = args.outputs or ()
    emulator = Emulator(**model_flags.given(args, schema_of(args.bounds, names)))
    goal = Goal.of(
        args.bounds,
        args.max_runs,
        args.target_error,
        emulator=emulator,
        random_state=emulator.random_state,
        output_names=names,
    )
    location = Location.parse(args.store, args.storage_options)
    simulation = _simulation(args, location)
    store = None if args.output is None else ModelStore(args.output, args.storage_options)
    if store is not None:
        store.check_writable()
        if f"{store.location.url}/".startswith(f"{location.url}/"):
            raise InputError(f"The model cannot lie in {args.store}. Give -o another path.")
    with options.computing(args):
        found = run_exploration(simulation, goal, location)
        fitted = found.emulator
        model = model_facts.of(fitted._record()) if store is None else save(fitted, store)
    facts = {
        "store": location.display,
        "n_runs": found.n_runs,
        "n_failed": fitted.n_dropped_,
        "reasons_for_failures": dict(found.reasons),
        "has_met_target": None if args.target_error is None else found.has_met_target,
        "fresh_runs": {key: value for key, value in found.check.items() if key != "of"} or None,
        **model,
        "seconds": time.monotonic() - started,
    }
    saved = [f"Saved {args.output} (version {model['version']})"] if store else []
    lines = [*_lines(args, found, facts["seconds"]), *saved, "", *model_facts.held_out(model)]
    return Outcome(facts, lines)


def _lines(args: argparse.Namespace, found: "Explored", seconds: float) -> list[str]:
    lines = [
        f"{args.store} holds {count(found.n_runs, 'run')}, of which "
        f"{found.emulator.n_dropped_:,} failed ({duration(seconds)})"
    ]
    if found.emulator.n_dropped_:
        shown = [(number, reason) for reason, number in found.reasons[:_SHOWN_REASONS]]
        lines += table(["runs", "reason"], shown, left=(1,))
    if found.has_met_target:
        lines.append(
            f"The target is met: on {count(found.check['n_fresh_runs'], 'fresh run')}, drawn "
            f"evenly, the normalised error was {figure(found.check['error'], 2)}."
        )
    return lines


def _simulation(args: argparse.Namespace, store: "Location") -> "Simulation":
    from bigemu.analysis.exploring.arguments import positive_or_none
    from bigemu.runtime.simulations.functions import FunctionApart
    from bigemu.runtime.simulations.programs import Program

    job = uuid.uuid4().hex
    timeout = positive_or_none("--timeout", args.timeout, "600")
    first, *others = args.simulator
    if (named := _FUNCTION.fullmatch(first)) and not os.path.exists(first):
        if others or args.result or args.folder or args.tidy:
            raise options.UsageError(
                f"{first} is a function, so it takes no arguments, --result, --folder or --tidy."
            )
        return FunctionApart.of(_Imported(*named.groups()), job, timeout)
    if args.folder is None and not store.is_local:
        raise options.UsageError("With a store at a URL, give --folder for the runs' own files.")
    if args.result and (os.path.isabs(args.result) or ".." in args.result.split(os.sep)):
        raise options.UsageError(f"--result is a name in each run's folder, not {args.result}.")
    return Program(
        tuple(args.simulator),
        tuple(args.bounds),
        n_outputs=len(args.outputs or "y"),
        folder=os.path.abspath(args.folder or f"{store.path}.folders"),
        job=job,
        timeout=timeout,
        result_file=args.result,
        is_tidy=args.tidy,
    ).checked()


class _Imported:
    """A function by its name. It is unpickled as the function itself, by importing that."""

    def __init__(self, source: str, name: str) -> None:
        folder, file = os.path.split(os.path.abspath(source))
        where = (folder, file[:-3]) if source.endswith(".py") else (os.getcwd(), source)
        self._arguments = (*where, name)
        try:
            if not callable(_import(*self._arguments)):
                raise TypeError("it cannot be called")
        except Exception as error:
            raise InputError(
                f"Could not import the function {name!r} from {source}: {error}. Give "
                "MODULE:FUNCTION, or FILE.py:FUNCTION."
            ) from None

    def __reduce__(self) -> tuple[Callable, tuple[str, ...]]:
        return _import, self._arguments


def _import(folder: str, module: str, name: str) -> Any:
    if folder not in sys.path:
        sys.path.insert(0, folder)
    return reduce(getattr, name.split("."), import_module(module))
