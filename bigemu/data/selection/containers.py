"""Split a file that holds several tables or runs, such as workbook sheets or HDF5 groups."""

import re
from collections import Counter, defaultdict
from dataclasses import replace

from bigemu.data.readers import cf
from bigemu.data.readers.catalog import Catalog, Variable
from bigemu.data.readers.patterns import natural
from bigemu.data.selection.defaults import conventional
from bigemu.data.selection.ids import are_equal, ids_in
from bigemu.data.selection.names import data_variables, leaf, offers, resolve
from bigemu.data.selection.roles import ReadRequest
from bigemu.errors import InputError
from bigemu.text import listed

# Groups without numbers in their names count as runs if at least this many are alike. A lower limit
# would take `train`, `validation` and `test` for runs.
_FEWEST_UNNUMBERED = 5


def tables_in(catalog: Catalog, request: ReadRequest) -> list[Catalog]:
    """Return a catalog for each table or run in a file, or else just the file's own catalog."""
    names = request.names
    if catalog.tables:
        visible = [sheet for sheet in catalog.tables if not sheet.hidden]
        lacking = [name for name in names if not any(offers(sheet, name) for sheet in visible)]
        wanted = [
            sheet
            for sheet in catalog.tables
            if any(offers(sheet, n) for n in (lacking if sheet.hidden else names))
        ]
        with_ids = [sheet for sheet in visible if ids_in(sheet, request.run_id)]
        tables = [sheet for sheet in visible if len(data_variables(sheet)) > 1]
        return wanted or (with_ids if with_ids[1:] else tables) or [catalog]
    if tables := _tables_among(catalog, request):
        return tables
    groups = _runs_among(catalog)
    if not groups or any(name.strip("/").startswith(tuple(groups)) for name in names):
        return [catalog]
    if all(offers(catalog, name) for name in names) and (
        names or (conventional(catalog, "inputs") and conventional(catalog, "outputs"))
    ):
        return [catalog]
    return _parted(catalog, groups, request)


def _tables_among(catalog: Catalog, request: ReadRequest) -> list[Catalog]:
    """Return the groups that hold the requested variables, if they must be joined by id.

    They must if each has its own column of ids, and those columns differ. Otherwise return [].
    """
    if not any("/" in name for name in catalog.variables):
        return []
    try:
        asked = resolve(catalog, [*request.names, *filter(None, [request.weights])])
    except InputError:
        return []
    tables = []
    ids = []
    for group in dict.fromkeys(v.name.rpartition("/")[0] for v in asked):
        own = {n: v for n, v in catalog.variables.items() if n.rpartition("/")[0] == group}
        location = catalog.location and f"{catalog.location}/{group}".removesuffix("/")
        short = {leaf(name): (name,) for name in own if leaf(name) in (request.run_id or ())}
        tables.append(Catalog(location, own, catalog.notes, aliases=dict(short)))
        ids += [v for v in ids_in(tables[-1], request.run_id) if v.shape and not v.dims][:1]
    is_joined = len(ids) == len(tables) and not all(are_equal(ids[0], v) for v in ids[1:])
    return tables if is_joined else []


def _runs_among(catalog: Catalog) -> list[str]:
    """Return the largest set of sibling groups that look like runs, by their shared variables."""
    contents: dict[str, set[str]] = defaultdict(set)
    for name in (*catalog.variables, *catalog.parameters):
        for slash in re.finditer("/", name):
            contents[name[: slash.start()]].add(name[slash.end() :])
    families: dict[tuple[str, str], list[str]] = defaultdict(list)
    for group in contents:
        parent, _, own = group.rpartition("/")
        families[parent, "#" if re.search(r"\d", own) else ""].append(group)

    def alike(groups: list[str]) -> int:
        return max(Counter(frozenset(contents[group]) for group in groups).values())

    found = [
        groups
        for (_, numbered), groups in families.items()
        if alike(groups) >= (2 if numbered else _FEWEST_UNNUMBERED)
    ]
    largest: list[str] = max(found, key=len, default=[])
    return sorted(largest, key=natural)


def _parted(catalog: Catalog, groups: list[str], request: ReadRequest) -> list[Catalog]:
    """Split a catalog into one for each of `groups`, which are runs.

    What lies outside the groups is a design table if it has a column of ids, and is then returned
    first. Otherwise every run shares it.
    """
    depth = groups[0].count("/") + 1
    variables, parameters = (
        _by_group(side, set(groups), depth) for side in (catalog.variables, catalog.parameters)
    )
    rest = replace(catalog, variables=variables[""], parameters=parameters[""])
    is_design = any(v.shape for v in ids_in(rest, request.run_id))
    runs = []
    for group in groups:
        own = variables[group] if is_design else variables[""] | variables[group]
        shared = {n: v for n, v in parameters[""].items() if not v.coordinate}
        settings = cf.indices(own) | shared | parameters[group]
        location = catalog.location and f"{catalog.location}/{group}"
        runs.append(Catalog(location, own, catalog.notes, parameters=settings, group=group))
    return [rest, *runs] if is_design else _with_results(runs, request)


def _with_results(runs: list[Catalog], request: ReadRequest) -> list[Catalog]:
    """Leave out failed runs, whose groups hold their parameters but no result, with a note."""

    def has_result(run: Catalog) -> bool:
        names = request.output_names
        return any(offers(run, name) for name in names) if names else bool(run.variables)

    done = [run for run in runs if has_result(run)]
    if not request.with_outputs or len(done) in (0, len(runs)):
        return runs
    failed = [str(run.group) for run in runs if not has_result(run)]
    note = f"{len(failed):,} of the {len(runs):,} runs have no result: {listed(failed, 8)}."
    return [replace(run, notes=(*run.notes, note)) for run in done]


def _by_group(
    variables: dict[str, Variable], groups: set[str], depth: int
) -> dict[str, dict[str, Variable]]:
    """Sort variables by their run's group, with "" as the key for those outside every group."""
    found: dict[str, dict[str, Variable]] = defaultdict(dict)
    for name, v in variables.items():
        *path, own = name.split("/", depth)
        if (group := "/".join(path)) in groups:
            found[group][own] = replace(v, name=own)
        else:
            found[""][name] = v
    return found
