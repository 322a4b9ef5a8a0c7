"""The `bigemu demo` command: simulate, fit and validate on a built-in test function."""

import argparse
import os
import time
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from bigemu.cli import options
from bigemu.cli.commands.fit import save
from bigemu.cli.printing import Outcome, command, pairs
from bigemu.errors import InputError, OverwriteError
from bigemu.text import duration, figure, percent, size

_MARKER = ".bigemu-demo"
_FILES = {"runs": "runs.zarr", "fresh": "fresh.zarr", "model": "model.zarr", "picture": "demo.png"}
# The least --rows, the most fresh rows to validate on, and the rows in a chunk. A lower minimum
# allows fits too poor to show anything. More fresh rows steady the figures, but take longer. Larger
# chunks mean fewer tasks, but more memory in each.
_FEWEST_ROWS, _FRESH_ROWS, _CHUNK_ROWS = 50, 50_000, 2**18


def add_parser(subparsers: Any) -> argparse.ArgumentParser:
    parser = options.add_command(
        subparsers,
        "demo",
        "simulate, fit and validate, in about two minutes",
        "Run a built-in simulator (the Ishigami function) into a Zarr store, fit an\n"
        "emulator to it, check that on fresh runs, and draw a picture.",
        "bigemu demo\nbigemu demo --rows 20000000 -o big-demo --workers 8",
    )
    parser.add_argument(
        "--rows", type=options.whole, default=2_000_000, metavar="N", help="default: 2,000,000"
    )
    parser.add_argument(
        "-o", "--output", default="bigemu-demo", metavar="DIR", help="default: bigemu-demo"
    )
    options.add_cluster(parser)
    return parser


def run(args: argparse.Namespace) -> Outcome:
    if args.rows < _FEWEST_ROWS:
        raise InputError(
            f"The demo needs {_FEWEST_ROWS} rows or more, not {args.rows}. Raise --rows."
        )
    started = time.monotonic()
    paths = _claim(args.output)

    from bigemu.analysis.validation.validate import validate
    from bigemu.data.sources import open_data
    from bigemu.emulator import Emulator
    from bigemu.runtime import progress
    from bigemu.store.versions import ModelStore

    store = ModelStore(paths["model"])
    store.check_writable()
    emulator = Emulator()
    with options.computing(args):
        progress.say(f"1/3  Running the simulator {args.rows:,} times")
        _simulate(paths["runs"], args.rows, seed=0)
        progress.say("2/3  Fitting an emulator")
        facts = save(emulator.fit(open_data(paths["runs"])), store)
        progress.say("3/3  Checking it on fresh runs")
        _simulate(paths["fresh"], min(_FRESH_ROWS, 10 * args.rows), seed=1)
        validation = validate(emulator, paths["fresh"])
    picture = None
    if find_spec("matplotlib") is not None:
        from bigemu.cli.demo_picture import draw

        draw(emulator, validation).savefig(paths["picture"], dpi=130)
        picture = os.path.abspath(paths["picture"])
    facts |= {
        "validation": validation.to_dict(),
        "data": os.path.abspath(paths["runs"]),
        "picture": picture,
        "seconds": time.monotonic() - started,
    }
    return Outcome(facts, _lines(facts, validation, paths, args.output))


def _claim(output: str) -> dict[str, str]:
    """Create and mark the demo's folder, and return the paths of its files.

    Existing files of these names may be replaced only in a folder that an earlier demo marked.
    """
    if "://" in output:
        raise InputError(f"The demo writes to a local folder, not to {output}. Change -o.")
    folder = Path(output).expanduser()
    taken = [name for name in _FILES.values() if os.path.lexists(folder / name)]
    if taken and not (folder / _MARKER).exists():
        raise OverwriteError(
            f"{folder / taken[0]} exists and no demo wrote it, so it is left alone. "
            "Choose another folder with -o."
        )
    try:
        folder.mkdir(parents=True, exist_ok=True)
        (folder / _MARKER).touch()
    except OSError as error:
        raise InputError(
            f"Cannot use {folder} as the demo's folder: {error.strerror}. Choose another with -o."
        ) from None
    return {role: str(folder / name) for role, name in _FILES.items()}


def _simulate(path: str, rows: int, seed: int) -> None:
    """Write simulated runs to a Zarr store. Each Dask task holds only one chunk in memory."""
    import dask.array as da
    import numpy as np

    from bigemu.data.sources import open_data
    from bigemu.runtime.outputs import convert
    from bigemu.runtime.passes import Runner
    from bigemu.simulators import ISHIGAMI

    names = [*ISHIGAMI.bounds, "y"]
    chunks = da.core.normalize_chunks((_CHUNK_ROWS, -1), (rows, len(names)))
    runs = da.map_blocks(_run_chunk, seed, chunks=chunks, dtype=float, meta=np.empty((0, 0)))
    columns = {name: runs[:, i] for i, name in enumerate(names)}
    convert(open_data(columns, names[:-1], "y"), path, runner=Runner())


def _run_chunk(seed: int, block_info: Any = None) -> Any:
    import numpy as np

    from bigemu.simulators import ISHIGAMI

    start, stop = block_info[None]["array-location"][0]
    return np.column_stack(ISHIGAMI.run(stop - start, (seed, start)))


def _lines(facts: dict[str, Any], validation: Any, paths: dict[str, str], folder: str) -> list[str]:
    model = paths["model"]
    fresh = paths["fresh"]
    no_picture = "none: for one, install matplotlib and run the demo again"
    results = {
        "error": f"{figure(validation.normalised_error, 2)} of the output's standard deviation",
        "intervals": ", ".join(
            f"the {level:.0%} ones hold {percent(validation.coverage[level])}"
            for level in (0.95, 0.5)
        ),
        "model": f"{model} ({size(facts['size_bytes'])})",
        "picture": paths["picture"] if facts["picture"] else no_picture,
    }
    following = [
        command("info", model),
        command("validate", model, fresh, "--report", os.path.join(folder, "report.html")),
        command("predict", model, fresh, "-o", os.path.join(folder, "predictions.csv")),
        command("sobol", model),
        command("info", "YOUR_DATA") + "    # suggests how to fit your own runs",
    ]
    return [
        "",
        f"Emulated {facts['n_rows']:,} runs of the Ishigami function in "
        f"{duration(facts['seconds'])}. On {validation.n_rows:,} fresh runs:",
        *(f"  {line}" for line in pairs(results)),
        "",
        "Try next:",
        *(f"  {line}" for line in following),
    ]
