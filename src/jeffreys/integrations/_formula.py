"""One of OpenMM's custom expressions as a torch module."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial, reduce
from typing import Any

import sympy as sp
import torch
from torch import Tensor, nn

from ._lepton import Choice, IfEqual, Untranslatable, number_of, parse
from ._tabulated import Lookup, Spline

Operation = Callable[..., Tensor]

# Any other function has the name that torch has for it.
OPERATIONS: dict[Any, Any] = {
    sp.Add: lambda *terms: reduce(torch.add, terms),
    sp.Mul: lambda *factors: reduce(torch.mul, factors),
    Choice: lambda a, b, x, y: torch.where(a >= b, x, y),
    IfEqual: lambda a, b, x, y: torch.where(a == b, x, y),
}


class Formula(nn.Module):
    """An elementwise function of those names in `text` that are neither defined nor constants.

    Its derivatives are symbolic. Autograd would keep every intermediate result, and would carry
    NaN out of a branch that `select` has not taken.
    """

    def __init__(
        self, text: str, constants: Mapping[str, Tensor], tables: Mapping[str, Lookup | Spline]
    ) -> None:
        super().__init__()
        numbers = {k: number_of(x.item()) for k, x in constants.items() if not x.ndim}
        value = parse(text, numbers, {k: _tabulated(k, x) for k, x in tables.items()})
        inputs = sorted((x for x in value.free_symbols if x.name not in constants), key=str)
        self._variables = [x.name for x in inputs]
        self._value = Tape(inputs, [value], constants)
        self._with_slopes = Tape(inputs, [value, *map(value.diff, inputs)], constants)

    def check_variables(self, offered: Iterable[str]) -> None:
        if unknown := set(self._variables).difference(offered):
            raise Untranslatable(f"unknown variables {sorted(unknown)}")

    def forward(self, variable: Callable[[str], Tensor]) -> Tensor:
        """The result is not broadcast beyond what the expression uses."""
        inputs = [variable(name) for name in self._variables]
        if torch.is_grad_enabled() and any(x.requires_grad for x in inputs):
            return _Differentiated.apply(self._with_slopes, *inputs)
        return self._value(*inputs)[0]


class Tape(nn.Module):
    """SymPy's expressions as torch's operations. What depends on no input is computed at once."""

    def __init__(
        self, inputs: Sequence[Any], outputs: Sequence[Any], constants: Mapping[str, Tensor]
    ) -> None:
        super().__init__()
        shared, outputs = sp.cse(outputs, optimizations="basic")
        meanings, slots = dict(shared), {x: slot for slot, x in enumerate(inputs)}
        steps: list[tuple[int, Operation, list[int]]] = []
        self._tables = nn.ModuleList()

        def applied(key: Any, operation: Operation, arguments: list[int]) -> int:
            slots[key] = slot = len(slots)
            if all(hasattr(self, str(k)) for k in arguments):
                self.register_buffer(
                    str(slot), operation(*(getattr(self, str(k)) for k in arguments))
                )
            else:
                steps.append((slot, operation, arguments))
                self._tables.extend([operation] if isinstance(operation, nn.Module) else [])
            return slot

        def slot_of(x: Any) -> int:
            if (x := meanings.get(x, x)) in slots:
                return slots[x]
            operation, parts = _operation(x, constants)
            arguments = list(map(slot_of, parts))
            fixed = [k for k in arguments if hasattr(self, str(k))]
            if len(fixed) > 1 and len(arguments) > 2 and (x.is_Add or x.is_Mul):
                rest = [k for k in arguments if k not in fixed]
                arguments = [applied(object(), operation, fixed), *rest]
            return applied(x, operation, arguments)

        self._outputs = list(map(slot_of, outputs))
        last_use = {k: slot for slot, _, used in steps for k in used if k not in self._outputs}
        self._steps = [
            (*step, [k for k in step[2] if last_use.get(k) == step[0]]) for step in steps
        ]

    def forward(self, *inputs: Tensor) -> list[Tensor]:
        values = dict(enumerate(inputs)) | {
            int(k): x for k, x in self.named_buffers("", False, False)
        }
        for slot, operation, arguments, spent in self._steps:
            values[slot] = operation(*[values[k] for k in arguments])
            for k in spent:  # its memory is used again while it is still in the cache
                values.pop(k, None)
        return [values[k] for k in self._outputs]


def _operation(x: Any, constants: Mapping[str, Tensor]) -> tuple[Operation, Sequence[Any]]:
    """And its arguments. SymPy has no difference or quotient, which each save a pass."""
    if x.is_Symbol:
        return lambda: constants[x.name], ()
    if x.is_Atom:
        number = float(x) if x.is_extended_real else torch.nan
        return partial(torch.tensor, number, dtype=torch.float64), ()
    for part in x.args:
        if x.is_Mul and part.is_Pow and part.exp == -1:
            return torch.div, (sp.Mul(*(a for a in x.args if a is not part)), part.base)
        if x.is_Add and part.is_Mul and part.args[0] == -1:
            return torch.sub, (sp.Add(*(a for a in x.args if a is not part)), -part)
    if x.is_Pow and x.exp.is_Integer:
        return partial(_whole_power, int(x.exp)), (x.base,)
    found = getattr(x, "table", None) or getattr(torch, x.func.__name__.lower(), None)
    if (operation := OPERATIONS.get(x.func, found)) is None:
        raise Untranslatable(f"unknown function {x.func}")
    return operation, x.args


def _whole_power(n: int, x: Tensor) -> Tensor:
    if -2 <= n <= 3:  # torch multiplies these itself
        return x**n
    if n < 0:
        return _whole_power(-n, x.reciprocal())
    return _whole_power(n - 1, x) * x if n % 2 else _whole_power(n // 2, x).square()


def _tabulated(name: str, table: Lookup | Spline) -> type:
    """A function for SymPy."""

    def fdiff(call: Any, axis: int = 1) -> Any:
        if isinstance(table, Lookup):
            return sp.S.Zero
        return _tabulated(f"{name},{axis}", table.derivative(axis - 1))(*call.args)

    return type(name, (sp.Function,), {"table": table, "fdiff": fdiff})


class _Differentiated(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, tape: Tape, *inputs: Tensor) -> Tensor:
        value, *slopes = tape(*inputs)
        context.tape = tape
        context.save_for_backward(*inputs, *slopes)
        # A new tensor, as the value may also be a slope, an input or a constant.
        return value.detach()

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        saved = context.saved_tensors
        inputs, slopes = saved[: len(saved) // 2], saved[len(saved) // 2 :]
        if torch.is_grad_enabled():  # for second derivatives
            slopes = context.tape(*inputs)[1:]
        return None, *(gradient * slope for slope in slopes)
