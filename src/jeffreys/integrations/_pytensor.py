"""PyTensor's own backends, on batches of points.

JAX compiles a model in a second or two, and is the quickest on a batch. Numba comes with PyTensor
and runs any graph, but compiles for some seconds. Python needs no compiling, and is a hundred times
as slow as either.
"""

import contextlib
import copy
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pytensor
import pytensor.scalar as ps
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Constant, FunctionGraph, rewrite_graph
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.subtensor import AdvancedIncSubtensor, AdvancedSubtensor
from pytensor.tensor.type_other import NoneConst

from ._program import PRIOR_DRAWS, Array

Function = Callable[[Array], list[Array]]

FEW_ROWS = 4 * PRIOR_DRAWS  # which Python evaluates before a compiler is ready
WIDER = {"float32": "float64", "int8": "int64", "int16": "int64"}
# What a solver, a factorisation or a variable index raises at a point where it fails.
# LinAlgError is a ValueError.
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
        hot: whether it is called often enough to repay a compilation, even for a few rows.
    """

    def __init__(self, point: Any, outputs: Sequence[Any], start: Array, hot: bool = False) -> None:
        self._point, self._start, self._hot = point, start[None].astype(float), hot
        self._outputs = list(outputs)
        with uncompiled():
            python = self._function(pytensor.Mode("py", None), simplified(outputs))
            self._failed = [np.full(np.shape(x), np.nan) for x in python(self._start[0])]
        self._in_python = self._looped(python)

    def __call__(self, rows: Array) -> list[Array]:
        if not len(rows):
            return [np.empty((0, *x.shape)) for x in self._failed]
        function = self._compiled if self._hot or len(rows) > FEW_ROWS else self._in_python
        with np.errstate(all="ignore"):
            return function(np.ascontiguousarray(rows, float))

    @cached_property
    def _compiled(self) -> Function:
        """A backend may be missing, or lack an operation, in many ways."""
        for backend in (self._in_jax, self._in_numba):
            with contextlib.suppress(Exception), uncompiled(), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                warnings.filterwarnings("error", "Skipping .* Op")  # JAX would drop an assertion
                return backend()
        return self._in_python

    def _in_jax(self) -> Function:
        from ._jax import InBlocks, nan_beyond_bounds

        with _precision_left_alone():
            # Beside a float32 constant, even -inf, JAX may narrow what PyTensor would not.
            compiled = self._function("JAX", widened(self._outputs, {}, {"float32": "float64"}))
            function = compiled.vm.jit_fn
            if any(map(_may_take_an_index, compiled.maker.fgraph.apply_nodes)):
                function = nan_beyond_bounds(function)
            return InBlocks(function, self._start.shape[1], double=True)

    def _in_numba(self) -> Function:
        (function := self._function("NUMBA", _with_bounds_checks(self._outputs)))(self._start[0])
        return self._looped(function)

    def _function(self, mode: Any, outputs: list[Any]) -> Any:
        function = pytensor.function([self._point], outputs, mode, on_unused_input="ignore")
        function.trust_input = True
        return function

    def _looped(self, function: Function) -> Function:
        def forgiving(row: Array) -> list[Array]:
            try:
                return function(row)
            except FAILURES:
                return self._failed

        return lambda rows: [np.array(x) for x in zip(*map(forgiving, rows), strict=True)]


def _with_bounds_checks(outputs: list[Any]) -> list[Any]:
    """Given an array of indices, the Numba backend reads and writes wherever they point."""
    graph = FunctionGraph(outputs=outputs, clone=True, copy_inputs=False)
    for node in graph.toposort():
        if not (first := {AdvancedSubtensor: 1, AdvancedIncSubtensor: 2}.get(type(node.op))):
            continue
        # Before PyTensor 3, slices and new axes are inputs too.
        given = [k for k, x in enumerate(node.inputs[first:]) if x.type != NoneConst.type]
        for axis, place in enumerate(getattr(node.op, "idx_list", given)):
            index: Any = node.inputs[first + place] if isinstance(place, int) else None
            if "int" in getattr(index, "dtype", ""):
                size = node.inputs[0].shape[axis]
                checked = CheckAndRaise(IndexError)(
                    index, ((-size <= index) & (index < size)).all()
                )
                graph.change_node_input(node, first + place, checked)
    return list(graph.outputs)


def _may_take_an_index(node: Any) -> bool:
    """Constants have been folded, so any other whole number depends on the point."""
    inner = toposort(node.op.inner_outputs) if isinstance(node.op, HasInnerGraph) else ()
    types = [getattr(x, "dtype", "") for x in node.inputs if not isinstance(x, Constant)]
    return any("int" in x for x in types) or any(map(_may_take_an_index, inner))


@contextlib.contextmanager
def _precision_left_alone() -> Iterator[None]:
    """Importing PyTensor's JAX backend sets JAX's precision, which PyMC's JAX samplers rely on.

    So we undo both the setting and the import.
    """
    import jax

    before, double = set(sys.modules), jax.config.jax_enable_x64
    try:
        with jax.enable_x64():
            yield
    finally:
        for name in set(sys.modules) - before:
            if name.startswith("pytensor.link.jax.dispatch"):
                del sys.modules[name]
                jax.config.update("jax_enable_x64", double)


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


def widened(
    outputs: Sequence[Any], inputs: dict[Any, Any], types: dict[str, str] = WIDER
) -> list[Any]:
    """The graphs rebuilt on 64-bit `inputs`. A scan in float32 raises a TypeError."""
    new = dict(inputs)

    def wide(x: Any) -> Any:
        x = new.get(x, x)
        wider = types.get(getattr(x, "dtype", ""))
        return x.astype(wider) if wider else x

    for node in toposort(outputs, blockers=list(inputs)):
        op = node.op
        if isinstance(op, OpFromGraph):  # its inner graph has the old types
            inner = dict(zip(op.inner_inputs, map(wide, node.inputs), strict=True))
            new |= zip(node.outputs, widened(op.inner_outputs, inner, types), strict=True)
            continue
        if isinstance(op, Elemwise) and op.scalar_op == ps.convert_to_float32:
            op = Elemwise(ps.convert_to_float64)
        elif getattr(op, "dtype", None) == "float32":
            op = copy.copy(op)
            op.dtype = "float64"
        new |= zip(node.outputs, op.make_node(*map(wide, node.inputs)).outputs, strict=True)
    return [wide(output) for output in outputs]


def simplified(outputs: Sequence[Any]) -> list[Any]:
    graph = FunctionGraph(outputs=list(outputs), clone=True, copy_inputs=False)
    # Asked for before it is registered, this name could never be.
    lowering = ["lower_xtensor"] if "pytensor.xtensor" in sys.modules else []
    rewrite_graph(graph, include=[*lowering, "ShapeOpt", "canonicalize", "stabilize", "specialize"])
    return list(graph.outputs)


def unnamed(x: Any) -> Any:
    """A tensor of `pymc.dims` as a plain one."""
    return getattr(x, "values", x)


def side_by_side(arrays: Sequence[Array]) -> Array:
    return np.concatenate([x.reshape(len(x), np.prod(x.shape[1:], dtype=int)) for x in arrays], 1)
