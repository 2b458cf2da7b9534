"""Bad values of the user's energy, kept on the device until there is time to look."""

import math
from collections.abc import Callable
from typing import NamedTuple, Self, cast

import torch
from torch import Tensor

from .._run.runtime import joined
from .._run.tape import afterwards

ANCHORS = 128  # points of the mass; enough that one lies near any part of a curved valley
NEGLIGIBLE_RISE = 15.0  # in kT above all of them. What lies behind it weighs about 1e-7
FARTHEST = 1e6  # of the mass's spread. The way to a fault is followed no farther
HALVINGS, PARTS = 16, 16  # of the way to a fault, to find where faults begin; of the last stretch
MOST_UNSEEN = 2**24  # numbers that a GPU keeps before they are looked through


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
        """Squared, from each of the points to each of ours. An overflow is far, but finite."""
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

    It acts as a wall. The calls are kept, and are looked through together when someone asks. The
    fault nearest to the mass is judged before any result is used.
    """

    def __init__(
        self, dim: int, device: torch.device, is_fault: Callable[[Tensor], Tensor]
    ) -> None:
        self._is_fault, self._mass = is_fault, cast(Mass | None, None)
        self._unseen: list[tuple[Tensor, ...]] = []
        self._numbers = 0
        self._nearest: tuple[float, Tensor, Tensor] | None = None  # a distance, point and energy
        self._nan_energies = torch.zeros((), dtype=torch.long, device=device)
        self._nan_gradients = self._nan_energies.new_zeros(dim)

    @property
    def mass(self) -> Mass | None:
        return self._mass

    @mass.setter
    def mass(self, mass: Mass | None) -> None:
        self._look()
        self._mass = mass

    @property
    def nan_counts(self) -> tuple[Tensor, Tensor]:
        """Of energies; and of each coordinate's gradients, at points not far from the mass."""
        self._look()
        return self._nan_energies, self._nan_gradients

    @nan_counts.setter
    def nan_counts(self, counts: tuple[Tensor, Tensor]) -> None:
        self._look()
        self._nan_energies, self._nan_gradients = counts

    @property
    def occurred(self) -> bool:
        energies, gradients = self.nan_counts
        return self._nearest is not None or bool(energies + gradients.sum())

    @afterwards
    def record(self, points: Tensor, energies: Tensor, *gradients: Tensor) -> None:
        """What a call gave, and its gradients if it had any."""
        self._unseen.append((points if points.is_cpu else points.clone(), energies, *gradients))
        self._numbers += points.numel() * (1 + len(gradients))
        if points.is_cpu or self._numbers > MOST_UNSEEN:
            self._look()

    def take_nearest(self) -> tuple[Tensor, Tensor] | None:
        """The point and its energy, if there has been a fault. This waits for the device."""
        self._look()
        nearest, self._nearest = self._nearest, None
        return nearest and nearest[1:]

    def forgive(self) -> None:
        """It does not wait for the device."""
        self._nearest, self._unseen, self._numbers = None, [], 0
        self.nan_counts = (
            torch.zeros_like(self._nan_energies),
            torch.zeros_like(self._nan_gradients),
        )

    def _look(self) -> None:
        calls, self._unseen, self._numbers = self._unseen, [], 0
        if not calls:
            return
        energies, tracked = joined([x[1] for x in calls]), [x for x in calls if len(x) > 2]
        gradients = joined([x[2] for x in tracked]) if tracked else energies[:0]
        lowest, total = torch.stack([energies.min(), gradients.sum().to(energies)]).tolist()
        if not lowest > -math.inf:
            self._locate(joined([x[0] for x in calls]), energies)
        if math.isnan(total):
            ceiling = self._mass.ceiling if self._mass else torch.inf
            near = ((energies := joined([x[1] for x in tracked])) < ceiling) & energies.isfinite()
            self._nan_gradients = self._nan_gradients + gradients[near].isnan().sum(0)

    def _locate(self, points: Tensor, energies: Tensor) -> None:
        self._nan_energies = self._nan_energies + energies.isnan().sum()
        points, energies = points[faulty := self._is_fault(energies)], energies[faulty]
        if not len(points):
            return
        mass = self._mass
        distances = mass.distances(points).amin(1) if mass else torch.zeros_like(energies)
        distance, row = float(distances.min()), int(distances.argmin())
        if self._nearest is None or distance < self._nearest[0]:
            self._nearest = distance, points[row], energies[row]
