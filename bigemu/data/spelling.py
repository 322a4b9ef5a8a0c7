"""Find the name that a user meant, and suggest similar names when there is no match."""

import difflib
import re
import unicodedata
from collections.abc import Collection, Iterable
from functools import lru_cache

from bigemu import text
from bigemu.errors import InputError

_FORMULA = re.compile(r"""[ "']*[-=+@＝＋－＠]""")


class MissingVariableError(InputError):
    """A source lacks a variable, which a writer may yet add."""


def is_placeholder(name: str) -> bool:
    """Return whether a name is X, y or one of their columns, and so describes nothing."""
    return split_index(name)[0] in ("X", "y", "Y")


@lru_cache(maxsize=2**16)
def fold(name: str) -> str:
    """Normalise a name for comparison, ignoring case, spaces, underscores and CSV escapes."""
    return re.sub(r"[\s_;\ufeff]+", "", unicodedata.normalize("NFKC", unescaped(name))).casefold()


def escaped(cell: str) -> str:
    """Return text in a form that no spreadsheet will take for a formula."""
    # A spreadsheet may be set to split cells at semicolons or tabs, inside quotes or not.
    cell = "".join(c if c.isprintable() else " " for c in cell).replace(";", "_")
    return f"'{cell}" if _FORMULA.match(cell) and not re.fullmatch(r"-[0-9.]+", cell) else cell


def unescaped(cell: str) -> str:
    """Remove the apostrophe with which `escaped` marks text that starts like a formula."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def find(name: str, names: Collection[str]) -> str | None:
    """Return `name`, or the only one of `names` that differs from it by case or spaces."""
    if name in names:
        return name
    folded = fold(name)
    alike = [other for other in names if fold(other) == folded]
    if len(alike) > 1:
        raise InputError(
            f"{name!r} could mean any of {listing(alike)}, which differ only by case or spaces. "
            "Spell it exactly as the one you mean."
        )
    return alike[0] if alike else None


def split_index(name: str) -> tuple[str, tuple[int, ...]]:
    """Split ``"y[3,4]"`` into ``("y", (3, 4))``. Any other name has an empty index."""
    match = re.fullmatch(r"(.+)\[(\d{1,18}(?:, ?\d{1,18})*)\]", name)
    return (match[1], tuple(map(int, match[2].split(",")))) if match else (name, ())


def listing(names: Iterable[str], limit: int = 20) -> str:
    """List up to `limit` names for a message, quoted so that control characters show."""
    return text.listed(list(names), limit, lambda name: repr(name[:200])) or "nothing"


def unknown_name(name: str, names: Collection[str], where: str, remedy: str = "") -> InputError:
    folded = {fold(other)[:200]: other for other in names}
    # A similarity cutoff under 0.6 would catch worse typos, and suggest unrelated names.
    near = [folded[key] for key in difflib.get_close_matches(fold(name)[:200], folded, 3, 0.6)]
    near += [other for other in names if other.endswith(f"/{name}") and other not in near]
    hint = f" Did you mean {listing(near, 5)}?" if near else ""
    return MissingVariableError(
        f"There is no {name[:200]!r} in {where}.{hint} Present: {listing(names)}. {remedy}".strip()
    )
