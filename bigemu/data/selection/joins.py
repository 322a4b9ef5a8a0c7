"""Files that hold different columns of the same rows, such as a design and its results."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from bigemu.data.readers.catalog import Catalog, Variable
from bigemu.data.selection import labels
from bigemu.data.selection.names import data_variables, leaf, resolve
from bigemu.data.selection.roles import ReadRequest, Roles, choose
from bigemu.data.spelling import fold, is_placeholder, listing, split_index
from bigemu.errors import InputError

_INPUT_FILE = re.compile(r"input|design|param|^x$", re.IGNORECASE)
_COMPARED_CELLS = 2**18  # compared at once: more makes fewer reads, and holds more in memory


def arrange(catalogs: list[Catalog], request: ReadRequest, ordered: bool = True) -> list[Catalog]:
    """Join the files that belong side by side. What is returned follows one after another.

    `ordered` says that the user listed the files, so that the first may be taken for the inputs.
    """
    if len(catalogs) == 1:
        return catalogs
    kinds: dict[frozenset[str], list[Catalog]] = {}
    for catalog in catalogs:
        kinds.setdefault(_signature(catalog), []).append(catalog)
    counts = {len(members) for members in kinds.values()}
    by_file = _asks_for_files(catalogs, request)
    apart = len(kinds) > 1 and _complement(list(kinds), request)
    if apart and len(counts) == 1 and not by_file:
        return [side_by_side(job, ordered) for job in zip(*kinds.values(), strict=True)]
    if by_file or (apart and 1 in counts and len(set(map(_length, catalogs))) == 1):
        return [side_by_side(catalogs, ordered)]
    return catalogs


def _signature(catalog: Catalog) -> frozenset[str]:
    return frozenset(fold(v.name) if v.named else f"{v.shape[1:]}" for v in data_variables(catalog))


def _complement(kinds: list[frozenset[str]], request: ReadRequest) -> bool:
    """Whether they share no variable, or each lacks some that are asked for."""
    offered = frozenset().union(*kinds)
    asked = set(map(fold, request.names)) & offered
    return sum(map(len, kinds)) == len(offered) or not any(asked <= kind for kind in kinds)


def _asks_for_files(catalogs: Sequence[Catalog], request: ReadRequest) -> bool:
    bare = not any(v.named for c in catalogs for v in c.variables.values())
    if bare and sorted(_stem(c).lower() for c in catalogs) == ["x", "y"]:
        return True
    own = {part for name in catalogs[0].variables for part in name.split("/")}
    handles = {handle for c in catalogs for handle in _handles(c)} - own
    return any({name, name.rpartition("/")[0]} & handles for name in request.names)


def _length(catalog: Catalog) -> tuple[int, ...]:
    return max((v.shape[:1] for v in data_variables(catalog)), default=())


def _stem(catalog: Catalog) -> str:
    return leaf(catalog.title).rpartition(".")[0] or leaf(catalog.title)


def _handles(catalog: Catalog) -> set[str]:
    """The names by which a whole file may be asked for."""
    return {catalog.title, leaf(catalog.title), _stem(catalog)}


def side_by_side(catalogs: Sequence[Catalog], ordered: bool = True) -> Catalog:
    """One catalog of them all. A name that several use is prefixed with its file's: ``a/V1``."""
    hinted = [c for c in catalogs if _INPUT_FILE.search(_stem(c))]
    if not ordered and len(hinted) == 1:
        catalogs, ordered = [*hinted, *(c for c in catalogs if c is not hinted[0])], True
    joined = Catalog(" + ".join(c.title for c in catalogs), {}, ordered=ordered)
    keys = _keys(catalogs, joined.title)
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
            if v.kind != "text" and not v.coordinate and name not in keys:
                own.append(name)
        for name, v in catalog.parameters.items():
            if is_placeholder(name) and split_index(name)[1]:
                name = bare + name.removeprefix("X")
            joined.parameters.setdefault(name, replace(v, name=name))
        joined.aliases |= dict.fromkeys(_handles(catalog), tuple(own))
        joined.files[catalog.title] = tuple(own)
        joined.notes += catalog.notes
    return joined


def _prefixes(catalogs: Sequence[Catalog]) -> list[str]:
    """The files' stems, with as many of their folders as it takes to tell them apart."""
    paths = [[*c.title.split("/")[:-1], _stem(c)] for c in catalogs]
    for depth in range(1, max(map(len, paths))):
        if len(set(prefixes := ["/".join(path[-depth:]) for path in paths])) == len(paths):
            return prefixes
    return [c.title for c in catalogs]


def _bare_names(catalogs: Sequence[Catalog]) -> list[str]:
    """What to call the one unnamed array of each file."""
    stems = _prefixes(catalogs)
    if len(catalogs) > 2:
        return ["X", *stems[1:]]
    return ["y", "X"] if [stem.lower() for stem in stems] == ["y", "x"] else ["X", "y"]


def _keys(catalogs: Sequence[Catalog], title: str) -> set[str]:
    """Coordinates and run numbers that several files hold. Rows are paired by position alone."""
    first: dict[str, tuple[Catalog, Variable]] = {}
    verdicts: dict[str, bool] = {}
    for catalog in catalogs:
        for name, v in catalog.variables.items():
            owner, other = first.setdefault(name, (catalog, v))
            if other is v or not v.named or v.kind == "repeated":
                continue
            if not v.coordinate and _signature(owner) == _signature(catalog):
                verdicts.setdefault(name, False)  # the same results for another case
                continue
            verdicts[name] = same = _equal(other, v)
            if not same and other.shape and (v.coordinate or _is_label(v)):
                raise InputError(
                    f"{name!r} differs between the files {title}, so their rows cannot be paired. "
                    "Give them the same rows in the same order."
                )
    return {name for name, same in verdicts.items() if same}


def _blocks(v: Variable) -> Iterator[np.ndarray]:
    read = v.array.read if v.kind == "number" else v.array.labels
    if not v.shape:
        yield read(()).values
        return
    step = max(1, _COMPARED_CELLS // max(1, math.prod(v.shape[1:])))
    for start in range(0, v.shape[0], step):
        rows = slice(start, min(start + step, v.shape[0]))
        yield read((rows, *v.array.whole[1:]), v.columns).values


def _equal(first: Variable, second: Variable) -> bool:
    if (first.shape, first.units, first.calendar) != (second.shape, second.units, second.calendar):
        return False
    pairs = zip(_blocks(first), _blocks(second), strict=True)
    return all(np.array_equal(labels.encode(a).ravel(), labels.encode(b).ravel()) for a, b in pairs)


def _is_label(v: Variable) -> bool:
    values = next(_blocks(v), np.empty(0))
    return v.kind == "text" or bool((values == np.round(values)).all())


def choose_among_files(catalog: Catalog, request: ReadRequest) -> Roles:
    """What is not named comes from the other files: inputs from the first, then outputs."""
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
