"""Lepton, the language of OpenMM's custom forces, as SymPy expressions."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import sympy as sp

NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
NAME = r"[^\s\d.(),^*/+-][^\s(),^*/+-]*"
LARGEST_MULTIPLIED = 64  # whole powers up to this are products, which cost far less than `pow`


class Untranslatable(Exception):
    """OpenMM may understand it, but we do not."""


class Choice(sp.Function):
    """The third argument if the first is at least the second, and else the last.

    The branch that is not taken may be NaN, and so may its derivative.
    """

    def _eval_derivative(self, x: Any) -> Any:
        a, b, *branches = self.args
        slopes = [each.diff(x) for each in branches]
        return self.func(a, b, *slopes) if any(slope != 0 for slope in slopes) else sp.S.Zero


class IfEqual(Choice):
    """The same, if the first two are equal."""


class Exp(sp.Function):
    """SymPy's own would make exp(1000.0 - x) a product, whose first factor overflows."""

    def fdiff(self, _: int = 1) -> Any:
        return self


class Floor(sp.Function):
    def fdiff(self, _: int = 1) -> Any:
        return sp.S.Zero


def _select(x: Any, a: Any, b: Any) -> Any:
    is_step = x.func is Choice and x.args[2:] == (1, 0)
    return Choice(*x.args[:2], a, b) if is_step else IfEqual(x, 0, b, a)


SAME = "sqrt log sin cos tan asin acos atan atan2 sinh cosh tanh erf erfc"
FUNCTIONS: dict[str, Callable[..., Any]] = {name: getattr(sp, name) for name in SAME.split()} | {
    "exp": Exp,
    "sec": lambda x: 1 / sp.cos(x),
    "csc": lambda x: 1 / sp.sin(x),
    "cot": lambda x: 1 / sp.tan(x),
    "square": lambda x: x**2,
    "cube": lambda x: x**3,
    "recip": lambda x: 1 / x,
    "floor": Floor,
    "ceil": lambda x: -Floor(-x),
    "abs": lambda x: Choice(x, 0, x, -x),
    "step": lambda x: Choice(x, 0, 1, 0),
    "delta": lambda x: IfEqual(x, 0, 1, 0),
    "min": lambda a, b: Choice(a, b, b, a),
    "max": lambda a, b: Choice(a, b, a, b),
    "select": _select,
}


def parse(text: str, known: Mapping[str, Any], functions: Mapping[str, Any]) -> Any:
    """Each part of `text` can use the definitions that follow it. Other names are variables."""
    expression, *definitions = text.split(";")
    names, functions = dict(known), FUNCTIONS | dict(functions)
    for definition in filter(str.strip, reversed(definitions)):
        name, _, meaning = definition.partition("=")
        names[name.strip()] = _parsed(meaning, names, functions)
    return _parsed(expression, names, functions)


def _parsed(text: str, names: Mapping[str, Any], functions: Mapping[str, Any]) -> Any:
    """The grammar is Python's, once each name and number is replaced by a name of ours."""
    parts: dict[str, Any] = {}

    def python(token: re.Match[str]) -> str:
        number, name, called = token.groups()
        if number:
            part = number_of(float(number))
        else:
            part = functions[name] if called else names.get(name, sp.Symbol(name))
        parts[key := f"x{len(parts)}"] = part
        return f" {key}{called or ''}"

    try:
        code = re.sub(rf"({NUMBER})|({NAME})(\s*\()?", python, text).replace("^", "**")
        return sp.parse_expr(f"({code})", parts, transformations=())
    except (AttributeError, KeyError, SyntaxError, TypeError) as error:
        raise Untranslatable(text) from error


def number_of(value: float) -> Any:
    whole = value.is_integer() and abs(value) <= LARGEST_MULTIPLIED
    return sp.Integer(value) if whole else sp.Float(value, 17)
