"""Evaluate a function of the inputs at any kind of X, and give results of the same kind."""

import uuid
from collections.abc import Callable, Sequence
from functools import partial
from operator import getitem
from typing import Any

import numpy as np

from bigemu.data.arguments import as_dataset, as_scored, check_matrix, open_inputs
from bigemu.data.blocks import Reader, Rows, Span, batch_spans
from bigemu.data.dataset import Dataset
from bigemu.data.readers.catalog import extent
from bigemu.data.readers.extras import is_from
from bigemu.data.readers.frames import empty_like
from bigemu.data.readers.labelled import as_frame
from bigemu.data.readers.memory import to_numbers
from bigemu.data.readers.objects import is_dask_frame
from bigemu.data.readers.paths import is_path
from bigemu.data.schema import Schema
from bigemu.data.selection import grids
from bigemu.data.selection.alignment import wrong_width
from bigemu.data.selection.part import ArrayPart

Function = Callable[[np.ndarray], tuple[np.ndarray, ...]]


def apply(
    function: Function, X: Any, like: Schema, n_results: int, *, per: str = "output"
) -> tuple[Any, ...]:
    """Evaluate `function` at X, giving NumPy for NumPy, lazy for lazy and a grid for a grid.

    For n rows, k outputs and p inputs, each result is (n, k) if `per` is "output", (n,) if it is
    "row", (n,) bool if it is "flag", and (n, k, p) if it is "gradient". The k axis is dropped if
    `like.flat`.
    """
    dtype = np.dtype(bool if per == "flag" else np.float64)
    per = "row" if per == "flag" else per
    drop = like.flat and per != "row"
    if (matrix := _eager(X, like)) is not None:
        return _evaluate(function, matrix, drop)
    k = len(like.output_names)
    p = len(like.input_names)
    outputs = () if drop else (k,)
    tail = {"row": (), "output": outputs, "gradient": (*outputs, p)}[per]
    lazily = _Lazy(function, drop, n_results, tail, dtype)
    if is_from(X, "dask.array") or is_dask_frame(X):
        return lazily.on_chunks(X, like)
    data = open_inputs(X, like)
    part = data.parts[0]
    xarray = is_from(X, "xarray")
    if xarray and not X.chunks:
        results = _on_grid(partial(_evaluate, function, drop=drop), data, n_results, tail, dtype)
    elif len(data.parts) == 1 and (xarray or grids.is_grid(part)):
        results = lazily.on_grid(data, 0)
    else:
        return lazily.on_rows(data)
    assert isinstance(part, ArrayPart)
    return tuple(grids.labelled(r, part, like, per, X if xarray else None) for r in results)


def as_matrix(X: Any, like: Schema) -> np.ndarray:
    """Return X as an (n, p) float64 array in the model's columns and units.

    A grid is flattened in C order.
    """
    if (matrix := _eager(X, like)) is not None:
        return matrix
    data = open_inputs(X, like)
    p = len(like.input_names)
    read = partial(_on_grid, lambda X: (X,), data, count=1, tail=(p,), dtype=np.float64)
    return np.concatenate([read(index=i)[0].reshape(-1, p) for i in range(len(data.parts))])


def score_arguments(X: Any, y: Any, sample_weight: Any, like: Schema) -> tuple[Any, Any, Any]:
    """Return X, y and the weights in a form that scikit-learn's `score` can compare.

    It cannot compare xarray variables that have dimensions within a row, so those become matrices.
    """
    if like.row_dims and is_from(X, "xarray"):
        if is_from(y, "xarray"):
            (part,) = as_dataset(X, y, sample_weight=sample_weight, like=like).parts
            rows = part.read(0, part.n_rows)
            return like.spelt(rows.X), rows.Y, rows.weights
        X = like.spelt(as_matrix(X, like))
    return X, *as_scored(X, y, sample_weight, like)


def _eager(X: Any, like: Schema) -> np.ndarray | None:
    """Return X as a matrix, or None if it is lazy or an xarray object."""
    if isinstance(X, list | tuple):
        X = as_frame(X, like.input_names)
    if like.labels and like.text_columns:
        is_lazy = isinstance(X, Dataset) or is_path(X) or _is_lazy(X)
        return None if is_lazy else _read_all(open_inputs(X, like))
    if type(X) is np.ndarray and X.dtype.kind in "fiub":
        values = X
    elif type(X).__name__ == "DataFrame" and (plain := _plain_frame(X, like)) is not None:
        values = plain
    elif isinstance(X, list | tuple) and not is_path(X) and (values := np.asarray(X, object)).ndim:
        if values.size and not isinstance(values.flat[0], int | float | np.number):
            return _read_all(open_inputs(X, like))
        values = to_numbers(X, "X")
    elif isinstance(X, Dataset) or is_path(X) or _is_lazy(X):
        return None
    else:
        return _read_all(open_inputs(X, like))
    if values.ndim != 2 or values.shape[1] != len(like.input_names):
        check_matrix(values.shape)
        raise wrong_width(values.shape[1], like.inputs)
    return values.astype(np.float64, copy=False)


def _is_lazy(X: Any) -> bool:
    return any(is_from(X, package) for package in ("dask", "dask_expr", "zarr", "xarray"))


def _plain_frame(frame: Any, like: Schema) -> np.ndarray | None:
    """Return a pandas frame's values if it holds just the model's inputs, as plain numbers.

    This is a fast path. Any other frame gives None.
    """
    if not hasattr(frame, "iat"):
        return None
    names = frame.columns.tolist()
    if len(names) != len(like.input_names) or set(names) != set(like.input_names):
        return None
    values = frame.to_numpy()
    if values.dtype.kind not in "fiub":
        return None
    if tuple(names) == like.input_names:
        return values
    return values[:, [names.index(name) for name in like.input_names]]


def _read_all(data: Dataset) -> np.ndarray:
    return Rows.concatenate([part.read(0, part.n_rows) for part in data.parts]).X


def _evaluate(function: Function, X: np.ndarray, drop: bool) -> tuple[np.ndarray, ...]:
    results = function(X)
    return tuple([result[:, 0] for result in results]) if drop else tuple(results)


def _on_grid(
    function: Function, data: Dataset, count: int, tail: tuple[int, ...], dtype: Any, index: int = 0
) -> list[np.ndarray]:
    """Evaluate `function` on one part now, giving `count` arrays in the shape of its grid."""
    part = data.parts[index]
    assert isinstance(part, ArrayPart)
    results = [np.empty(part.tiling.shape + tail, dtype) for _ in range(count)]
    for box, start, stop in part.tiling.regular(data.block_rows)[1]:
        for result, values in zip(results, function(part.read(start, stop).X), strict=True):
            result[box] = values.reshape(extent(box) + tail)
    return results


class _Lazy:
    """A builder of Dask arrays for the `count` results of one function.

    The arrays share one evaluation of each block, and one copy of the function. `tail` is the shape
    of one row's result, and `drop` says that the axis of outputs is dropped.
    """

    def __init__(
        self, function: Function, drop: bool, count: int, tail: tuple[int, ...], dtype: Any
    ) -> None:
        import dask

        self.token = uuid.uuid4().hex
        self.function = dask.delayed(function, name=f"model-{self.token}", traverse=False)
        self.drop = drop
        self.count = count
        self.tail = tail
        self.dtype = dtype
        # Limit a block's rows, so that its results stay small in memory.
        self.rows = max(1, min(2**18, 2**22 // int(np.prod(tail))))

    def on_chunks(self, X: Any, like: Schema) -> tuple[Any, ...]:
        """Evaluate on the chunks of a Dask X, so that unknown lengths need not be computed."""
        if is_dask_frame(X):
            as_matrix(empty_like(X), like)  # wrong columns are refused now, not when it is computed
            blocks = X.to_delayed()
            lengths = (np.nan,) * X.npartitions
        else:
            check_matrix(X.shape)
            if not np.isnan(X.shape[1]) and not like.text_columns:
                as_matrix(np.zeros((1, X.shape[1]), X.dtype), like)
            X = X.rechunk({1: -1}) if X.numblocks[1] > 1 else X
            blocks = X.to_delayed()[:, 0]
            lengths = X.chunks[0]
        work = partial(_at_block, like, self.drop)
        return self._arrays([self._task(work, [block]) for block in blocks], (lengths,))

    def on_rows(self, data: Dataset) -> tuple[Any, ...]:
        import dask.array as da

        if not all(isinstance(p, ArrayPart) and p.tiling.in_c_order for p in data.parts):
            pieces = zip(*(self.on_grid(data, i) for i in range(len(data.parts))), strict=True)
            return tuple(
                da.concatenate([a.reshape(-1, *self.tail) for a in arrays]) for arrays in pieces
            )

        rows = min(self.rows, data.block_rows)
        spans = data.only or (
            Span(i, *cut) for i, p in enumerate(data.parts) for cut in p.cuts(rows)
        )
        blocks = list(batch_spans(spans, rows)) or [(Span(0, 0, 0),)]
        lengths = tuple(sum(s.stop - s.start for s in block) for block in blocks)
        tasks = [
            self._task(
                partial(_at_rows, (length, *self.tail), self.drop),
                [data.parts[s.part].reader(s.start, s.stop) for s in block],
            )
            for block, length in zip(blocks, lengths, strict=True)
        ]
        return self._arrays(tasks, (lengths,))

    def on_grid(self, data: Dataset, index: int) -> list[Any]:
        import dask.array as da

        part = data.parts[index]
        assert isinstance(part, ArrayPart)
        if not part.n_rows:
            return [da.empty(part.tiling.shape + self.tail, dtype=self.dtype)] * self.count
        chunk, boxes = part.tiling.regular(min(self.rows, data.block_rows))
        tasks = [
            self._task(
                partial(_at_rows, extent(box) + self.tail, self.drop), [part.reader(start, stop)]
            )
            for box, start, stop in sorted(boxes, key=lambda item: [side.start for side in item[0]])
        ]
        return list(self._arrays(tasks, da.core.normalize_chunks(chunk, part.tiling.shape)))

    def _task(self, work: Any, sources: Sequence[Any]) -> Any:
        import dask

        name = f"predict-{uuid.uuid4().hex}"
        return dask.delayed(work, name=name)(self.function, *sources, dask_key_name=f"{name}-0")

    def _arrays(self, tasks: Sequence[Any], chunks: tuple[tuple[Any, ...], ...]) -> tuple[Any, ...]:
        """Build one Dask array for each result, from tasks in the C order of `chunks`."""
        import dask.array as da
        from dask.highlevelgraph import HighLevelGraph

        chunks = (*chunks, *((n,) for n in self.tail))
        shared = HighLevelGraph.merge(*(task.dask for task in tasks)).to_dict()
        meta = np.empty((0,) * len(chunks), self.dtype)
        arrays = []
        for result in range(self.count):
            name = f"result-{uuid.uuid4().hex}"
            places = np.ndindex(*map(len, chunks))
            own = {
                (name, *at): (getitem, t.key, result) for at, t in zip(places, tasks, strict=True)
            }
            arrays.append(da.Array({**shared, **own}, name, chunks, meta=meta))
        return tuple(arrays)


def _at_block(like: Schema, drop: bool, function: Function, block: Any) -> tuple[np.ndarray, ...]:
    return _evaluate(function, as_matrix(block, like), drop)


def _at_rows(
    shape: tuple[int, ...], drop: bool, function: Function, *readers: Reader
) -> tuple[np.ndarray, ...]:
    X = Rows.concatenate([read() for read in readers]).X
    return tuple(result.reshape(shape) for result in _evaluate(function, X, drop))
