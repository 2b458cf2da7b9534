"""A parser for Lepton, the language of OpenMM's custom forces."""

import re
from collections.abc import Mapping
from typing import Generic, Protocol, TypeVar

T = TypeVar("T")

NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
NAME = r"[^\s\d.(),^*/+-][^\s(),^*/+-]*"
PRECEDENCE = {"+": 0, "-": 0, "*": 1, "/": 1, "^": 3}
NEGATION = 2  # -a^b is -(a^b), and a^-b*c is (a^-b)*c


class Untranslatable(Exception):
    """OpenMM may understand it, but we do not."""


class Algebra(Protocol[T]):
    """What an expression is built with."""

    def number(self, value: float) -> T: ...
    def variable(self, name: str) -> T: ...
    def apply(self, function: str, *arguments: T) -> T: ...


def parse(text: str, algebra: Algebra[T], known: Mapping[str, T]) -> T:
    """Each part of `text` can use the definitions that follow it. Other names are variables."""
    expression, *definitions = text.split(";")
    names = dict(known)
    for definition in filter(str.strip, reversed(definitions)):
        name, _, meaning = definition.partition("=")
        names[name.strip()] = _Parser(meaning, algebra, names).whole()
    return _Parser(expression, algebra, names).whole()


class _Parser(Generic[T]):
    """Precedence climbing."""

    def __init__(self, text: str, algebra: Algebra[T], names: Mapping[str, T]) -> None:
        self._tokens = ["", *reversed(re.findall(rf"{NUMBER}|{NAME}|\S", text))]
        self._algebra, self._names = algebra, names

    def whole(self) -> T:
        return self._until("")

    def _until(self, end: str) -> T:
        value = self._operation(0)
        if not self._took(end):
            raise Untranslatable(f"unexpected {self._tokens[-1]!r}")
        return value

    def _took(self, token: str) -> bool:
        if found := self._tokens[-1] == token:
            self._tokens.pop()
        return found

    def _operation(self, lowest: int) -> T:
        left = self._operand()
        while (level := PRECEDENCE.get(self._tokens[-1], -1)) >= lowest:
            sign = self._tokens.pop()
            left = self._algebra.apply(sign, left, self._operation(level + (sign != "^")))
        return left

    def _operand(self) -> T:
        if self._took("-"):
            return self._algebra.apply("*", self._algebra.number(-1), self._operation(NEGATION))
        if self._took("("):
            return self._until(")")
        token = self._tokens.pop()
        if re.fullmatch(NUMBER, token):
            return self._algebra.number(float(token))
        if not re.fullmatch(NAME, token):
            raise Untranslatable(f"unexpected {token!r}")
        if not self._took("("):
            return self._names[token] if token in self._names else self._algebra.variable(token)
        arguments = [self._operation(0)]
        while self._took(","):
            arguments.append(self._operation(0))
        if not self._took(")"):
            raise Untranslatable(f"{token}( is not closed")
        return self._algebra.apply(token, *arguments)
