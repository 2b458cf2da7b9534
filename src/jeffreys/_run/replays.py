"""The ways to run a recorded step again without its Python: compiled, or as a CUDA graph.

For the compiler, some operations are rewritten in forms that it can vectorise and fuse. Run
eagerly, each of those would take more launches than the operation that it stands for.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, fx

from .tape import Tape, signature

Program = Callable[..., Sequence[Tensor]]  # from a tape's inputs to its outputs
KEPT = 32  # compiled programs, a few fits' worth
# Otherwise a spline's lookups are done again for each of its bins.
OPTIONS = {"realize_reads_threshold": 1}

_compiled: dict[tuple[Any, ...], Program] = {}
SHORT = 8  # terms of a sum that is quicker written out than handed to a library
FEW_PLACES = 3  # that are scattered to


def compiled(tape: Tape) -> Program:
    """Its operations fused into a few kernels. Constants are inputs, so later rounds reuse them."""
    key = tape.code, signature(tape.inputs), torch.get_num_threads()
    if key not in _compiled:
        with warnings.catch_warnings(action="ignore"):
            from torch import _inductor  # here, since it takes seconds to import

            program: Any = _inductor.compile(rewritten(tape), [*tape.inputs], OPTIONS)
        if len(_compiled) >= KEPT:
            del _compiled[next(iter(_compiled))]
        _compiled[key] = program
    return _compiled[key]


class CudaGraph:
    """All the kernels of a program in one launch.

    A graph reads and writes fixed addresses. So the inputs that change are copied in, constants are
    read where they lie, and the outputs are copied out before the next replay overwrites them.
    """

    def __init__(self, program: Program, tape: Tape) -> None:
        self._inputs = [x.clone() for x in (*tape.given, *tape.drawn)]
        self._constants, self._device = tape.constants, self._inputs[0].device
        cuda: Any = torch.cuda
        with cuda.device(self._device):
            self._graph, stream = cuda.CUDAGraph(), cuda.Stream()
            stream.wait_stream(cuda.current_stream())
            # Libraries set themselves up in a first run. A wait is better met there too, since a
            # capture that fails may spoil the stream.
            with cuda.stream(stream), _no_waits():
                program(*self._inputs, *self._constants)
            cuda.current_stream().wait_stream(stream)
            with cuda.graph(self._graph, stream=stream, capture_error_mode="thread_local"):
                self._outputs = list(program(*self._inputs, *self._constants))

    def __call__(self, *inputs: Tensor) -> list[Tensor]:
        _copy(self._inputs, inputs[: len(self._inputs)])
        with torch.cuda.device(self._device):
            self._graph.replay()
        outputs = [torch.empty_like(x) for x in self._outputs]
        _copy(outputs, self._outputs)
        return outputs


def _copy(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    """In one launch for each dtype."""
    for dtype in {x.dtype for x in sources}:
        ours, theirs = ([x for x in side if x.dtype == dtype] for side in (targets, sources))
        torch._foreach_copy_(ours, theirs)


@contextmanager
def _no_waits() -> Iterator[None]:
    before = torch.cuda.get_sync_debug_mode()
    with warnings.catch_warnings(action="ignore"):  # torch calls the mode a prototype
        torch.cuda.set_sync_debug_mode("error")
        try:
            yield
        finally:
            torch.cuda.set_sync_debug_mode(before)


def rewritten(tape: Tape) -> fx.GraphModule:
    tracer = fx.proxy.GraphAppendingTracer(graph := fx.Graph())

    def call(op: Any, args: list[Any], kwargs: dict[str, Any]) -> fx.Proxy:
        return tracer.create_proxy("call_function", _FORMS.get(op, op), tuple(args), kwargs)

    inputs = [tracer.create_proxy("placeholder", f"x{k}", (), {}) for k in range(len(tape.inputs))]
    graph.output([x.node for x in tape.play(*inputs, call=call)])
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
