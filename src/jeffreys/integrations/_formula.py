"""One of OpenMM's custom expressions as a torch module."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ._expression_graph import Graph, Node, ancestry
from ._lepton import Untranslatable, parse
from ._tabulated import Lookup, Spline


class Formula(nn.Module):
    """An elementwise function of those names in `text` that are neither defined nor constants.

    Its derivatives are symbolic. Autograd would keep every intermediate result, and would carry
    NaN out of a branch that `select` has not taken.
    """

    def __init__(
        self, text: str, constants: Mapping[str, Tensor], tables: Mapping[str, Lookup | Spline]
    ) -> None:
        super().__init__()
        graph = Graph(tables)
        known = {
            k: Node(value=x) if x.ndim else graph.number(x.item()) for k, x in constants.items()
        }
        value = parse(text, graph, known)
        inputs = [x for x in ancestry([value]) if x.value is None and not x.arguments]
        self._variables = [x.name for x in inputs]
        self._value = Tape(inputs, [value])
        self._with_slopes = Tape(inputs, [value, *(graph.derivative(value, x) for x in inputs)])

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
    """The operations that lead from some nodes of a graph to others."""

    def __init__(self, inputs: Sequence[Node], outputs: Sequence[Node]) -> None:
        super().__init__()
        nodes = ancestry([*inputs, *outputs])
        slots = {node: slot for slot, node in enumerate(nodes)}
        self._outputs = [slots[x] for x in outputs]
        self._tables = nn.ModuleList(
            x.operation for x in nodes if isinstance(x.operation, nn.Module)
        )
        last_use = {argument: node for node in nodes for argument in node.arguments}
        self._steps = []
        for node, slot in slots.items():
            if node.value is not None:
                self.register_buffer(str(slot), node.value)
            elif node.operation is not None:
                spent = [
                    slots[x] for x in node.arguments if last_use[x] is node and x not in outputs
                ]
                self._steps.append(
                    (slot, node.operation, [slots[x] for x in node.arguments], spent)
                )

    def forward(self, *inputs: Tensor) -> list[Tensor]:
        values = dict(enumerate(inputs)) | {
            int(k): x for k, x in self.named_buffers("", False, False)
        }
        for slot, operation, arguments, spent in self._steps:
            values[slot] = operation(*[values[k] for k in arguments])
            for k in spent:  # its memory is used again while it is still in the cache
                values.pop(k, None)
        return [values[k] for k in self._outputs]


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
