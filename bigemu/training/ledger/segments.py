"""Cut a block into segments of consecutive rows, each with a hash of its content.

A segment's hash is the sum of its rows' hashes, so segments can be split, joined and found again.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from bigemu.data.blocks import Block, Rows, Span
from bigemu.store.ledger import ABSORBED


def spans_of(block: Block) -> Iterator[tuple[Span, slice]]:
    """Yield each span of a block, with the slice of the block's rows that it occupies."""
    offset = 0
    for span in block:
        yield span, slice(offset, offset := offset + span.stop - span.start)


def states_of(rows: Rows) -> np.ndarray:
    """Return a ledger state for each row: `ABSORBED`, or −1 if the row is unwritten."""
    states = np.full(len(rows), ABSORBED, np.int8)
    if rows.unwritten is not None:
        states[rows.unwritten] = -1
    return states


def segments_in(
    block: Block,
    content: np.ndarray,
    states: np.ndarray,
    edges: Mapping[int, np.ndarray] | None = None,
) -> np.ndarray:
    """Return a block's segments, as a uint64 table of (part, start, stop, content, state).

    `content` and `states` give each row's hash and state. A segment ends where the state changes,
    and at the `edges` of its part. Unwritten rows are left out.
    """
    tables = []
    for span, own in spans_of(block):
        given = () if edges is None else edges[span.part] - span.start
        starts = np.union1d(np.r_[0, given], np.flatnonzero(np.diff(states[own])) + 1).astype(int)
        starts = starts[(starts >= 0) & (starts < span.stop - span.start)]
        table = np.empty((len(starts), 5), np.uint64)
        state = states[own][starts]
        table[:, 0] = span.part
        table[:, 4] = np.maximum(state, 0)
        table[:, 1] = span.start + starts
        table[:, 2] = np.r_[span.start + starts[1:], span.stop]
        table[:, 3] = np.add.reduceat(content[own], starts)
        tables.append(table[state >= 0])
    return np.concatenate(tables)


def joined(table: np.ndarray, edges: Mapping[int, np.ndarray]) -> np.ndarray:
    """Merge the segments that touch and have one state, except across their part's `edges`."""
    part, start, stop, content, state = table.T
    touching = (part[1:] == part[:-1]) & (start[1:] == stop[:-1]) & (state[1:] == state[:-1])
    for index in np.unique(part[1:][touching]).tolist():
        own = part[1:] == index
        touching[own] &= ~np.isin(start[1:][own], edges[index])
    if not touching.any():
        return table
    first = np.flatnonzero(np.r_[True, ~touching])
    result = table[first]
    result[:, 2] = stop[np.r_[~touching, True]]
    result[:, 3] = np.add.reduceat(content, first)
    return result
