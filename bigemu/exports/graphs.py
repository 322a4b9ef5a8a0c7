"""Build ONNX graphs with Python arithmetic, from operators that onnxruntime has in float64."""

from collections.abc import Callable, Iterator
from itertools import count
from typing import Any

import numpy as np
from onnx import TensorProto, helper, numpy_helper

from bigemu.exports.parts import in_single

OPSET, IR_VERSION = 17, 8
REAL, WHOLE, TRUTH = TensorProto.DOUBLE, TensorProto.INT64, TensorProto.BOOL
# A constant of this many values is stored in single precision if that changes none of them. For
# fewer, the node that widens them again would take more room than is saved.
_LEAST_SINGLES = 64
# Below this size, sinh and asinh come from their series. A higher limit would need more terms, and
# a lower one would lose more digits to cancellation in the other formulas.
_SERIES_BELOW = 1e-3


class Tensor:
    """A value in a graph. Arithmetic on it adds nodes to the graph or loop body being built."""

    __array_ufunc__ = None  # makes NumPy defer to this class when an array is on the left

    def __init__(self, graph: "Graph", name: str) -> None:
        self.graph = graph
        self.name = name

    def op(self, kind: str, *others: Any, **attributes: Any) -> "Tensor":
        return self.graph.op(kind, self, *others, **attributes)

    def __add__(self, other: Any) -> "Tensor":
        return self.op("Add", other)

    def __radd__(self, other: Any) -> "Tensor":
        return self + other

    def __sub__(self, other: Any) -> "Tensor":
        return self.op("Sub", other)

    def __rsub__(self, other: Any) -> "Tensor":
        return self.graph.op("Sub", other, self)

    def __mul__(self, other: Any) -> "Tensor":
        return self.op("Mul", other)

    def __rmul__(self, other: Any) -> "Tensor":
        return self * other

    def __truediv__(self, other: Any) -> "Tensor":
        return self.op("Div", other)

    def __rtruediv__(self, other: Any) -> "Tensor":
        return self.graph.op("Div", other, self)

    def __matmul__(self, other: Any) -> "Tensor":
        return self.op("MatMul", other)

    def __neg__(self) -> "Tensor":
        return self.op("Neg")

    def squared(self) -> "Tensor":
        return self * self

    def sqrt(self) -> "Tensor":
        return self.op("Sqrt")

    def exp(self) -> "Tensor":
        return self.op("Exp")

    def expm1(self) -> "Tensor":
        half = self.op("Min", 1.0) * 0.5
        tangent = half.op("Tanh")
        return self.op("Less", 1.0).choose(2 * tangent / (1 - tangent), self.exp() - 1)

    def sinh(self) -> "Tensor":
        square = self.squared()
        series = self * (1 + square * (1 / 6 + square * (1 / 120)))
        grown = self.exp()
        return self.op("Abs").op("Less", _SERIES_BELOW).choose(series, (grown - 1 / grown) * 0.5)

    def asinh(self) -> "Tensor":
        square = self.squared()
        series = self * (1 - square * (1 / 6 - square * (3 / 40)))
        size = self.op("Abs")
        logarithm = size.op("Less", 1e100).choose(  # beyond that the square might overflow
            (size + (square + 1).sqrt()).op("Log"), size.op("Log") + np.log(2)
        )
        signed = self.op("Less", 0.0).choose(-logarithm, logarithm)
        return size.op("Less", _SERIES_BELOW).choose(series, signed)

    def at_least(self, low: Any) -> "Tensor":
        """Return the larger values. Unlike Max, this keeps a NaN in every onnxruntime."""
        return self.op("Less", low).choose(low, self)

    def at_most(self, high: Any) -> "Tensor":
        return self.op("Greater", high).choose(high, self)

    def clipped(self, low: Any, high: Any) -> "Tensor":
        return self.op("Max", low).op("Min", high)

    def choose(self, if_true: Any, if_false: Any) -> "Tensor":
        return self.op("Where", if_true, if_false)

    def real(self) -> "Tensor":
        return self.op("Cast", to=REAL)

    def take(self, indices: Any, axis: int = 1) -> "Tensor":
        return self.op(
            "Gather", indices if isinstance(indices, Tensor) else whole(indices), axis=axis
        )

    def reshaped(self, *shape: int) -> "Tensor":
        return self.op("Reshape", whole(shape), allowzero=1)

    def unsqueezed(self, axis: int) -> "Tensor":
        return self.op("Unsqueeze", whole([axis]))

    def sum(self, axis: int = 1, keep: bool = True) -> "Tensor":
        return self.op("ReduceSum", whole([axis]), keepdims=int(keep))

    def least(self) -> "Tensor":
        return self.op("ReduceMin", axes=[1])

    def most(self) -> "Tensor":
        return self.op("ReduceMax", axes=[1])

    def smallest(self, count: int, width: int) -> "Tensor":
        """Return the `count` smallest of the `width` values in each row."""
        # An old onnxruntime crashes the process if TopK is given no rows, so it gets a spare one.
        padded = self.op("Concat", np.zeros((1, width)), axis=0)
        found = padded.op("TopK", whole([count]), outputs=2, axis=1, largest=0)
        return found.op("Slice", whole([0]), whole([-1]), whole([0]))

    def is_finite_row(self) -> "Tensor":
        """Return a mask (n, 1) of the rows that hold no NaN and no infinity."""
        return (self * 0).sum().op("Equal", 0.0)

    def nonzero(self) -> "Tensor":
        """Return the indices at which a vector is above zero."""
        return self.op("Greater", np.zeros(1)).op("NonZero").take(0, axis=0)


def whole(values: Any) -> np.ndarray:
    return np.asarray(values, np.int64)


class Graph:
    """The nodes and the constants of an ONNX graph that is being built."""

    def __init__(self) -> None:
        self.nodes: list[Any] = []
        self.constants: list[Any] = []
        self._numbers: Iterator[int] = count()

    def named(self, kind: str) -> Tensor:
        return Tensor(self, f"{kind.lower()}_{next(self._numbers)}")

    def constant(self, value: Any) -> Tensor:
        # A lone number becomes a 1 × 1 matrix, since onnxruntime would fuse a scalar into a
        # neighbouring operator in single precision.
        array = value if isinstance(value, np.ndarray) else np.full((1, 1), float(value))
        array = array if array.dtype.kind in "ib" else array.astype(np.float64)
        single = in_single(array) if array.dtype == float and array.size >= _LEAST_SINGLES else None
        found = self.named("value")
        self.constants.append(
            numpy_helper.from_array(array if single is None else single, found.name)
        )
        return found if single is None else found.real()

    def op(self, kind: str, *inputs: Any, outputs: int = 1, **attributes: Any) -> Tensor:
        """Add a node, and return its first output. Inputs that are not tensors become constants."""
        names = [(v if isinstance(v, Tensor) else self.constant(v)).name for v in inputs]
        results = [self.named(kind) for _ in range(outputs)]
        self._add_node(kind, names, [result.name for result in results], attributes)
        return results[0]

    def output(self, name: str, value: Tensor) -> Tensor:
        """Return `value` under a name that the host will ask for."""
        self._add_node("Identity", [value.name], [name], {})
        return Tensor(self, name)

    def _add_node(
        self, kind: str, inputs: list[str], outputs: list[str], attributes: dict[str, Any]
    ) -> None:
        # The standard lets a node have no name. But onnxruntime before 1.22 derives the names of
        # the nodes that it fuses from them, and refuses the graph when two of those are the same.
        node = helper.make_node(kind, inputs, outputs, name=f"node_{outputs[0]}", **attributes)
        self.nodes.append(node)

    def side_by_side(self, pieces: list[Tensor]) -> Tensor:
        return pieces[0] if len(pieces) == 1 else self.op("Concat", *pieces, axis=1)

    def fold(
        self, items: Tensor, start: Tensor, step: Callable[[Tensor, Tensor], Tensor]
    ) -> Tensor:
        """Add a loop that sets `total = step(item, total)` for each item, and return the total.

        `items` is a vector of integers. The total is a matrix, and begins as `start`.
        """
        outer = self.nodes
        self.nodes = []
        turn, going, total = map(self.named, ("turn", "going", "total"))
        results = going.op("Identity"), step(items.take(turn, axis=0), total)
        body = helper.make_graph(
            self.nodes,
            turn.name,
            [declared(turn, WHOLE, []), declared(going, TRUTH, []), declared(total, REAL, None)],
            [declared(results[0], TRUTH, []), declared(results[1], REAL, None)],
        )
        self.nodes = outer
        return self.op("Loop", items.op("Size"), np.array(True), start, body=body)


def declared(tensor: Tensor, kind: int, shape: list[Any] | None) -> Any:
    return helper.make_tensor_value_info(tensor.name, kind, shape)
