"""An opened data set: a schema and the parts that hold its rows."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from html import escape
from itertools import groupby
from operator import attrgetter
from typing import Any

from bigemu import text
from bigemu.data.blocks import Block, Part, Span, batch_spans
from bigemu.data.schema import Quantity, Schema

# Larger blocks spread the cost of a read over more rows, and take more of each thread's memory.
BLOCK_BYTES = 16 * 2**20
# Narrow rows are also limited by count, since the working arrays of a pass outweigh the rows
# themselves. The trade is the same as above.
MAX_BLOCK_ROWS = 2**18
# A summary shows at most this many names or notes. More would tell more, and be harder to scan.
_SHOWN = 12


@dataclass(frozen=True, repr=False)
class Dataset:
    """Named columns in blocks of rows, which are read only when they are needed."""

    schema: Schema
    parts: tuple[Part, ...]
    notes: tuple[str, ...] = ()  # remarks for the user on how the source was read
    recipe: dict[str, Any] | None = None  # JSON arguments of `open_data` that open it again
    only: tuple[Span, ...] | None = None  # when set, only these spans are read
    offered: tuple[str, ...] = ()  # the variables of the source, used or not, for messages
    reopen: Callable[..., "Dataset"] | None = None  # opens it afresh, with some arguments changed

    @property
    def n_rows(self) -> int:
        """The number of rows in the source, before any unusable row is dropped."""
        if self.only is not None:
            return sum(span.stop - span.start for span in self.only)
        return sum(part.n_rows for part in self.parts)

    @property
    def block_rows(self) -> int:
        columns = len(self.schema.input_names) + len(self.schema.output_names)
        return max(1, min(MAX_BLOCK_ROWS, BLOCK_BYTES // (8 * columns)))

    @property
    def has_few_blocks(self) -> bool:
        # With more blocks than this, even a step that only visits each one is slow enough to need a
        # progress message.
        return self.n_rows < 1000 * self.block_rows

    def spans(self) -> Iterator[Span]:
        if self.only is not None:
            for index, spans in groupby(self.only, attrgetter("part")):
                yield from self._cut(index, spans)
            return
        for index, part in enumerate(self.parts):
            for start, stop in part.cuts(self.block_rows):
                yield Span(index, start, stop)

    def _cut(self, index: int, spans: Iterable[Span]) -> Iterator[Span]:
        """Yield one part's spans, given in order, with long ones split at chunk boundaries."""
        size = self.block_rows
        edge = 0
        edges = (stop for _, stop in self.parts[index].cuts(size))
        for _, start, stop in spans:
            while stop - start > size and edge < stop:
                if edge > start:
                    yield Span(index, start, edge)
                    start = edge
                edge = next(edges)
            yield Span(index, start, stop)

    def blocks(self) -> Iterator[Block]:
        """Yield the blocks lazily, so that a huge source's list of them is never in memory."""
        return batch_spans(self.spans(), self.block_rows)

    def _summary(self) -> dict[str, str]:
        places = [part.location or "memory" for part in self.parts]
        return {
            "rows": f"{self.n_rows:,}",
            "inputs": _describe(self.schema.inputs),
            "outputs": _describe(self.schema.outputs),
            "source": text.listed(places, 1),
        }

    def __repr__(self) -> str:
        return f"<bigemu data: {'; '.join(f'{k} {v}' for k, v in self._summary().items())}>"

    def _repr_html_(self) -> str:
        lines = [*self._summary().items(), *(("note", note) for note in self.notes[:_SHOWN])]
        cells = "".join(f"<tr><th>{k}</th><td>{escape(v)}</td></tr>" for k, v in lines)
        return f"<table><caption>bigemu data</caption>{cells}</table>"


def _describe(quantities: tuple[Quantity, ...]) -> str:
    def show(q: Quantity) -> str:
        words = q.name + (f" {q.shape}" if q.shape else "") + (f" [{q.units}]" if q.units else "")
        return words if words.isprintable() else repr(words)

    return text.listed(quantities, _SHOWN, show) or "none"
