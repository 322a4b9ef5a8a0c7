"""An opened data set: a schema and the parts that hold its rows."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from bigemu.data.blocks import Block, Part, Span, batch_spans
from bigemu.data.schema import Schema

BLOCK_BYTES = 16 * 2**20
MAX_BLOCK_ROWS = 2**18


@dataclass(frozen=True)
class Dataset:
    """Named columns in row blocks, read only when a pass asks for them."""

    schema: Schema
    parts: tuple[Part, ...]
    notes: tuple[str, ...] = ()  # what the user should hear about how the source was read
    recipe: dict[str, Any] | None = None  # JSON arguments of `open_data` that open it again
    only: tuple[Span, ...] | None = None  # when set, passes see these spans and no others

    @property
    def n_rows(self) -> int:
        """Positions in the source, before any row is dropped."""
        if self.only is not None:
            return sum(span.stop - span.start for span in self.only)
        return sum(part.n_rows for part in self.parts)

    @property
    def block_rows(self) -> int:
        columns = len(self.schema.input_names) + len(self.schema.output_names)
        return max(1, min(MAX_BLOCK_ROWS, BLOCK_BYTES // (8 * columns)))

    def spans(self) -> Iterator[Span]:
        if self.only is not None:
            yield from self.only
            return
        for index, part in enumerate(self.parts):
            for start, stop in part.cuts(self.block_rows):
                yield Span(index, start, stop)

    def blocks(self) -> Iterator[Block]:
        """Planned lazily, so that the plan of a huge source is never held whole."""
        return batch_spans(self.spans(), self.block_rows)
