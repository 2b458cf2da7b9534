"""The ways to run a recorded step again without its Python: compiled, or as a CUDA graph."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from .rewrites import rewritten
from .tape import Tape, signature

Program = Callable[..., Sequence[Tensor]]  # from a tape's inputs to its outputs
KEPT = 32  # compiled programs, a few fits' worth
# Otherwise a spline's lookups are done again for each of its bins.
OPTIONS = {"realize_reads_threshold": 1}

_compiled: dict[tuple[Any, ...], Program] = {}


def compiled(tape: Tape) -> Program:
    """Its operations fused into a few kernels. Constants are inputs, so later rounds reuse them."""
    key = tape.module.code, signature(tape.inputs), torch.get_num_threads()
    if key not in _compiled:
        with warnings.catch_warnings(action="ignore"):
            from torch import _inductor  # here, since it takes seconds to import

            program: Any = _inductor.compile(rewritten(tape.module), [*tape.inputs], OPTIONS)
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
