"""Other forms of some operations, which a compiler can vectorise and fuse with their neighbours.

Run eagerly, each would take more launches than the operation that it stands for.
"""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, fx

SHORT = 8  # terms of a sum that is quicker written out than handed to a library
FEW_PLACES = 3  # that are scattered to


def rewritten(module: fx.GraphModule) -> fx.GraphModule:
    graph = copy.deepcopy(module.graph)
    for node in graph.nodes:
        node.target = _FORMS.get(node.target, node.target)
    return fx.GraphModule(torch.nn.Module(), graph)


def _nan_to_num(
    x: Tensor, nan: float | None = None, posinf: float | None = None, neginf: float | None = None
) -> Tensor:
    if x.is_floating_point() and nan is not None and nan == posinf == neginf:
        return x.where(x.abs() < torch.inf, nan)
    return x.nan_to_num(nan, posinf, neginf)


def _bmm(left: Tensor, right: Tensor) -> Tensor:
    if not 0 < (terms := left.shape[2]) <= SHORT:
        return left.bmm(right)
    products = [left[:, :, k, None] * right[:, None, k] for k in range(terms)]
    return sum(products[1:], products[0]).contiguous()


def _scatter_add_(into: Tensor, axis: int, index: Tensor, values: Tensor) -> Tensor:
    others = [list(x.shape) for x in (into, index, values)]
    for shape in others:
        del shape[axis]
    if index.shape[axis] > FEW_PLACES or not others[0] == others[1] == others[2]:
        return into.scatter_add_(axis, index, values)
    # Whole numbers of the values' own width are compared in the same lanes.
    index, places = index.float(), torch.arange(into.shape[axis], device=into.device).float()
    places = places.view(-1, *[1] * (into.ndim - 1 - axis % into.ndim))
    for k in range(index.shape[axis]):
        into.add_(values.narrow(axis, k, 1).where(index.narrow(axis, k, 1) == places, 0))
    return into


_FORMS: dict[Any, Callable[..., Tensor]] = {
    torch.ops.aten.nan_to_num.default: _nan_to_num,
    torch.ops.aten.bmm.default: _bmm,
    torch.ops.aten.scatter_add_.default: _scatter_add_,
}
