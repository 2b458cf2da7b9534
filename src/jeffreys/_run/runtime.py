"""How torch is run: autograd, the default device, and the size of chunks."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, cast

import torch
from torch import Tensor

from .memory import memory_limit

WIDE = 16  # coordinates; wider points come fewer at a time
BYTES_PER_POINT = 2**17  # of a GPU's memory, left for the user's energy and its graph


@contextmanager
def cpu_by_default() -> Iterator[None]:
    """Undo any `torch.set_default_device`: the library names every other device itself."""
    # A device context slows every torch call, so it is entered only if need be. An empty tensor
    # also sees `with torch.device(...)`, which `get_default_device` misses in older releases.
    with nullcontext() if torch.empty(0).is_cpu else torch.device("cpu"):
        yield


@contextmanager
def plain_autograd() -> Iterator[None]:
    """Leave the caller's inference mode and default device, and record no graph.

    Code that needs gradients asks for them.
    """
    # A GPU's backward pass would go to a thread of its own, which takes longer than a small one.
    threads = torch.autograd.set_multithreading_enabled
    with torch.inference_mode(False), torch.no_grad(), cpu_by_default(), threads(False):
        yield


def chunk_size(device: torch.device, dim: int = 1) -> int:
    """How many points to work on at once: enough to fill the device, few enough to stay level."""
    rows = 2**14
    if device.type == "cuda":
        rows = min(2**18, max(rows, memory_limit(device) // BYTES_PER_POINT))
    return max(1, rows * WIDE // max(WIDE, dim))


def with_gradient(values: Tensor, points: Tensor, gradient: Tensor) -> Tensor:
    """`values` `(n,)`, which autograd takes to have this gradient with respect to the points."""
    return cast(Tensor, _WithGradient.apply(points, values.detach(), gradient))


class _WithGradient(torch.autograd.Function):
    """Adding gradient x (points - points.detach()) would let a NaN gradient into the value."""

    @staticmethod
    def forward(ctx: Any, points: Tensor, values: Tensor, gradient: Tensor) -> Tensor:
        ctx.save_for_backward(gradient)
        return values.clone()

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor) -> tuple[Tensor, None, None]:
        (gradient,) = ctx.saved_tensors
        return (upstream[0][:, None] * gradient).to(gradient.dtype), None, None


def joined(parts: Sequence[Tensor], axis: int = 0) -> Tensor:
    """As `torch.cat`, but a single part is not copied."""
    return parts[0] if len(parts) == 1 else torch.cat(list(parts), axis)


def as_index(rows: Any) -> Any:
    """A mask as indices. Each use of a mask waits for the device, and this waits only once."""
    is_mask = isinstance(rows, Tensor) and rows.dtype == torch.bool
    return rows.nonzero(as_tuple=True) if is_mask else rows


def differentiated(energy: Callable[[Tensor], Tensor], points: Tensor) -> tuple[Tensor, Tensor]:
    """The values of one of our own energies, and its gradient, which is 0 where not finite."""
    with torch.enable_grad():
        values = energy(points := points.detach().requires_grad_())
        return values.detach(), torch.autograd.grad(values.sum(), points)[0].nan_to_num(0, 0, 0)


def in_chunks(
    direction: Callable[[Tensor], tuple[Tensor, Tensor]], points: Tensor
) -> tuple[Tensor, Tensor]:
    """Apply `flow.forward` or `flow.inverse` to `(..., dim)` points, with level working memory."""
    dim = points.shape[-1]
    size = chunk_size(points.device) // min(max(1, dim // 2), 16)
    outputs, log_dets = zip(*map(direction, points.reshape(-1, dim).split(size)), strict=True)
    return torch.cat(outputs).view(points.shape), torch.cat(log_dets).view(points.shape[:-1])
