"""The points that a fit has paid for, kept so that flows can be trained on them."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

MOST_ROWS = 2**16  # of a page; the latest are kept


class Ledger:
    """Rows of a chart point and its energy, on a page for each step of the fit."""

    def __init__(self) -> None:
        self._pages: list[list[Tensor]] = []
        self._open = False

    @contextmanager
    def opened(self, same_page: bool) -> Iterator[None]:
        self._pages += [] if same_page else [[]]
        self._open = True
        try:
            yield
        finally:
            self._open = False

    def record(self, points: Tensor, energies: Tensor) -> None:
        if self._open:
            self._pages[-1].append(torch.cat([points, energies[:, None]], 1).detach())

    def add_page(self, rows: Tensor | None) -> None:
        self._pages.append([] if rows is None else [rows])

    def last_page(self) -> Tensor | None:
        if page := self._pages[-1]:
            page[:] = [torch.cat(page)[-MOST_ROWS:].clone()]
        return page[0] if page else None

    def evaluated(self) -> tuple[Tensor, Tensor]:
        rows = torch.cat([part for page in self._pages for part in page])
        return rows[:, :-1], rows[:, -1]
