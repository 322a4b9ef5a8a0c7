"""JSON Lines, rewritten as a Feather file. Arrow parses tidy files, and Python the others."""

import io
import json
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import pyarrow as pa
import pyarrow.json

from bigemu.data.readers.arrow import NOTE
from bigemu.data.readers.text.layout import head_of
from bigemu.data.readers.text.numbers import MISSING
from bigemu.data.readers.text.source import MAX_LINE_BYTES, Source, shown, tidy
from bigemu.data.spelling import listing

# A file may have this many distinct keys. More would admit wider rows, and take longer to refuse a
# file that makes up a key in every row.
MOST_KEYS = 100_000
# A key is rare if under this share of the rows have it. If there are more than so many rare keys,
# they are left out, since their empty cells would outweigh the data.
_RARE_SHARE, _MOST_RARE = 0.01, 100
# The keys and types of a tidy file all show in this many bytes. More would admit more files to the
# fast parser, and take longer to turn the others away.
_SAMPLED_BYTES = 2**14
_COMMENTS = r"\A(?:\s*+(?:#|//|```).*\n)*+\s*"


def is_json_lines(source: Source) -> bool:
    """Return whether a file starts with a whole object on one line, and refuse any other JSON."""
    start = tidy(source.decode(source.start(), final=False))
    if not re.match(_COMMENTS + r'(?:\[\s*[\[{]|\{\s*")', start):
        return False
    text = re.sub(_COMMENTS, "", head_of(source))
    first, _, rest = text.partition("\n")
    is_document = not rest.strip() and source.location.path.endswith(".json")
    if first.rstrip().endswith("}") and first.startswith("{") and not is_document:
        return True
    raise source.error("it is JSON. Write one run on each line, as JSON Lines.")


def to_feather(source: Source, path: str) -> None:
    """Write the file as a table. Nested keys become columns such as ``params.mach``."""
    table = _parsed_by_arrow(source) or _parsed_by_python(source)
    with pa.ipc.new_file(path, table.schema) as file:
        file.write_table(table, 2**16)


def _parsed_by_arrow(source: Source) -> pa.Table | None:
    """Return the table if it is dense and its first rows show every key and type; else None."""
    options = pa.json.ReadOptions(use_threads=False, block_size=MAX_LINE_BYTES)
    with source.open() as file, suppress(pa.ArrowException):
        head = file.read(_SAMPLED_BYTES) + file.readline(MAX_LINE_BYTES)
        # Arrow would round an integer of over 64 bits, and gives every row a cell for every key.
        if re.search(rb"[:\s]-?\d{19}", head) or head.count(b"{") * head.count(b":") > 2**23:
            return None
        first = pa.json.read_json(io.BytesIO(head), options)
        content = head + file.read()
        if not 0 < _flat(first).num_columns * content.count(b"{") < 4 * len(content):
            return None
        strict = pa.json.ParseOptions(first.schema, unexpected_field_behavior="error")
        table = _flat(pa.json.read_json(pa.BufferReader(content), options, strict))
        table.validate(full=True)
        names = set(table.column_names)
        return table if table.num_columns == len(names) <= MOST_KEYS else None
    return None


def _flat(table: pa.Table) -> pa.Table:
    while any(map(pa.types.is_struct, table.schema.types)):
        table = table.flatten()
    return table


def _parsed_by_python(source: Source) -> pa.Table:
    places = defaultdict[str, list[int]](list)
    values = defaultdict[str, list[Any]](list)
    n_rows = 0
    for line, record in _records(source):
        for key, value in record.items():
            places[key].append(n_rows)
            values[key].append(value)
        n_rows += 1
        if len(places) > MOST_KEYS:
            raise source.error(
                f"a file may have {MOST_KEYS:,} distinct keys, and this one has more. Give every "
                "row the same keys, with names and ids as values.",
                line,
            )
    rare = [key for key, rows in places.items() if len(rows) < _RARE_SHARE * n_rows]
    rare = rare if len(rare) > _MOST_RARE else []
    for key in rare:
        del places[key]
    columns = {}
    for key, rows in places.items():
        cells = values.pop(key)
        if len(rows) < n_rows:
            cells = list(map(dict(zip(rows, cells, strict=True)).get, range(n_rows)))
        columns[key] = _column(cells)
    note = f"{source.title}: keys that few rows have are left out: {listing(rare, 5)}."
    return pa.table(columns, metadata={NOTE: note} if rare else None)


def _records(source: Source) -> Iterator[tuple[int, dict[str, Any]]]:
    """Yield each line's number, and its object with the nested keys flattened."""
    decode = json.JSONDecoder(object_pairs_hook=_flattened, strict=False).decode
    with source.open() as file:
        text = io.TextIOWrapper(file, source.encoding, "surrogateescape")
        for number, line in enumerate(iter(lambda: text.readline(MAX_LINE_BYTES + 1), ""), 1):
            if len(line) > MAX_LINE_BYTES:
                raise source.too_long(number)
            line = tidy(line).strip(" \t\n\x1a")
            if not line or line.startswith(("#", "//", "```")):
                continue
            try:
                if not isinstance(record := decode(line), dict):
                    raise ValueError("it is not in braces")
            except (ValueError, RecursionError) as error:
                raise source.error(
                    f"each line must be one JSON object, and {shown(line)} is not "
                    f"({getattr(error, 'msg', error)}). Correct it or, if the file was cut off, "
                    "delete it.",
                    number,
                ) from None
            yield number, record


def _flattened(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if dict in map(type, dict(pairs).values()):
        nested = (
            {f"{k}.{n}": x for n, x in v.items()} if type(v) is dict else {k: v} for k, v in pairs
        )
        pairs = [pair for part in nested for pair in part.items()]
    if len(record := dict(pairs)) < len(pairs):
        raise ValueError("it has a key twice")
    return record


def _column(cells: list[Any]) -> pa.Array:
    """Return numbers, dates or lists of numbers if all the cells are of that kind, or else text."""
    kinds = set(map(type, cells)) - {type(None)}
    if str in kinds and len(kinds) > 1:  # such as "NaN" for a failed run
        cells = [None if type(v) is str and re.match(MISSING, v) else v for v in cells]
        kinds = set(map(type, cells)) - {type(None)}
    with suppress(pa.ArrowException, OverflowError, UnicodeError):
        if kinds == {list}:
            inner = {type(item) for cell in cells for item in cell or ()}
            if inner <= {int, float, bool, type(None)}:
                lists = [cell and [v if v is None else float(v) for v in cell] for cell in cells]
                return pa.array(lists, pa.list_(pa.float64()))
        elif kinds == {int}:  # a decimal holds a long id exactly
            is_long = max(abs(v or 0) for v in cells) >= 2**63
            return pa.array(cells, pa.decimal256(76) if is_long else pa.int64())
        elif kinds == {bool}:
            return pa.array(cells)
        elif kinds and kinds <= {int, float}:
            return pa.array([v if v is None else float(v) for v in cells], pa.float64())
        elif kinds == {str}:
            zone = re.search(r":\d\d(Z|[-+][\d:]+)$", next(filter(None, cells), ""))
            return pa.array(cells).cast(pa.timestamp("s", zone and "UTC"))
    texts = [v if v is None else str(v).encode(errors="replace") for v in cells]
    return pa.array(texts, pa.string())
