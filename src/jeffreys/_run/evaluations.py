"""The points that a fit has paid for, kept so that flows can be trained on them."""

from collections.abc import Sequence

import torch
from torch import Tensor

MOST_ROWS = 2**16  # of a page; the latest are kept


class Evaluations:
    """Rows of a point and its energy, on a page for each step of the fit."""

    def __init__(self) -> None:
        self._pages: list[list[Tensor]] = [[]]
        self.recording = False

    def record(self, points: Tensor, energies: Tensor) -> None:
        if self.recording:
            self._pages[-1].append(torch.cat([points, energies[:, None]], 1).detach())

    def turn_page(self) -> int:
        self._pages.append([])
        return len(self._pages) - 1

    def pages_from(self, first: int) -> list[Tensor]:
        for page in filter(None, self._pages[first:]):
            page[:] = [torch.cat(page)[-MOST_ROWS:].clone()]
        return [page[0] for page in self._pages[first:] if page]

    def restore(self, first: int, pages: Sequence[Tensor]) -> None:
        self._pages[first:] = [[page] for page in pages] or [[]]

    def evaluated(self) -> tuple[Tensor, Tensor] | None:
        if not (pages := self.pages_from(0)):
            return None
        rows = torch.cat(pages)
        return rows[:, :-1], rows[:, -1]
