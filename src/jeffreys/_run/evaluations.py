"""The points that a fit has paid for, kept to challenge its models and to train them."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .tape import afterwards

MOST_ROWS, MOST_NUMBERS = 2**16, 2**20  # of a page. The rest lie too high to hold much mass


class Evaluations:
    """Rows of a point and its energy, on a page for each step of the fit."""

    def __init__(self) -> None:
        self._pages: list[list[Tensor]] = [[]]
        self._numbers = 0  # since the last page was trimmed
        self.recording = False

    @afterwards
    def record(self, points: Tensor, energies: Tensor) -> None:
        self._pages[-1].append(torch.cat([points, energies[:, None]], 1).detach())
        self._numbers += points.numel()
        if self._numbers > 4 * MOST_NUMBERS:
            self.pages_from(len(self._pages) - 1)

    def turn_page(self) -> int:
        self._pages.append([])
        return len(self._pages) - 1

    def pages_from(self, first: int) -> list[Tensor]:
        for page in filter(None, self._pages[first:]):
            rows = torch.cat(page)
            if len(rows) > (most := min(MOST_ROWS, MOST_NUMBERS // rows.shape[1])):
                rows = rows[rows[:, -1].argsort(stable=True)[:most].sort().values]
            page[:], self._numbers = [rows], 0
        return [page[0] for page in self._pages[first:] if page]

    def restore(self, first: int, pages: Sequence[Tensor]) -> None:
        self._pages[first:] = [[page] for page in pages] or [[]]

    def evaluated(self) -> tuple[Tensor, Tensor] | None:
        if not (pages := self.pages_from(0)):
            return None
        rows = torch.cat(pages)
        return rows[:, :-1], rows[:, -1]
