"""The points that a fit has paid for. Each may challenge any model that the fit makes."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from .._storage.codec import record
from .tape import afterwards

MOST_ROWS, MOST_NUMBERS = 2**16, 2**20  # of a page. The rest lie too high to hold much mass


@record("archive")
class Archive:
    """Rows of a free point and the target's energy there.

    Each step of a fit fills a page of its own, so that the walkers of one step, which lie low,
    do not crowd out the trial points of another.
    """

    def __init__(self, pages: Sequence[Tensor] = ()) -> None:
        self.is_recording = False
        self._pages = list(pages)
        self._open: list[Tensor] = []
        self._numbers = 0  # since the open page was last trimmed

    def to_fields(self) -> dict[str, Any]:
        return {"pages": self._pages}

    @contextmanager
    def recording(self, on: bool = True) -> Iterator[None]:
        """Whether every point that is evaluated within this block is added."""
        before, self.is_recording = self.is_recording, on
        try:
            yield
        finally:
            self.is_recording, self._open = before, self._open if before else []

    @afterwards
    def add(self, points: Tensor, energies: Tensor) -> None:
        self._open.append(torch.cat([points, energies[:, None]], 1).detach())
        self._numbers += points.numel()
        if self._numbers > 4 * MOST_NUMBERS:
            self._open = [self._trimmed()]

    def turn_page(self) -> None:
        if self._open:
            self._pages, self._open = [*self._pages, self._trimmed()], []

    def keep_only(self, points: Tensor, energies: Tensor) -> None:
        self._pages, self._open = [torch.cat([points, energies[:, None]], 1)], []

    def rows(self) -> tuple[Tensor, Tensor] | None:
        """The points and the energies of the finished steps."""
        if not self._pages:
            return None
        rows = torch.cat(self._pages)
        return rows[:, :-1], rows[:, -1]

    def _trimmed(self) -> Tensor:
        rows, self._numbers = torch.cat(self._open), 0
        if len(rows) > (most := min(MOST_ROWS, MOST_NUMBERS // rows.shape[1])):
            rows = rows[rows[:, -1].argsort(stable=True)[:most].sort().values]
        return rows
