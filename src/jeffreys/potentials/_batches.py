"""How many points an energy gets at once, by what it is seen to cost in memory."""

import math
import weakref
from collections.abc import Callable, Generator
from contextlib import closing
from typing import Any

import torch
from torch import Tensor

from .._run.memory import memory_limit
from .._run.runtime import with_gradient
from .._run.tape import Watch, tensors_in

Energies = Callable[[Tensor], Tensor]

CPU_BYTES, GPU_SHARE = 2**28, 1 / 8  # for one call, with its gradient
LARGEST = 32  # no one tensor gets more than this part of that, since a cache is quicker
# Points for NumPy. Only tracemalloc sees its memory, and stopping that can crash another thread.
UNSEEN = 1024
FEW = 32  # points, which are never split to be measured
SMALL, LARGE = 2, 10  # points in the two calls whose difference is the cost


class Batches:
    """The first large call is made in parts, which show the cost. So no call is spent on it."""

    def __init__(self, in_numpy: bool) -> None:
        # With a gradient, and without.
        self._bytes_each = dict.fromkeys((False, True) if in_numpy else (), CPU_BYTES / UNSEEN)
        self._on_host = in_numpy

    def __call__(self, energies: Energies, points: Tensor) -> Tensor:
        if len(points) <= (self._most(points) if points.requires_grad in self._bytes_each else FEW):
            return energies(points)
        # Results that were kept between the parts would fragment the heap.
        values, gradients = points.new_empty(len(points), dtype=torch.float64), None
        with closing(self._parts(points)) as parts:  # an error must end a measurement too
            for rows in parts:
                values[rows] = (found := energies(part := points[rows])).detach()
                if found.requires_grad and part.requires_grad:
                    (own,) = torch.autograd.grad(found.sum(), part, materialize_grads=True)
                    gradients = torch.zeros_like(points) if gradients is None else gradients
                    gradients[rows] = own
        return values if gradients is None else with_gradient(values, points, gradients)

    def _most(self, points: Tensor) -> int:
        room = (
            CPU_BYTES if points.is_cpu or self._on_host else GPU_SHARE * memory_limit(points.device)
        )
        return int(max(4, room / self._bytes_each[points.requires_grad]))

    def _parts(self, points: Tensor) -> Generator[slice, None, None]:
        done = 0
        if points.requires_grad not in self._bytes_each:
            yield slice(done := SMALL)  # it may set things up, which later calls need not
            peaks = []
            for size in (SMALL, LARGE):
                with _Tensors().watching() as tensors:
                    yield slice(done, done := done + size)
                peaks.append(tensors.peak)
            self._bytes_each[points.requires_grad] = max(1, (peaks[1] - peaks[0]) / (LARGE - SMALL))
        left = len(points) - done
        count = math.ceil(left / self._most(points))
        for k in range(count):
            yield slice(done + left * k // count, done + left * (k + 1) // count)


class _Tensors(Watch):
    """Counts the bytes of the new tensors that are alive."""

    held = peak = 0

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = op(*args, **(kwargs or {}))
        if not any(each.alias_info for each in op._schema.returns):  # noqa: SLF001
            for tensor in (x for x in tensors_in(result) if x.layout == torch.strided):
                self.held += tensor.nbytes
                self.peak = max(self.peak, self.held, LARGEST * tensor.nbytes)
                weakref.finalize(tensor.untyped_storage(), self._free, tensor.nbytes)
        return result

    def _free(self, size: int) -> None:
        self.held -= size
