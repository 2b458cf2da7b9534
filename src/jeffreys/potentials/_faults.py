"""Bad values of the user's energy, kept on the device until there is time to look."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor

ANCHORS = 128  # points of the mass; enough that one lies near any part of a curved valley
NEGLIGIBLE_RISE = 15.0  # in kT above all of them. What lies behind it weighs about 1e-7
FARTHEST = 1e6  # of the mass's spread. The way to a fault is followed no farther
HALVINGS, PARTS = 16, 16  # of the way to a fault, to find where faults begin; of the last stretch


class Mass(NamedTuple):
    """Where the target is known to have its mass, in free coordinates."""

    points: Tensor
    scale: Tensor
    ceiling: Tensor  # the energy above which a point is far from it

    @classmethod
    def of(cls, points: Tensor, energies: Tensor) -> Self:
        rows = slice(None, None, math.ceil(len(points) / ANCHORS))
        spread = points.std(0, correction=0)
        return cls(
            points[rows], spread.where(spread > 0, 1), energies[rows].max() + NEGLIGIBLE_RISE
        )

    def to(self, device: torch.device) -> "Mass":
        return Mass(*(part.to(device) for part in self))

    def distances(self, points: Tensor) -> Tensor:
        """Squared, from each of the points to each of ours. An overflow is far, but finite.

        A GPU finds these at every call, so they are one product in float32.
        """
        ours, theirs = (((x - self.points[0]) / self.scale).float() for x in (self.points, points))
        squares = theirs.square().sum(1, keepdim=True) - 2 * theirs @ ours.T + ours.square().sum(1)
        return squares.nan_to_num(1e38, 1e38, 1e38).double()

    def is_far(self, fault: Tensor, energy: Callable[[Tensor], Tensor]) -> bool:
        """Whether the energy rises out of reach on the way to the fault, before it first fails."""
        start = self.points[self.distances(fault[None]).argmin()]
        reach = ((fault - start) / self.scale).abs().max()
        fault = start.lerp(fault, (FARTHEST / reach).clamp(max=1))
        shares = 0.5 ** torch.arange(HALVINGS - 1, -1, -1).to(start)
        for _ in range(2):
            energies = energy(start.lerp(fault, shares[:, None]))
            sound = int((energies > -torch.inf).cumprod(0).sum())
            if (energies[:sound] > self.ceiling).any():
                return True
            ends = torch.cat([shares.new_zeros(1), shares, shares[-1:]])[sound : sound + 2]
            shares = ends[0].lerp(ends[1], torch.arange(1, PARTS + 1).to(start) / PARTS)
        return False


class Faults:
    """A NaN or -inf cannot raise at once, since looking would stall a GPU.

    It acts as a wall, and the one nearest to the mass is judged before any result is used.

    Attributes:
        nan_gradients: for each coordinate, the count at points that are not far from the mass.
        forgiven: the NaN energies of the search, which are never judged.
    """

    nan_energies: Tensor
    nan_gradients: Tensor
    _nearest: Tensor  # its distance, its energy, and then the point

    def __init__(
        self, dim: int, device: torch.device, is_fault: Callable[[Tensor], Tensor]
    ) -> None:
        self.mass: Mass | None = None
        self._is_fault = is_fault
        self._none = torch.full((dim + 2,), torch.inf, dtype=torch.float64, device=device)
        self.forgiven = self.nan_energies = torch.zeros((), dtype=torch.long, device=device)
        self.forgive()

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
        if points.is_cpu and not torch.compiler.is_compiling() and energies.min() > -torch.inf:
            return
        distances = self.mass.distances(points).amin(1) if self.mass else torch.zeros_like(energies)
        distance, row = distances.where(self._is_fault(energies), torch.inf).min(0, keepdim=True)
        found = torch.cat([distance, energies[row], points[row][0]])
        self._nearest = found.where(distance < self._nearest[0], self._nearest)
        self.nan_energies = self.nan_energies + energies.isnan().sum()

    def record_gradients(self, gradients: Tensor, energies: Tensor) -> None:
        near = energies < (self.mass.ceiling if self.mass else torch.inf)
        self.nan_gradients = self.nan_gradients + (gradients.isnan() & near[:, None]).sum(0)

    def take_nearest(self) -> tuple[Tensor, Tensor] | None:
        """The point and its energy, if there has been a fault. This waits for the device."""
        nearest, self._nearest = self._nearest, self._none
        return (nearest[2:], nearest[1]) if nearest[0] < torch.inf else None

    def forgive(self) -> None:
        self._nearest, self.forgiven = self._none, self.forgiven + self.nan_energies
        self.nan_energies = torch.zeros_like(self.forgiven)
        self.nan_gradients = torch.zeros_like(self._none[2:], dtype=torch.long)
