"""One progress bar for each phase of a run."""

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
def progress_bar(title: str, unit: str, calls: Callable[[], int], shown: bool) -> Iterator[Tick]:
    """Phases stop when they are good enough, so the bar counts up and promises no total."""
    layout = "{desc}: {n:,} {unit} in {elapsed}{postfix}"
    with tqdm(desc=title, unit=unit, bar_format=layout, mininterval=0.5, disable=not shown) as bar:
        latest = ""

        def tick(done: int, status: str | None = None) -> None:
            nonlocal latest
            latest = latest if status is None else f"{status}, "
            bar.set_postfix_str(f"{latest}{calls():,} energy calls", refresh=False)
            bar.update(done)

        yield tick
