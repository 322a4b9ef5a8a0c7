"""Join files that hold different columns of the same rows, such as a design and its results."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace

from bigemu.data.readers.catalog import Catalog, Variable
from bigemu.data.selection import labels
from bigemu.data.selection.ids import (
    NAME_IT,
    RunId,
    are_equal,
    first_labels,
    id_word,
    is_reordering,
    is_whole,
)
from bigemu.data.selection.names import data_variables, leaf, resolve
from bigemu.data.selection.roles import ReadRequest, Roles, choose
from bigemu.data.spelling import fold, is_placeholder, listing, split_index
from bigemu.errors import InputError

_INPUT_FILE = re.compile(r"input|design|param|^x$|(?<![a-z])pars?(?![a-z])", re.IGNORECASE)
_OUTPUT_FILE = re.compile(r"output|result|response|(?<![a-z])(obs|out)(?![a-z])", re.IGNORECASE)


def signature(catalog: Catalog, run_id: RunId = None) -> frozenset[str]:
    """Return the names of a file's data variables, without ids, to tell files of one kind."""
    named = set(map(fold, run_id or ()))
    data = data_variables(catalog)
    data = [v for v in data if fold(v.name) not in named and id_word(v.name) is None] or data
    return frozenset(fold(v.name) if v.named else f"{v.shape[1:]}" for v in data)


def length(catalog: Catalog) -> tuple[int, ...]:
    return max((v.shape[:1] for v in data_variables(catalog)), default=())


def stem(catalog: Catalog) -> str:
    return leaf(catalog.title).rpartition(".")[0] or leaf(catalog.title)


def is_design(catalog: Catalog) -> bool:
    return bool(_INPUT_FILE.search(stem(catalog)))


def handles(catalog: Catalog) -> set[str]:
    """Return the names by which a whole file may be asked for."""
    return {catalog.title, leaf(catalog.title), stem(catalog)}


def side_by_side(
    catalogs: Sequence[Catalog],
    ordered: bool = True,
    ids: Collection[str] = (),
    by_position: bool = False,
) -> Catalog:
    """Join catalogs column-wise into one, pairing their rows by position.

    A name that several files use for different values is prefixed with its file's, as in ``a/V1``.
    `ids` names the columns by which the rows have already been aligned.
    """
    hinted = [c for c in catalogs if is_design(c)]
    hinted = hinted or [c for c in catalogs if not _OUTPUT_FILE.search(stem(c))]
    if not ordered and len(hinted) == 1:
        catalogs = [*hinted, *(c for c in catalogs if c is not hinted[0])]
        ordered = True
    joined = Catalog(" + ".join(c.title for c in catalogs), {}, ordered=ordered)
    keys = {*ids, *_keys(catalogs, joined.title, ids, by_position)}
    uses = Counter(name for catalog in catalogs for name in catalog.variables)
    for catalog, prefix, bare in zip(
        catalogs, _prefixes(catalogs), _bare_names(catalogs), strict=True
    ):
        own = []
        for name, v in catalog.variables.items():
            if not v.named:
                name = bare
            elif uses[name] > 1 and name not in keys:
                name = f"{prefix}/{name}"
            joined.variables.setdefault(name, replace(v, name=name))
            if v.kind != "text" and not (v.coordinate or v.optional or name in keys):
                own.append(name)
        for name, v in catalog.parameters.items():
            if is_placeholder(name) and split_index(name)[1]:
                name = bare + name.removeprefix("X")
            joined.parameters.setdefault(name, replace(v, name=name))
        joined.aliases |= dict.fromkeys(handles(catalog), tuple(own))
        joined.files[catalog.title] = tuple(own)
        joined.notes += catalog.notes
    return joined


def _prefixes(catalogs: Sequence[Catalog]) -> list[str]:
    """Return the files' stems, with as many of their folders as it takes to tell them apart."""
    paths = [[*c.title.split("/")[:-1], stem(c)] for c in catalogs]
    for depth in range(1, max(map(len, paths))):
        if len(set(prefixes := ["/".join(path[-depth:]) for path in paths])) == len(paths):
            return prefixes
    return [c.title for c in catalogs]


def _bare_names(catalogs: Sequence[Catalog]) -> list[str]:
    """Return a name for each file's array, to be used if that has no name of its own."""
    stems = _prefixes(catalogs)
    if len(catalogs) > 2:
        return ["X", *stems[1:]]
    return ["y", "X"] if [stem.lower() for stem in stems] == ["y", "x"] else ["X", "y"]


def _keys(
    catalogs: Sequence[Catalog], title: str, ids: Collection[str], by_position: bool
) -> set[str]:
    """Return the names of the variables that are equal in the files that share them.

    A shared coordinate that differs is an error, since the rows cannot then be paired. So is an
    id-like column that differs, unless the user asked to pair rows `by_position`.
    """
    first: dict[str, tuple[Catalog, Variable]] = {}
    verdicts: dict[str, bool] = {}
    for catalog in catalogs:
        for name, v in catalog.variables.items():
            owner, other = first.setdefault(name, (catalog, v))
            if other is v or name in ids or not v.named or v.kind == "repeated":
                continue
            if not v.coordinate and signature(owner) == signature(catalog):
                verdicts.setdefault(name, False)  # the same outputs, for another case
                continue
            verdicts[name] = same = are_equal(other, v)
            if same or not other.shape or (by_position and not v.coordinate):
                continue
            if v.coordinate or v.kind == "text" or is_whole(v) or _is_shuffled(v, other):
                remedy = "" if v.coordinate and v.dims else f" {NAME_IT}"
                raise InputError(
                    f"{name!r} differs between the files {title}, so their rows cannot be paired. "
                    f"Give them the same rows in the same order.{remedy}"
                )
    return {name for name, same in verdicts.items() if same}


def _is_shuffled(v: Variable, other: Variable) -> bool:
    return is_reordering(*(labels.encode(first_labels(one)) for one in (v, other)))


def choose_among_files(catalog: Catalog, request: ReadRequest) -> Roles:
    """Choose the inputs and outputs of joined files, filling in those that were not named.

    By default the inputs are the first file that holds no named output, and the outputs are all the
    files that hold no input.
    """
    labelled = {request.groups, request.weights}
    files = [tuple(n for n in names if n not in labelled) for names in catalog.files.values()]

    def untouched_by(names: Sequence[str]) -> list[tuple[str, ...]]:
        used = {split_index(v.name)[0] for v in resolve(catalog, names)}
        return [file for file in files if used.isdisjoint(file)]

    notes = []
    gridded = any(v.dims and len(v.axes) > 1 for v in data_variables(catalog))
    if request.inputs is None and not request.like and not gridded:
        free = untouched_by(request.outputs or ())
        if len(free) > 1 and not catalog.ordered:
            raise InputError(
                f"{listing(catalog.files)} hold different columns of the same rows. Say which "
                "file holds the inputs, as in --inputs FILE, or list that file first."
            )
        if free:
            request = replace(request, inputs=free[0])
            if len(free) > 1 and not is_placeholder(free[0][0] if free[0] else ""):
                notes.append(f"No inputs were named, so they are {listing(free[0])}.")
    if request.outputs is None and request.inputs and not request.like and not gridded:
        rest = tuple(name for file in untouched_by(request.inputs) for name in file)
        request = replace(request, outputs=rest)
    choice = choose(catalog, request)
    return replace(choice, notes=(*notes, *choice.notes, *_unused(catalog, choice, request)))


def _unused(catalog: Catalog, choice: Roles, request: ReadRequest) -> list[str]:
    used = {split_index(v.name)[0] for _, v in choice.roles} | {v.name for _, v in choice.roles}
    idle = [title for title, names in catalog.files.items() if used.isdisjoint(names)]
    if not idle or not request.with_outputs:
        return []
    if len(idle) == len(catalog.files) - 1 and not any(v.coordinate for v in choice.inputs):
        raise InputError(
            f"Every store must hold the same variables, but {listing(idle)} holds none of "
            f"{listing(v.name for _, v in choice.roles)}. Leave it out."
        )
    return [f"No column of {listing(idle)} is used."]
