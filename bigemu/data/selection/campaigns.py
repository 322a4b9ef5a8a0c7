"""Join a design table to results that are stored in a file, folder or group for each run.

The design has one row of inputs for each run. A run's id comes from its path, or from a value in
its file.
"""

import os
import re
from collections import defaultdict
from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from itertools import takewhile

import numpy as np

from bigemu.data.readers.catalog import Catalog, Variable
from bigemu.data.readers.memory import MemoryArray
from bigemu.data.readers.path_fields import Repeated
from bigemu.data.selection import labels
from bigemu.data.selection.fields import axis_of
from bigemu.data.selection.id_joins import refuse_rounded
from bigemu.data.selection.ids import (
    Attendance,
    IdIndex,
    blocks,
    first_block,
    id_word,
    ids_in,
    last_numbers,
    read_ids,
)
from bigemu.data.selection.joins import length, side_by_side, signature
from bigemu.data.selection.names import columns_of, data_variables, offers, overlap, resolve
from bigemu.data.selection.roles import ReadRequest
from bigemu.data.spelling import fold
from bigemu.errors import InputError

# The ids in about this many files must agree with their paths, before the paths are trusted for the
# rest. More would be surer, but each file must be read.
_CHECKED = 8


def join_to_runs(
    design: Catalog, column: Variable, files: Sequence[Catalog], request: ReadRequest
) -> list[Catalog] | None:
    """Return a catalog for each run, with that run's row of the design added as scalars.

    `column` holds the design's ids. Returns None if the files do not each belong to one run.
    """
    longest = max(files, key=length)
    own = ids_in(longest, request.run_id)[:1]
    if own and len(np.unique(labels.encode(read_ids(own[0], slice(0, own[0].size))))) > 1:
        return None
    if own:
        refuse_rounded(longest, own[0])
    as_long = all(length(file) == column.shape for file in files)
    if as_long and not own and request.run_id is None and 2 * len(files) < column.size:
        return None  # such as results_1.csv and results_2.csv, each with a row for every run
    if not own and request.run_id is None:
        _refuse_batches(design, column, files)
    index = IdIndex(column, design.title)
    ids = _ids_of(files, own, index, request)
    if ids is None:
        return None
    attendance = Attendance(index.suited_to(ids))
    by_run: dict[int, list[Catalog]] = defaultdict(list)
    for row, file in zip(attendance.mark(ids).tolist(), files, strict=True):
        by_run[row].append(file)
    attendance.check(files[0].title, is_named=request.run_id is not None)
    rows = rows_as_values(_readable(design, column, request))
    kinds = {signature(file) for file in files}
    runs = []
    for row, found in by_run.items():
        jobs = _jobs(found, kinds) if row >= 0 else []
        runs += [_with_design(job, rows, row, request) for job in jobs]
        if row >= 0:
            attendance.counts[row] = len(jobs)
    if not runs:
        raise InputError(f"No run of {design.title} has all of its files. Name the ones to read.")
    notes = [*design.notes, *attendance.notes("result", "file")]
    if not own and request.run_id is None:
        notes += _note_on_failed_end(files, ids, attendance)
    if repeated := int(np.sum(attendance.counts > 1)):
        notes.append(f"{repeated:,} run(s) have several files of the same results. Each is used.")
    roles = _usual_roles(runs[0], rows, column)
    return [replace(run, notes=(*notes, *run.notes), roles=roles) for run in runs]


def _note_on_failed_end(
    files: Sequence[Catalog], ids: np.ndarray, attendance: Attendance
) -> list[str]:
    """Warn if the paths and the design may number the runs from different starts, as 0 and 1.

    Usually that shows as a result whose id is not in the design. But if that very run failed and
    left no result, the only sign is its file or folder on disk, which is looked for here.
    """
    index = attendance.index
    found, planned = ([int(n) for n in last_numbers(v) if n.isdecimal()] for v in (ids, index.ids))
    if len(found) < len(ids) or len(planned) < len(index.ids):
        return []
    base = common_folder([file.title for file in files])
    for end, other_end, step in ((min, max, -1), (max, min, 1)):
        number = end(planned)
        if number in found and not attendance.counts[planned.index(other_end(planned))]:
            title = files[found.index(number)].title
            path = _renumbered_on_disk(title, base, number, number + step)
            if path is not None:
                return [
                    f"{path} has no result, and no row in {index.title}. If the paths and "
                    f"{index.column.name!r} are counted from different starts, every run has the "
                    "wrong inputs: renumber one side. If not, say so with run_id (--run-id "
                    f"{index.column.name})."
                ]
    return []


def _renumbered_on_disk(path: str, base: str, number: int, other: int) -> str | None:
    """Return the file or folder on `path` with `number` changed to `other`, if that exists.

    Only the part of `path` beneath `base` is changed, and it is cut after the renumbered name.
    """
    for digits in re.finditer(r"[0-9]+", path):
        if digits.start() >= len(base) and int(digits[0]) == number:
            before = path[: digits.start()]
            rest_of_name = path[digits.end() :].split("/")[0]
            for spelling in (str(other).zfill(len(digits[0])), str(other)):
                if os.path.exists(renumbered := before + spelling + rest_of_name):
                    return renumbered
    return None


def _refuse_batches(design: Catalog, column: Variable, files: Sequence[Catalog]) -> None:
    """Refuse files that could each be either one run or a batch of runs.

    They are a few tables without a coordinate column, that together have one row for every run.
    """
    if not 1 < len(files) <= column.size / 2 or len({signature(file) for file in files}) > 1:
        return
    results = data_variables(files[0])
    is_table = all(v.columns is not None for v in results) and axis_of(results) is None
    if is_table and sum(sum(length(file)) for file in files) == column.size:
        name = column.name
        raise InputError(
            f"Files such as {files[0].title} together have a row for each run of {design.title}, "
            f"so each may be a batch of runs, or one run. Give batches a column {name!r}; or if "
            f"each is one run, say so with run_id (--run-id {name})."
        )


def _ids_of(
    files: Sequence[Catalog], own: list[Variable], index: IdIndex, request: ReadRequest
) -> np.ndarray | None:
    """Return each file's run id, from its own id variable in `own`, or else from its path."""

    def stated(some: Sequence[Catalog]) -> np.ndarray:
        found = (ids_in(file, [own[0].name]) for file in some)
        return np.array([read_ids(v[0], slice(0, 1))[0] if v else "" for v in found], object)

    is_unlike = bool(own) and id_word(own[0].name) != id_word(index.column.name)
    in_doubt = is_unlike and request.run_id is None and not isinstance(own[0].array, Repeated)
    if own and not own[0].shape and not in_doubt:
        return stated(files)
    try:
        in_paths = _ids_in_paths(files, index)
    except InputError:
        if not own:
            raise
        in_paths = None
    if not own:
        return in_paths
    if in_paths is not None:
        some = slice(None, None, -(-len(files) // _CHECKED))
        if np.array_equal(labels.encode(stated(files[some])), labels.encode(in_paths[some])):
            return in_paths
    ids = stated(files)
    if in_doubt and in_paths is not None:
        rows, by_path = (index.suited_to(found).rows_of(found) for found in (ids, in_paths))
        if (rows < 0).all():  # such as a scheduler's job_id
            return in_paths
        if not np.array_equal(rows, by_path):
            name = index.column.name
            raise InputError(
                f"{own[0].name!r} in files such as {files[0].title} and their paths could each be "
                f"the {name!r} of {index.title}, and they differ. Name it with run_id: --run-id "
                f"{name} for the paths, or --run-id {name},{own[0].name}."
            )
    return ids


def words_in_paths(files: Sequence[Catalog], base: str) -> dict[tuple[int, int], np.ndarray]:
    """Return every name and number in the paths beneath `base`, as candidates for run ids.

    Each key is a folder level, and a place: 0 for the whole name, then 1, 2, ... for the numbers in
    it, and −1 for its last word. Each value has that text for every file.
    """
    words: dict[tuple[int, int], np.ndarray] = defaultdict(lambda: np.full(len(files), "", object))
    last = copy(words)
    for i, file in enumerate(files):
        levels = (file.location or file.group or "").removeprefix(base).strip("/").split("/")
        if file.group is None:
            levels[-1] = re.sub(r"\.[A-Za-z]\w*(\.gz|\.bz2|\.xz)?$", "", levels[-1])
        for level, name in enumerate(levels):
            for place, word in enumerate([name, *re.findall(r"[0-9]+", name)]):
                words[level, place][i] = word
            last[level, -1][i] = re.split(r"[-_.]", name)[-1]
    return words | last


def common_folder(paths: Sequence[str]) -> str:
    """Return the folder that all paths share. Unlike `os.path.commonpath`, it keeps "//"."""
    levels = zip(*(path.split("/")[:-1] for path in paths), strict=False)
    return "/".join(names[0] for names in takewhile(lambda names: len(set(names)) == 1, levels))


def _ids_in_paths(files: Sequence[Catalog], index: IdIndex) -> np.ndarray | None:
    """Return, for each file, the part of its path that best matches the design's ids."""
    base = common_folder([index.title, *(file.title for file in files)])
    found = []
    for words in words_in_paths(files, base).values():
        rows = index.suited_to(words).rows_of(words)
        runs = len(np.unique(rows[rows >= 0]))
        if 2 * np.sum(rows >= 0) >= len(files) and (runs > 1 or len(set(words)) == 1):
            found.append((runs, words, rows))
    if not found:
        return None
    most = max(runs for runs, _, _ in found)
    *rivals, (_, words, rows) = (one for one in found if one[0] == most)
    if any(not np.array_equal(rows, other) for _, _, other in rivals):
        raise InputError(
            f"Several numbers in paths such as {files[-1].title} could be the id in "
            f"{index.title}. Mark the one that is, by writing {{{index.column.name}}} in its "
            "place in the source."
        )
    return words if most > 1 or len(files) == len({signature(f) for f in files}) else None


def _jobs(files: list[Catalog], kinds: set[frozenset[str]]) -> list[Catalog]:
    """Join one run's files of different kinds column-wise, giving a catalog for each full set.

    A kind is a set of variable names. A run has no result until it has a file of every kind.
    """
    if len(kinds) == 1:
        return files
    by_kind = defaultdict(list)
    for file in files:
        by_kind[signature(file)].append(file)
    if len(by_kind) < len(kinds):
        return []
    return [replace(side_by_side(job), files={}) for job in zip(*by_kind.values(), strict=False)]


def _readable(design: Catalog, column: Variable, request: ReadRequest) -> Catalog:
    """Drop the design's unused numeric columns that fail to parse, if the inputs are named.

    The `column` of ids becomes text if floats cannot hold it.
    """
    is_exact = all(block.dtype.kind == "f" for block in blocks(column, as_labels=True))
    if column.name in design.variables and not is_exact and column.name not in request.names:
        design = replace(
            design, variables=design.variables | {column.name: replace(column, kind="text")}
        )
    if not (request.inputs or request.like):
        return design
    asked = [*request.names, *filter(None, [request.weights, request.groups])]
    used = resolve(design, [name for name in asked if offers(design, name)])
    variables = dict(design.variables)
    for name, v in design.variables.items():
        try:
            if v.kind == "number" and not overlap([v], used):
                first_block(v)
        except InputError:
            del variables[name]
    return replace(design, variables=variables)


def rows_as_values(table: Catalog) -> dict[str, tuple[Variable, np.ndarray]]:
    """Read a table into memory, as each column's variable and values."""
    columns = []
    for v in table.variables.values():
        if v.shape[:1] == length(table) and v.kind in ("number", "text"):
            columns += [v] if len(v.shape) == 1 else columns_of(table, v) * (len(v.shape) == 2)
    return {v.name: (v, np.concatenate([*blocks(v)]).ravel()) for v in columns}


def single_values(rows: dict[str, tuple[Variable, np.ndarray]], row: int) -> dict[str, Variable]:
    """Return one row of a table from `rows_as_values`, as scalar variables."""
    return {
        name: replace(v, array=MemoryArray(values[row, ...]), dims=(), columns=None, cells=None)
        for name, (v, values) in rows.items()
    }


def _with_design(
    run: Catalog, rows: dict[str, tuple[Variable, np.ndarray]], row: int, request: ReadRequest
) -> Catalog:
    """Add a row of the design to a run's variables.

    Where both have a name, it means the design's value, unless it is an output.
    """
    outputs = set(map(fold, request.output_names))
    own = {(v.name if v.named else "y"): v for v in run.variables.values()}
    own = {name: v if v.named else replace(v, name=name) for name, v in own.items()}
    settings = single_values(rows, row)
    results = {n: v for n, v in own.items() if n not in settings or fold(n) in outputs}
    arrays = defaultdict(list)
    for name in settings:
        if name.endswith("]"):
            arrays[name.rpartition("[")[0]].append(name)
    aliases = {name: tuple(cells) for name, cells in arrays.items()} | run.aliases
    return replace(run, variables=settings | results, aliases=aliases)


def _usual_roles(
    run: Catalog, rows: dict[str, tuple[Variable, np.ndarray]], column: Variable
) -> dict[str, tuple[str, ...]]:
    """Return the default choice: the design's numbers as inputs, and the run's as outputs."""
    numbers = [v for v in data_variables(run) if v.name != column.name and id_word(v.name) is None]
    axis = axis_of([v for v in numbers if v.name not in rows])
    return {
        "inputs": tuple(v.name for v in numbers if v.name in rows),
        "outputs": tuple(v.name for v in numbers if v.name not in rows and v is not axis),
    }
