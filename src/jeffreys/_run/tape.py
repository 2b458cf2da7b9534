"""A record of the operations that one step of a loop runs, so that they can be run again.

A replay runs no Python. So our own side effects are marked, and are done around it, and a step
whose course could depend on anything else is found unfit.
"""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from functools import partial, wraps
from itertools import count
from typing import Any, NamedTuple, ParamSpec, Self, TypeVar

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map_only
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


class Value(int):
    """The number of one of a tape's tensors."""

    def __repr__(self) -> str:
        return f"x{int(self)}"


class Operation(NamedTuple):
    """One of torch's, with a `Value` in the place of each tensor."""

    op: Any
    args: Any
    kwargs: dict[str, Any]
    made: Any


class Tape(Watch):
    """Runs `step(*arguments)` as usual, and writes down what it does.

    Attributes:
        result: what the step returned.
        code: the operations as text, which is the same if they are.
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
        self._device, self._paused, self._numbers = device, False, map(Value, count())
        self._operations: list[Operation] = []
        self._values: Any = WeakTensorKeyDictionary()  # weak, so that memory is freed as usual
        self._starts: dict[int, Value] = {}  # of the inputs, which an operation may give back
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

    def play(
        self, *inputs: Any, call: Callable[..., Any] = lambda op, a, k: op(*a, **k)
    ) -> list[Any]:
        """The `outputs` that go with other `inputs`. `call` runs each operation."""
        starts, ends = self._ends
        values = dict(zip(starts, inputs, strict=True))
        last_use = {x: k for k, each in enumerate(self._operations) for x in _among(each, Value)}
        spent = sorted((x for x in last_use if x not in ends), key=lambda x: -last_use[x])
        for number, (op, *given, made) in enumerate(self._operations):
            result = call(op, *_mapped(given, Value, values.__getitem__))
            if isinstance(made, Value):
                values[made] = result
            else:
                values.update((x, result[k]) for k, x in enumerate(made) if x is not None)
            while spent and last_use[spent[-1]] == number:
                del values[spent.pop()]
        return [values[x] for x in ends]

    def repeats(self, other: "Tape") -> bool:
        """Whether the same operations ran on the same constants, with the same side effects."""

        def course(tape: Tape) -> tuple[object, ...]:
            calls = [*tape.before, *(call for call, _ in tape.after)]
            effects = [(call.func, call.args, call.keywords) for call in calls]
            return tape.code, signature(tape.inputs), effects

        return course(self) == course(other) and all(
            a.is_set_to(b) or a.equal(b)
            for a, b in zip(self.constants, other.constants, strict=True)
        )

    def take(self, tensor: Tensor) -> Tensor:
        """Make it an input."""
        self._starts[id(tensor)] = self._named(tensor)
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
        args, kwargs = _mapped((args, kwargs), Tensor, self._value)
        self._operations.append(Operation(op, args, kwargs, _mapped(result, Tensor, self._named)))
        if not op.is_view:
            self.operations += 1
            self.written += sum(x.nbytes for x in made)
            errors = [torch.finfo(x.dtype).eps for x in made if x.is_floating_point()]
            self.coarsest = max([self.coarsest, *errors])

    def _copy_literal(self, tensor: Tensor) -> None:
        """The step may write to it, so each replay needs a fresh one."""
        if tensor.device == self._device:
            self._write(torch.ops.aten.clone.default, (tensor.clone(),), {}, tensor, [])

    def _named(self, tensor: Tensor) -> Value:
        value = self._values[tensor] = next(self._numbers)
        return value

    def _value(self, tensor: Tensor) -> Any:
        if (known := self._values.get(tensor)) is not None:
            return known
        # A CUDA graph cannot copy from the host, so that is done once.
        self.constants.append(self.take(tensor.detach().to(self._device)))
        if tensor.device == self._device:
            self._values[tensor] = self._values[self.constants[-1]]
            self._versions.append((tensor, _version(tensor)))
        return self._values[self.constants[-1]]

    def _finish(self) -> None:
        if any(_version(tensor) != version for tensor, version in self._versions):
            self.refuse(WRITES)
        if self.unfit:
            return
        ends = [self._value(x) for x in self.outputs]
        self._ends = [self._starts[id(x)] for x in self.inputs], ends
        self.code = repr((self._ends, self._operations))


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
    return _among(tree, Tensor)


def _among(tree: Any, kind: type) -> list[Any]:
    found: list[Any] = []
    _mapped(tree, kind, found.append)
    return found


def _mapped(tree: Any, kind: type, change: Callable[[Any], Any]) -> Any:
    """With lists for tuples. Torch's pytrees would take most of the time of a recording."""
    if isinstance(tree, kind):
        return change(tree)
    if isinstance(tree, list | tuple):
        return [_mapped(x, kind, change) for x in tree]
    if isinstance(tree, dict):
        return {key: _mapped(x, kind, change) for key, x in tree.items()}
    return tree


def signature(leaves: Sequence[Any]) -> tuple[Any, ...]:
    """All that a record takes for granted of them."""
    return tuple(
        (x.shape, x.stride(), x.dtype, x.device) if isinstance(x, Tensor) else x for x in leaves
    )
