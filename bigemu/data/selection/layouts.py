"""Work out how a source's files combine: concatenated, joined, or as a design and its runs.

Files are of one kind if they hold the same variables. Those are usually concatenated row-wise, and
files of different kinds are joined column-wise ("side by side").
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bigemu.data.readers.catalog import Catalog, Variable
from bigemu.data.selection import campaigns
from bigemu.data.selection.containers import tables_in
from bigemu.data.selection.id_joins import (
    are_disjoint,
    are_distinct,
    in_one_order,
    leading_ids,
    looked_up,
    shared_ids,
)
from bigemu.data.selection.ids import first_block, ids_in
from bigemu.data.selection.joins import handles, is_design, length, side_by_side, signature, stem
from bigemu.data.selection.names import offers
from bigemu.data.selection.roles import ReadRequest
from bigemu.data.spelling import fold, listing
from bigemu.errors import InputError
from bigemu.text import listed

FilesByKind = dict[frozenset[str], list[Catalog]]  # the files that hold each set of variables


def arrange(catalogs: list[Catalog], request: ReadRequest, ordered: bool = True) -> list[Catalog]:
    """Join the files that belong side by side, and return catalogs to concatenate row-wise.

    `ordered` says that the user listed the files, so that the first may be taken for the inputs.
    """
    catalogs = [table for catalog in catalogs for table in tables_in(catalog, request)]
    if len(catalogs) == 1:
        return catalogs
    if empty := [c for c in catalogs if not c.variables]:  # just created, and so of no kind yet
        others = [c for c in catalogs if c.variables]
        return (arrange(others, request, ordered) if others else []) + empty
    catalogs = _with_blank_columns(catalogs)
    kinds: FilesByKind = defaultdict(list)
    for catalog in catalogs:
        kinds[signature(catalog, request.run_id)].append(catalog)
    if _asks_for_files(catalogs, request):
        return [paired(catalogs, request, ordered)]
    if len(kinds) == 1:
        return catalogs
    counts = {len(files) for files in kinds.values()}
    apart = _complement(list(kinds), request)
    apart = apart or (not request.names and request.run_id is None and bool(leading_ids(catalogs)))
    if found := _around_a_design(kinds, request, apart):
        return found
    if not apart:
        return catalogs
    if min(counts) > 1 and (found := _by_run(kinds, request, ordered)):
        return found
    if len(counts) == 1:
        return [paired(job, request, ordered) for job in zip(*kinds.values(), strict=True)]
    if 1 in counts and (
        len(set(map(length, catalogs))) == 1 or all(ids_in(c, request.run_id) for c in catalogs)
    ):
        return [paired(catalogs, request, ordered)]
    return catalogs


def paired(tables: Sequence[Catalog], request: ReadRequest, ordered: bool = True) -> Catalog:
    """Join tables column-wise: by their ids if they share some, and otherwise by position."""
    design = tables.index(_likeliest_design(tables, request))
    aligned, ids = in_one_order(tables, design, request.run_id)
    return side_by_side(aligned, ordered, ids, by_position=request.run_id is False)


def _with_blank_columns(catalogs: list[Catalog]) -> list[Catalog]:
    """Treat a failed run's column of missing values as numeric, if it is so in another run."""
    numeric = {n for c in catalogs for n, v in c.variables.items() if v.kind == "number"}

    def mended(catalog: Catalog) -> Catalog:
        blank = {
            name: number
            for name, v in catalog.variables.items()
            if v.kind == "text" and v.columns is not None and name in numeric
            if _is_blank(number := replace(v, kind="number"))
        }
        return replace(catalog, variables=catalog.variables | blank) if blank else catalog

    return list(map(mended, catalogs))


def _is_blank(v: Variable) -> bool:
    try:
        return bool(np.isnan(first_block(v)).all())
    except InputError:
        return False


def _likeliest_design(tables: Sequence[Catalog], request: ReadRequest) -> Catalog:
    def has_results(table: Catalog) -> bool:
        return any(offers(table, name) for name in request.output_names)

    return min(tables, key=lambda table: (has_results(table), not is_design(table)))


def _complement(kinds: list[frozenset[str]], request: ReadRequest) -> bool:
    """Return whether the kinds of file share no variable, or each lacks a requested one."""
    offered = frozenset().union(*kinds)
    asked = set(map(fold, request.names)) & offered
    return sum(map(len, kinds)) == len(offered) or not any(asked <= kind for kind in kinds)


def _asks_for_files(catalogs: Sequence[Catalog], request: ReadRequest) -> bool:
    """Return whether the request names whole files, or the files are bare arrays X and y."""
    bare = not any(v.named for c in catalogs for v in c.variables.values())
    if bare and sorted(stem(c).lower() for c in catalogs) == ["x", "y"]:
        return True
    own = {part for name in catalogs[0].variables for part in name.split("/")}
    known = {handle for c in catalogs for handle in handles(c)} - own
    if len({stem(c) for c in catalogs}) < len(catalogs):  # such a name may also be a variable
        known -= {part for c in catalogs for part in c.variables}
    return any({name, name.rpartition("/")[0]} & known for name in request.names)


def _around_a_design(kinds: FilesByKind, request: ReadRequest, apart: bool) -> list[Catalog] | None:
    """Join one design table to the files of its runs, or to batches of their results.

    `apart` is the result of `_complement`. Returns None if the files are not laid out that way.
    """
    lone = [files[0] for files in kinds.values() if len(files) == 1]
    if not lone or request.run_id is False:
        return None
    design = _likeliest_design(lone, request)
    others = [files for files in kinds.values() if files[0] is not design]
    if not (apart or is_design(design)):
        return None
    lacking = [name for name in request.names if not offers(design, name)]
    if request.names and not lacking:
        is_enough = any(len(files) > 1 for files in others) and not request.with_outputs
        return [design] if is_enough else None
    if request.outputs or request.like:
        others = [files for files in others if any(offers(files[0], n) for n in lacking)] or others
    files = [file for found in others for file in found]
    columns = [v for v in ids_in(design, request.run_id) if v.shape]
    if len(columns) > 1:
        columns = list(filter(are_distinct, columns))
    if len(columns) == 1 and (runs := campaigns.join_to_runs(design, columns[0], files, request)):
        return runs
    if len(others) > 1 or len(files) == 1:
        return None
    if batches := _in_batches(design, files, request):
        return batches
    if apart and any(length(file) != length(design) for file in files):
        raise InputError(
            f"{design.title} looks like a design, and {files[0].title} like one of its runs, but "
            "no id joins them. Give the design a column of the names or numbers in the runs' "
            f"paths, and name it with run_id (--run-id). It has {listing(design.variables)}."
        )
    return None


def _in_batches(
    design: Catalog, files: list[Catalog], request: ReadRequest
) -> list[Catalog] | None:
    """Join the design to files that each hold the results of a different batch of runs.

    Returns None if the files lack ids, or hold the same runs, as for different cases.
    """
    if not ids_in(files[0], request.run_id):
        return None
    column, first = shared_ids([design, files[0]], request.run_id)
    if column is None or first is None:
        return None
    leads = [(file, ids) for file in files for ids in ids_in(file, [first.name])]
    if len(leads) < len(files) or not are_disjoint(first, leads[1][1]):
        return None
    designs = looked_up(design, column, leads, request.run_id)
    ids = {column.name, first.name}
    return [side_by_side(job, True, ids) for job in zip(designs, files, strict=True)]


def _by_run(kinds: FilesByKind, request: ReadRequest, ordered: bool) -> list[Catalog] | None:
    """Join each run's files of different kinds, matched by a name or number in their paths.

    Returns None if no part of the paths tells the runs apart.
    """
    files = [(kind, file) for kind, found in kinds.items() for file in found]
    base = campaigns.common_folder([file.title for _, file in files])
    for words in campaigns.words_in_paths([file for _, file in files], base).values():
        jobs: dict[str, dict[frozenset[str], Catalog]] = defaultdict(dict)
        for word, (kind, file) in zip(words, files, strict=True):
            jobs[word][kind] = file
        whole = [list(job.values()) for job in jobs.values() if len(job) == len(kinds)]
        enough = min(len(jobs) / 2, *map(len, kinds.values()))  # most runs may not have finished
        if sum(map(len, jobs.values())) < len(files) or len(whole) < enough:
            continue
        lone = [next(iter(job.values())).title for job in jobs.values() if len(job) < len(kinds)]
        note = f"{len(lone):,} run(s) lack a file, and are left out: those of {listed(lone, 3)}."
        found = [paired(_with_settings(job), request, ordered) for job in whole]
        return [replace(run, notes=(note, *run.notes)) for run in found] if lone else found
    return None


def _with_settings(job: list[Catalog]) -> list[Catalog]:
    """Turn a run's one-row tables into scalar parameters, if it also has longer tables."""
    if len(set(map(length, job))) == 1:
        return job
    return [
        replace(file, variables=campaigns.single_values(campaigns.rows_as_values(file), 0))
        if length(file) == (1,)
        else file
        for file in job
    ]
