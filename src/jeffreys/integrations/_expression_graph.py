"""Lepton's expressions as a graph of torch's operations, and their derivatives.

Equal subexpressions are one node, and whatever depends on no variable is computed at once.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ._lepton import Untranslatable, parse
from ._tabulated import Lookup, Spline

Operation = Callable[..., Tensor]

LARGEST_MULTIPLIED = 64  # whole powers up to this are products, which cost far less than `pow`
ERF_SLOPE = 2 / math.sqrt(math.pi)

# Each with its differential: y is its value, and a, b and c are its arguments.
PRIMITIVES: dict[str, tuple[Operation, str]] = {
    "+": (torch.add, "da + db"),
    "-": (torch.sub, "da - db"),
    "*": (torch.mul, "da*b + a*db"),
    "/": (torch.div, "(da - y*db) / b"),
    "^": (torch.pow, "b*da*a^(b - 1) + y*log(a)*db"),
    "sqrt": (torch.sqrt, "0.5*da / y"),
    "exp": (torch.exp, "y*da"),
    "log": (torch.log, "da / a"),
    "sin": (torch.sin, "cos(a)*da"),
    "cos": (torch.cos, "-da*sin(a)"),
    "tan": (torch.tan, "(1 + y^2)*da"),
    "asin": (torch.asin, "da / sqrt(1 - a^2)"),
    "acos": (torch.acos, "-da / sqrt(1 - a^2)"),
    "atan": (torch.atan, "da / (1 + a^2)"),
    "atan2": (torch.atan2, "(b*da - a*db) / (a^2 + b^2)"),
    "sinh": (torch.sinh, "cosh(a)*da"),
    "cosh": (torch.cosh, "sinh(a)*da"),
    "tanh": (torch.tanh, "(1 - y^2)*da"),
    "erf": (torch.erf, f"{ERF_SLOPE}*da*exp(-a^2)"),
    "erfc": (torch.erfc, f"-{ERF_SLOPE}*da*exp(-a^2)"),
    "abs": (torch.abs, "where(at_least(a, 0), da, -da)"),
    "floor": (torch.floor, "0"),
    "ceil": (torch.ceil, "0"),
    # These are not Lepton's. The branch that is not taken may be NaN, and so may its derivative.
    "where": (torch.where, "where(a, db, dc)"),
    "at_least": (torch.ge, "0"),
    "below": (torch.lt, "0"),
    "equal": (torch.eq, "0"),
}
DEFINED = {
    "sec": "1 / cos(a)",
    "csc": "1 / sin(a)",
    "cot": "1 / tan(a)",
    "square": "a^2",
    "cube": "a^3",
    "recip": "1 / a",
    "step": "where(at_least(a, 0), 1, 0)",
    "delta": "where(equal(a, 0), 1, 0)",
    "select": "where(equal(a, 0), c, b)",
    "min": "where(below(a, b), a, b)",
    "max": "where(at_least(a, b), a, b)",
}


@dataclass(frozen=True, eq=False)
class Node:
    """A constant, which has a `value`; a variable, which has only a name; or an operation."""

    name: str = ""
    arguments: tuple["Node", ...] = ()
    operation: Operation | None = None
    value: Tensor | None = None

    @property
    def scalar(self) -> float | None:
        return None if self.value is None or self.value.ndim else float(self.value)


def ancestry(outputs: Iterable[Node]) -> list[Node]:
    """These nodes and all that they need, each after its arguments."""
    ordered: dict[Node, None] = {}
    for output in outputs:
        stack = [output]  # a long sum is too deep for recursion
        while stack:
            if waiting := next((x for x in stack[-1].arguments if x not in ordered), None):
                stack.append(waiting)
            else:
                ordered[stack.pop()] = None
    return list(ordered)


class Graph:
    def __init__(self, tables: Mapping[str, Lookup | Spline]) -> None:
        self._tables = dict(tables)
        self._nodes: dict[object, Node] = {}

    def number(self, value: float) -> Node:
        return self._nodes.setdefault(value, Node(value=torch.tensor(value, dtype=torch.float64)))

    def variable(self, name: str) -> Node:
        return self._nodes.setdefault(name, Node(name))

    def apply(self, function: str, *arguments: Node) -> Node:
        if function in self._tables:
            return self._node(function, self._tables[function], arguments)
        if simpler := self._simpler(function, *arguments):
            return simpler
        if function in DEFINED:
            return parse(DEFINED[function], self, dict(zip("abc", arguments, strict=False)))
        if function not in PRIMITIVES:
            raise Untranslatable(f"unknown function {function}")
        return self._node(function, PRIMITIVES[function][0], arguments)

    def derivative(self, output: Node, variable: Node) -> Node:
        """By forward accumulation, as in OpenMM, so that it is finite where OpenMM's is."""
        zero = self.number(0)
        slopes = {variable: self.number(1)}
        for node in ancestry([output]):
            inner = [slopes.get(argument, zero) for argument in node.arguments]
            if any(slope is not zero for slope in inner):
                slopes[node] = self._chain_rule(node, inner)
        return slopes.get(output, zero)

    def _chain_rule(self, node: Node, inner: list[Node]) -> Node:
        if node.name not in self._tables:
            names = dict(zip("abc", node.arguments, strict=False), y=node)
            names |= zip(("da", "db", "dc"), inner, strict=False)
            return parse(PRIMITIVES[node.name][1], self, names)
        total = self.number(0)
        if isinstance(table := self._tables[node.name], Spline):
            for axis, slope in enumerate(inner):
                if (name := f"{node.name},{axis}") not in self._tables:
                    self._tables[name] = table.derivative(axis)
                outer = self.apply(name, *node.arguments)
                total = self.apply("+", total, self.apply("*", outer, slope))
        return total

    def _node(self, name: str, operation: Operation, arguments: tuple[Node, ...]) -> Node:
        key = name, frozenset(arguments) if name in ("+", "*") else arguments
        if key not in self._nodes:
            if all(x.value is not None for x in arguments):
                value = operation(*(x.value for x in arguments))
                is_number = value.is_floating_point() and not value.ndim
                self._nodes[key] = self.number(float(value)) if is_number else Node(value=value)
            else:
                self._nodes[key] = Node(name, arguments, operation)
        return self._nodes[key]

    def _simpler(self, function: str, *arguments: Node) -> Node | None:
        """Identities, which remove most of what the chain rule writes down."""
        a, b = arguments[0], arguments[-1]
        match function, *(x.scalar for x in arguments):
            case ("+" | "-", _, 0) | ("*" | "/" | "^", _, 1) | ("*" | "/", 0, _):
                return a
            case ("+", 0, _) | ("*", 1, _) | ("*", _, 0) | ("where", 0, _, _):
                return b
            case "^", _, 0:
                return self.number(1)
            case "^", None, float(n) if n.is_integer() and abs(n) <= LARGEST_MULTIPLIED:
                return self._node(function, partial(_whole_power, int(n)), arguments)
            case "where", taken, _, _ if taken or arguments[1] is b:
                return arguments[1]
            case "select", *_ if a.name == "where" and [x.scalar for x in a.arguments[1:]] == [
                1,
                0,
            ]:
                return self.apply("where", a.arguments[0], *arguments[1:])  # of a step
        return None


def _whole_power(n: int, x: Tensor, _: Tensor | None = None) -> Tensor:
    if -2 <= n <= 3:  # torch multiplies these itself
        return x**n
    if n < 0:
        return _whole_power(-n, x.reciprocal())
    return _whole_power(n - 1, x) * x if n % 2 else _whole_power(n // 2, x).square()
