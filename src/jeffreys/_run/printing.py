"""How the library speaks: warnings, progress bars, and tables for a terminal or a notebook."""

import html
import inspect
import math
import textwrap
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import takewhile
from typing import Protocol

from tqdm import tqdm

WIDTH = 100
LISTED = 8  # names or numbers in a message


class SamplingWarning(UserWarning):
    """A run finished, but its result may be wrong or poor."""


def listed(texts: Sequence[str], most: int = LISTED) -> str:
    return ", ".join(texts[:most]) + ", ..." * (len(texts) > most)


def announce(messages: Iterable[str]) -> None:
    """Warn at the user's line, which is the first outside this package and its decorators."""
    frames = traceback.walk_stack(inspect.currentframe())
    modules = (frame.f_globals.get("__name__", "").partition(".")[0] for frame, _ in frames)
    inside = sum(1 for _ in takewhile({"jeffreys", "contextlib"}.__contains__, modules))
    for message in messages:
        warnings.warn(message, SamplingWarning, stacklevel=inside + 1)


class Table:
    """A header and rows, then some paragraphs. All of it stays text in HTML."""

    def __init__(self, rows: Sequence[Sequence[str]], paragraphs: Sequence[str]) -> None:
        self._rows, self._paragraphs = rows, paragraphs

    def __repr__(self) -> str:
        table = self._rows
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        rows = ["  ".join(map(str.rjust, row, widths)) for row in table]
        text = [textwrap.fill(line, WIDTH, subsequent_indent="  ") for line in self._paragraphs]
        return "\n".join([*rows, "", *text])

    def _repr_html_(self) -> str:
        return self.html()

    def html(self) -> str:
        def tagged(tag: str, texts: Iterable[str]) -> str:
            # Dollars in spans of their own are not taken for TeX by a notebook.
            escaped = (html.escape(text).replace("$", "<span>$</span>") for text in texts)
            return "".join(f"<{tag}>{text}</{tag}>" for text in escaped)

        header, *rows = self._rows
        body = "".join(f"<tr>{tagged('td', row)}</tr>" for row in rows)
        table = f"<table><tr>{tagged('th', header)}</tr>{body}</table>"
        return table + tagged("p", self._paragraphs)


class Tick(Protocol):
    """Advance the bar by `done` units, and change its status if one is given."""

    def __call__(self, done: int, status: str | None = None) -> None: ...


def no_tick(done: int, status: str | None = None) -> None:
    """The tick of a run that nobody watches."""


@contextmanager
def progress_bar(
    title: str, unit: str, spent: Callable[[], str], shown: bool, expected: float = 0
) -> Iterator[Tick]:
    """Phases stop when they are good enough, so the bar counts up and promises no total.

    If a phase can guess its count of units, the bar says how long the rest of those would take.
    """
    layout = "{desc}: {n:,} {unit} in {elapsed}{postfix}"
    with tqdm(desc=title, unit=unit, bar_format=layout, mininterval=0.5, disable=not shown) as bar:
        latest = ""

        def tick(done: int, status: str | None = None) -> None:
            nonlocal latest
            latest = latest if status is None else f"{status}, "
            left = _time_left(bar.format_dict["elapsed"], bar.n + done, expected) if shown else ""
            bar.set_postfix_str(f"{latest}{spent()}{left}", refresh=False)
            bar.update(done)

        yield tick
        expected = 0
        tick(0)


def _time_left(seconds: float, done: float, expected: float) -> str:
    if not 0 < done < expected < math.inf:
        return ""
    return f", about {tqdm.format_interval(seconds * (expected / done - 1))} left in this step"
