"""A record of the operations that one step of a loop runs, so that they can be run again.

A replay runs no Python. So our own side effects are marked, and are done around it, and a step
whose course could depend on anything else is found unfit.
"""

import operator
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from functools import partial, wraps
from typing import Any, ParamSpec, Self, TypeVar

import torch
from torch import Tensor, fx
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.weak import WeakTensorKeyDictionary

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

READS, DRAWS = "it reads a tensor's values in Python", "it draws random numbers of its own"
FOREIGN, WRITES = "it calls code from outside torch", "it changes a tensor that it keeps"
EXPORTS = {"numpy", "tolist", "__array__", "__dlpack__", "data_ptr", "untyped_storage"}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
SIZED_BY_VALUES = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}

_recording: ContextVar["Tape | None"] = ContextVar("the tape that is recording", default=None)


def beforehand(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Mark a side effect that needs none of a step's tensors. It may give one, as a draw does."""

    @wraps(function)
    def marked(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        if (tape := _recording.get()) is None:
            return function(*arguments, **keywords)
        result = tape.aside(call := partial(function, *arguments, **keywords))
        tape.before.append(call)
        if isinstance(result, Tensor):
            tape.drawn.append(tape.take(result))
        return result

    return marked


def afterwards(method: Callable[..., None]) -> Callable[..., None]:
    """Mark a method that only takes note of some of a step's tensors."""

    @wraps(method)
    def marked(owner: object, *tensors: Tensor) -> None:
        if (tape := _recording.get()) is None:
            return method(owner, *tensors)
        tape.after.append((partial(method, owner), len(tensors)))
        tape.noted += tensors
        return tape.aside(partial(method, owner, *tensors))

    return marked


class Watch(TorchDispatchMode):
    """Sees each of torch's operations, also those of a backward pass."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        """Otherwise the first operation imports torch's compiler, which takes seconds."""
        return "torch._dynamo" in sys.modules

    @contextmanager
    def watching(self) -> Iterator[Self]:
        """A function that the user has compiled would hide its operations."""
        compiles = self._should_skip_dynamo()
        with torch.compiler.set_stance("force_eager") if compiles else nullcontext(), self:
            yield self


class Tape(Watch):
    """Runs `step(*arguments)` as usual, and writes down what it does.

    Attributes:
        result: what the step returned.
        module: maps `inputs` to `outputs`, which are lists of tensors.
        given, drawn, constants: the inputs. They are the arguments' tensors, those that the calls
            in `before` gave, and all others that the step read.
        returned, noted: the outputs. They are the result's tensors, and those for `after`.
        unfit: why a replay could differ from the step, if it could.
        operations, written: how many there were, and the bytes that they wrote.
        coarsest: the relative rounding error of the coarsest of them.
    """

    def __init__(self, step: Callable[..., Any], arguments: Any, device: torch.device) -> None:
        super().__init__()
        self.before: list[partial[Any]] = []
        self.after: list[tuple[partial[None], int]] = []
        self.drawn: list[Tensor] = []
        self.constants: list[Tensor] = []
        self.noted: list[Tensor] = []
        self.unfit, self.operations, self.written, self.coarsest = "", 0, 0, 0.0
        self._device, self._graph, self._paused = device, fx.Graph(), False
        self._nodes: Any = WeakTensorKeyDictionary()  # weak, so that memory is freed as usual
        self._versions: list[tuple[Tensor, int]] = []

        # Each gets an alias of its own, since one tensor may be passed twice.
        arguments = tree_map_only(Tensor, lambda x: self.take(x.detach()), arguments)
        self.given = tensors_in(arguments)
        token = _recording.set(self)
        try:
            with _Exports(self), self.watching():
                self.result = step(*arguments)
        finally:
            _recording.reset(token)
        self.returned = tensors_in(self.result)
        self._finish()

    @property
    def inputs(self) -> list[Tensor]:
        return [*self.given, *self.drawn, *self.constants]

    @property
    def outputs(self) -> list[Tensor]:
        return [*self.returned, *self.noted]

    def repeats(self, other: "Tape") -> bool:
        """Whether the same operations ran on the same constants, with the same side effects."""

        def course(tape: Tape) -> tuple[object, ...]:
            calls = [*tape.before, *(call for call, _ in tape.after)]
            effects = [(call.func, call.args, call.keywords) for call in calls]
            return tape.module.code, signature(tape.inputs), effects

        return course(self) == course(other) and all(
            a.is_set_to(b) or a.equal(b)
            for a, b in zip(self.constants, other.constants, strict=True)
        )

    def take(self, tensor: Tensor) -> Tensor:
        """Make it an input."""
        self._nodes[tensor] = self._graph.placeholder(f"x{len(self._versions)}")
        self._versions.append((tensor, _version(tensor)))
        return tensor

    def aside(self, call: Callable[[], Result]) -> Result:
        """Leave what it does off the record."""
        self._paused, token = True, _recording.set(None)
        try:
            return call()
        finally:
            self._paused = False
            _recording.reset(token)

    def refuse(self, reason: str) -> None:
        if not self._paused:
            self.unfit = self.unfit or reason

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = op(*args, **(kwargs := kwargs or {}))
        if self._paused or self.unfit:
            return result
        taken, made = tensors_in((args, kwargs)), tensors_in(result)
        self.unfit = _objection(op, args, taken, made, self._device)
        # What a GPU's host works out alone is a constant, and so is a literal.
        on_device = any(x.device == self._device for x in (*taken, *made))
        if op is torch.ops.aten.lift_fresh.default:
            self._copy_literal(result)
        elif on_device and not self.unfit:
            self._write(op, args, kwargs, result, made)
        return result

    def _write(self, op: Any, args: Any, kwargs: Any, result: Any, made: list[Tensor]) -> None:
        args, kwargs = tree_map_only(Tensor, self._node, (args, kwargs))
        node = self._graph.call_function(op, args, kwargs)
        if isinstance(result, Tensor):
            self._nodes[result] = node
        else:
            for index, part in enumerate(result):
                if part is not None:
                    self._nodes[part] = self._graph.call_function(operator.getitem, (node, index))
        if not op.is_view:
            self.operations += 1
            self.written += sum(x.nbytes for x in made)
            errors = [torch.finfo(x.dtype).eps for x in made if x.is_floating_point()]
            self.coarsest = max([self.coarsest, *errors])

    def _copy_literal(self, tensor: Tensor) -> None:
        """The step may write to it, so each replay needs a fresh one."""
        if tensor.device == self._device:
            first = self._node(tensor.clone())
            self._nodes[tensor] = self._graph.call_function(torch.ops.aten.clone.default, (first,))

    def _node(self, tensor: Tensor) -> Any:
        if tensor not in self._nodes:
            # A CUDA graph cannot copy from the host, so that is done once.
            self.constants.append(self.take(tensor.detach().to(self._device)))
            if tensor.device != self._device:
                return self._nodes[self.constants[-1]]
            self._nodes[tensor] = self._nodes[self.constants[-1]]
            self._versions.append((tensor, _version(tensor)))
        return self._nodes[tensor]

    def _finish(self) -> None:
        if any(_version(tensor) != version for tensor, version in self._versions):
            self.refuse(WRITES)
        if self.unfit:
            return
        self._graph.output([self._node(x) for x in self.outputs])
        for tensor in reversed(self.inputs):
            if (first := next(iter(self._graph.nodes))) is not self._nodes[tensor]:
                first.prepend(self._nodes[tensor])
        self.module = fx.GraphModule(torch.nn.Module(), self._graph)


class _Exports(TorchFunctionMode):
    """Sees values leave torch by the ways that are not operations."""

    def __init__(self, tape: Tape) -> None:
        super().__init__()
        self._tape = tape

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", "") in EXPORTS:
            self._tape.refuse(READS)
        return func(*args, **(kwargs or {}))


def _objection(
    op: Any, args: Any, taken: list[Tensor], made: list[Tensor], device: torch.device
) -> str:
    """Why this operation cannot be replayed, if it cannot."""
    if op.namespace != "aten":
        return FOREIGN
    if torch.Tag.nondeterministic_seeded in op.tags:
        return DRAWS
    if not any(x.device == device for x in taken):
        return ""
    if op.overloadpacket.__name__ in INDEXING:
        reads = any(x.dtype == torch.bool for x in tensors_in(args[1]))
    else:
        reads = not made or bool(SIZED_BY_VALUES.intersection(op.tags))
    return READS if reads or any(x.device != device for x in made) else ""


def _version(tensor: Tensor) -> int:
    """Torch's count of the writes to it."""
    return 0 if tensor.is_inference() else int(tensor._version)  # noqa: SLF001


def tensors_in(tree: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, Tensor)]


def signature(leaves: Sequence[Any]) -> tuple[Any, ...]:
    """All that a record takes for granted of them."""
    return tuple(
        (x.shape, x.stride(), x.dtype, x.device) if isinstance(x, Tensor) else x for x in leaves
    )
