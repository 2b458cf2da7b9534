"""Evaluate PyTensor graphs on batches of points.

PyTensor's C and Numba backends take 5 to 50 seconds to compile an ordinary model. Its vectorised
graph, run one NumPy call to a node, needs no compiler and is about as fast on a batch. So only a
graph that cannot be run that way, as with a `scan` or a slice of varying length, is compiled.
"""

import contextlib
import copy
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Constant, FunctionGraph, rewrite_graph, vectorize_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.scan.op import Scan
from pytensor.tensor.basic import ARange, Nonzero
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.subtensor import AdvancedSubtensor, Subtensor
from pytensor.tensor.type import discrete_dtypes

from ._array_operations import array_operation
from ._program import Array

Function = Callable[[Array], list[Array]]

BLOCK_NUMBERS = 2**17  # in a block's largest array: a megabyte, which stays in the cache
WIDER = {"float32": "float64", "int8": "int64", "int16": "int64"}
# What a solver or a factorisation raises at a point where it fails. LinAlgError is a ValueError.
FAILURES = (ArithmeticError, AssertionError, IndexError, RuntimeError, ValueError)


@contextlib.contextmanager
def uncompiled() -> Iterator[None]:
    """Otherwise PyTensor calls the C++ compiler even to fold a constant."""
    with pytensor.config.change_flags(cxx=""), np.errstate(all="ignore"):
        yield


class Batched:
    """Graphs of the vector `point`, as a function of its rows. A row that fails gives NaN.

    Args:
        start: a row at which the graphs must not fail, so that a mistake in them is raised.
        hot: whether it is called often enough to repay a compilation.
    """

    def __init__(self, point: Any, outputs: Sequence[Any], start: Array, hot: bool = False) -> None:
        self._dtype, rows = point.dtype, np.stack([start, start]).astype(point.dtype)
        with uncompiled():
            outputs = _simplified(outputs)
            function = None
            if not any(isinstance(x.op, Scan) or _is_ragged(x) for x in toposort(outputs)):
                function = _if_it_runs(lambda: _vectorised(point, outputs, hot), rows)
            if function is None and hot:
                function = _if_it_runs(lambda: _looped(point, outputs, "NUMBA"), rows)
            self._function = function or _looped(point, outputs, pytensor.Mode("py", None))
            self._shapes = [result.shape[1:] for result in self._function(rows)]
        self._block = max(1, BLOCK_NUMBERS // _largest_array(outputs))

    def __call__(self, rows: Array) -> list[Array]:
        if not len(rows):
            return [np.empty((0, *shape)) for shape in self._shapes]
        blocks = np.array_split(rows.astype(self._dtype), math.ceil(len(rows) / self._block))
        with np.errstate(all="ignore"):
            return self._joined(blocks)

    def _joined(self, blocks: Sequence[Array]) -> list[Array]:
        return [np.concatenate(parts) for parts in zip(*map(self._forgiving, blocks), strict=True)]

    def _forgiving(self, rows: Array) -> list[Array]:
        try:
            return self._function(rows)
        except FAILURES:
            if len(rows) > 1:
                return self._joined(np.split(rows, len(rows)))
            return [np.full((1, *shape), np.nan) for shape in self._shapes]


def overflows(outputs: Sequence[Any]) -> bool:
    """PyTensor keeps a small whole number as an int8, in which 100 + 100 is -56."""
    for node in toposort(outputs):
        narrow = isinstance(node.op, Elemwise) and node.outputs[0].dtype in ("int8", "int16")
        if not (
            narrow and isinstance(node.op.scalar_op, ps.Add | ps.Sub | ps.Mul | ps.Pow | ps.Sqr)
        ):
            continue
        if all(x.owner or isinstance(x, Constant) for x in ancestors(node.outputs)):
            results = node.outputs[0], widened(node.outputs, {})[0]
            if np.not_equal(*(x.eval(mode="FAST_COMPILE") for x in results)).any():
                return True
    return False


def widened(outputs: Sequence[Any], inputs: dict[Any, Any]) -> list[Any]:
    """The graphs rebuilt on 64-bit `inputs`. A scan in float32 raises a TypeError."""
    new = dict(inputs)

    def wide(x: Any) -> Any:
        x = new.get(x, x)
        wider = WIDER.get(getattr(x, "dtype", ""))
        return x.astype(wider) if wider else x

    for node in toposort(outputs, blockers=list(inputs)):
        op = node.op
        if isinstance(op, OpFromGraph):  # its inner graph has the old types
            inner = dict(zip(op.inner_inputs, map(wide, node.inputs), strict=True))
            new |= zip(node.outputs, widened(op.inner_outputs, inner), strict=True)
            continue
        if isinstance(op, Elemwise) and op.scalar_op == ps.convert_to_float32:
            op = Elemwise(ps.convert_to_float64)
        elif getattr(op, "dtype", None) == "float32":
            op = copy.copy(op)
            op.dtype = "float64"
        new |= zip(node.outputs, op.make_node(*map(wide, node.inputs)).outputs, strict=True)
    return [wide(output) for output in outputs]


def _is_ragged(node: Any) -> bool:
    """Whether the size of its result may differ from row to row, as that of `x[:k]` does."""
    sized_by = [x for x in node.inputs if getattr(x, "dtype", "") in discrete_dtypes and x.owner]
    if isinstance(node.op, Subtensor):
        return bool(sized_by) and None in node.outputs[0].type.shape
    masks = [x for x in sized_by if x.dtype == "bool"]
    picks = isinstance(node.op, AdvancedSubtensor) and bool(masks)
    return picks or isinstance(node.op, ARange | Nonzero)


def _simplified(outputs: Sequence[Any]) -> list[Any]:
    graph = FunctionGraph(outputs=list(outputs), clone=True, copy_inputs=False)
    rewrite_graph(graph, include=("ShapeOpt", "canonicalize", "stabilize", "specialize"))
    return list(graph.outputs)


def _largest_array(outputs: Sequence[Any]) -> int:
    """For one point. An axis of unknown length is taken to be as long as the data's longest."""
    shapes = {x: x.type.shape for x in ancestors(outputs) if hasattr(x.type, "shape")}
    longest = max((n or 1 for shape in shapes.values() for n in shape), default=1)
    return max(
        max(math.prod(n or 1 for n in shape), longest)
        for x, shape in shapes.items()
        if not isinstance(x, Constant) or x in outputs
    )


def _if_it_runs(make: Callable[[], Function], rows: Array) -> Function | None:
    """A backend may lack an operation in many ways. The last one raises what is truly wrong."""
    with contextlib.suppress(Exception), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Numba will use object mode")
        (function := make())(rows)
        return function
    return None


def _looped(point: Any, outputs: Sequence[Any], mode: Any) -> Function:
    compiled = pytensor.function([point], outputs, mode=mode, on_unused_input="ignore")
    compiled.trust_input = True
    return lambda rows: [np.array(parts) for parts in zip(*map(compiled, rows), strict=True)]


def _vectorised(point: Any, outputs: Sequence[Any], hot: bool) -> Function:
    points = pt.tensor(dtype=point.dtype, shape=(None, *point.type.shape))
    ranks = [output.ndim for output in outputs]
    outputs = _simplified(_with_batch_axis(outputs, {point: points}))
    nodes = list(toposort(outputs))
    constants = {x: x.data for x in ancestors(outputs) if isinstance(x, Constant)}
    last_use = {x: node for node in nodes for x in node.inputs if x not in outputs}
    steps = [
        (_operation(node, hot), node, {x for x in node.inputs if last_use.get(x) is node})
        for node in nodes
    ]

    def run(rows: Array) -> list[Array]:
        values = constants | {points: rows}
        for operation, node, spent in steps:
            values.update(
                zip(node.outputs, operation(*[values[x] for x in node.inputs]), strict=True)
            )
            for x in spent:
                del values[x]
        results = [np.asarray(values[output]) for output in outputs]
        # An output that does not depend on the point has no axis for the rows.
        return [
            np.broadcast_to(x, (len(rows), *x.shape[x.ndim - rank :]))
            for x, rank in zip(results, ranks, strict=True)
        ]

    return run


def _with_batch_axis(outputs: Sequence[Any], inputs: dict[Any, Any]) -> list[Any]:
    """As `vectorize_graph`, but a node that has no batched form is boxed, and loops alone."""
    new = dict(inputs)
    for node in toposort(outputs):
        if not (varying := [x for x in dict.fromkeys(node.inputs) if x in new]):
            continue
        try:
            batched = vectorize_graph(node.outputs, {x: new[x] for x in varying})
        except NotImplementedError:
            box = OpFromGraph(varying, node.outputs).make_node(*varying)
            batched = vectorize_graph(box.outputs, {x: new[x] for x in varying})
        new |= zip(node.outputs, batched, strict=True)
    return [new.get(output, output) for output in outputs]


def _operation(node: Any, hot: bool) -> Callable[..., Sequence[Any]]:
    if function := array_operation(node):
        if len(node.outputs) > 1:
            return function
        dtype = node.outputs[0].dtype
        return lambda *inputs: [np.asarray(function(*inputs), dtype)]
    if hot and isinstance(node.op, Elemwise):
        raise NotImplementedError(f"{node.op} would call Python for each number")

    def perform(*inputs: Any) -> list[Any]:
        cells: list[list[Any]] = [[None] for _ in node.outputs]
        node.op.perform(node, inputs, cells)
        return [cell[0] for cell in cells]

    return perform
