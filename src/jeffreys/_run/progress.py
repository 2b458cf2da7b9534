"""One progress bar for each phase of a run."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Protocol

from tqdm import tqdm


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
