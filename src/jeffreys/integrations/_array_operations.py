"""Whole-array forms of the PyTensor operations whose own Python forms loop over a batch."""

import functools
import importlib
from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.scalar as ps
import torch
from pytensor.tensor.basic import Join, Split
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, Elemwise
from pytensor.tensor.slinalg import Cholesky, CholeskySolve, SolveTriangular
from scipy import special

from ._program import Array

Operation = Callable[..., Any]

# NumPy reduces a short last axis far more slowly than it adds its slices.
SHORT_AXIS = 8

ELEMENTWISE: dict[type, Operation] = {
    ps.Add: lambda *terms: functools.reduce(np.add, terms),
    ps.Mul: lambda *factors: functools.reduce(np.multiply, factors),
    ps.Cast: lambda x: x,
    ps.Identity: lambda x: x,
    ps.Second: lambda like, x: np.broadcast_arrays(like, x)[1],
    ps.Clip: np.clip,
    ps.Reciprocal: lambda x: 1 / x,
    ps.Softplus: lambda x: np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x))),
    ps.Log1mexp: lambda x: np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x))),
    ps.TriGamma: lambda x: special.polygamma(1, x),
}


def array_operation(node: Any) -> Operation | None:
    """It returns an array, or a list if the node has several outputs."""
    op = node.op
    if isinstance(op, Elemwise):
        return _elementwise(op.scalar_op, node.outputs[0].dtype)
    if isinstance(op, CAReduce):
        return _reduction(op, node)
    if isinstance(op, Blockwise):
        return _linear_algebra(op.core_op) or _join_or_split(node)
    return None


def _elementwise(scalar_op: Any, dtype: str) -> Operation | None:
    function = ELEMENTWISE.get(type(scalar_op)) or _named_function(scalar_op)
    if function is None or isinstance(scalar_op, ps.Switch) or not dtype.startswith("float"):
        return function
    # PyMC keeps whole numbers as int8, whose logarithm NumPy would take in float16.
    return lambda *inputs: function(
        *[x if x.dtype.kind == "c" else x.astype(dtype, copy=False) for x in inputs]
    )


def _named_function(scalar_op: Any) -> Operation | None:
    """Most scalar operations name their NumPy or SciPy counterpart."""
    if not (spec := getattr(scalar_op, "nfunc_spec", None)):
        return None
    module, _, name = spec[0].rpartition(".")
    return getattr(importlib.import_module(module or "numpy"), name, None)


def _reduction(op: Any, node: Any) -> Operation | None:
    ufunc, dtype = _named_function(op.scalar_op), node.outputs[0].dtype
    if not isinstance(ufunc, np.ufunc):
        return None
    axes = sorted(range(node.inputs[0].ndim) if op.axis is None else op.axis, reverse=True)

    def reduce(x: Array) -> Array:
        x = x.astype(dtype, copy=False)
        for axis in axes:
            short = 0 < x.shape[axis] <= SHORT_AXIS
            x = functools.reduce(ufunc, np.moveaxis(x, axis, 0)) if short else ufunc.reduce(x, axis)
        return x

    return reduce


def _join_or_split(node: Any) -> Operation | None:
    """Every input has the same number of leading batch axes, which may have length 1."""
    op, batch = node.op.core_op, node.op.batch_ndim(node)

    def position(axis: Any) -> int:
        return int(np.ravel(axis)[0]) + batch * bool(np.ravel(axis)[0] >= 0)

    def join(axis: Any, *parts: Array) -> Array:
        rows = np.broadcast_shapes(*(x.shape[:batch] for x in parts))
        full = [np.broadcast_to(x, rows + x.shape[batch:]) for x in parts]
        return np.concatenate(full, position(axis))

    def split(x: Array, axis: Any, sizes: Array) -> list[Array]:
        return np.split(x, np.cumsum(sizes.reshape(-1, op.len_splits)[0])[:-1], position(axis))

    # In recent versions of PyTensor the axis belongs to the operation, and is no input.
    if isinstance(op, Join):
        return functools.partial(join, op.axis) if hasattr(op, "axis") else join
    if isinstance(op, Split) and op.len_splits > 1:
        return (lambda x, sizes: split(x, op.axis, sizes)) if hasattr(op, "axis") else split
    return None


def _linear_algebra(op: Any) -> Operation | None:
    """Torch has batched factorisations, and they report a failure without raising."""

    def cholesky(matrix: Array) -> Array:
        factor, failed = torch.linalg.cholesky_ex(_tensor(matrix), upper=not op.lower)
        return factor.masked_fill(failed[..., None, None] > 0, torch.nan).numpy()

    def solve(matrix: Array, right: Array) -> Array:
        a, b = _tensor(matrix), _tensor(right[..., None] if op.b_ndim == 1 else right)
        if isinstance(op, CholeskySolve):
            x = torch.cholesky_solve(b, a, upper=not op.lower)
        else:
            x = torch.linalg.solve_triangular(
                a, b, upper=not op.lower, unitriangular=op.unit_diagonal
            )
        return (x[..., 0] if op.b_ndim == 1 else x).numpy()

    if isinstance(op, Cholesky):
        return cholesky
    return solve if isinstance(op, CholeskySolve | SolveTriangular) else None


def _tensor(array: Array) -> torch.Tensor:
    return torch.from_numpy(np.array(array, dtype=float))
