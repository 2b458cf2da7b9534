"""Bad values of the user's energy, kept on the device until there is time to look."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ._evaluator import Evaluator


class Faults:
    """A NaN or -inf cannot raise at once, since looking would stall a GPU.

    It acts as a wall, and `check` raises between rounds, before any result is used.
    """

    nan_energies: Tensor
    nan_gradients: Tensor  # for each coordinate
    _any: Tensor
    _latest: Tensor  # a point, then its energy

    def __init__(self, evaluator: Evaluator, device: torch.device) -> None:
        self._evaluator, self._device = evaluator, device
        self.forget()

    @property
    def nan_counts(self) -> tuple[Tensor, Tensor]:
        return self.nan_energies.clone(), self.nan_gradients.clone()

    @nan_counts.setter
    def nan_counts(self, counts: tuple[Tensor, Tensor]) -> None:
        self.nan_energies, self.nan_gradients = (count.clone() for count in counts)

    def add_up(self, counts: Sequence[tuple[Tensor, Tensor]], start: tuple[Tensor, Tensor]) -> None:
        """Take the counts of several processes, which all began at `start`."""
        self.nan_energies, self.nan_gradients = (
            first + (torch.stack(each) - first).sum(0)
            for first, *each in zip(start, *counts, strict=True)
        )

    def record(self, points: Tensor, energies: Tensor) -> None:
        points, energies = points.detach(), energies.detach()
        # The compiler cannot reduce booleans of varying number.
        worst, row = self._evaluator.is_fault(energies).double().max(0, keepdim=True)
        faulty = worst > 0
        self._latest = torch.where(faulty, torch.cat([points[row][0], energies[row]]), self._latest)
        self._any = self._any | faulty[0]
        self.nan_energies = self.nan_energies + energies.isnan().sum()

    def check(self, dtype: torch.dtype) -> None:
        if self._any:
            point, energy = self._latest[:-1], self._latest[-1]
            self.forget()
            raise self._evaluator.fault_error(point.to(dtype), energy)

    def forget(self) -> None:
        space, device = self._evaluator.space, self._device
        self._any = torch.zeros((), dtype=torch.bool, device=device)
        self._latest = torch.zeros(len(space.names) + 1, dtype=torch.float64, device=device)
        self.nan_energies = torch.zeros((), dtype=torch.long, device=device)
        self.nan_gradients = torch.zeros(space.dim, dtype=torch.long, device=device)
