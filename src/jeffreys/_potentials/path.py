"""The path U_t = (1 - t) U_0 + t U from the base to the target."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._random import Random
from .bases import BaseEnergy
from .energy import Energy, TargetEnergy


def blend(t: Tensor, base: Tensor, target: Tensor) -> Tensor:
    """(1 - t) base + t target, with 0 x inf = 0: the base does not feel the target's walls."""
    return torch.where(t > 0, (1 - t) * base + t * target, base)


class State(NamedTuple):
    """Points `(groups, chains, dim)` with both ends of the path cached, so any t is free."""

    points: Tensor
    base_energy: Tensor
    target_energy: Tensor
    base_gradient: Tensor
    target_gradient: Tensor

    @property
    def gap(self) -> Tensor:
        """dU_t / dt."""
        return self.target_energy - self.base_energy

    def energy(self, t: Tensor) -> Tensor:
        return blend(t, self.base_energy, self.target_energy)

    def gradient(self, t: Tensor) -> Tensor:
        return torch.lerp(self.base_gradient, self.target_gradient, t[..., None])

    def map(self, function: Callable[..., Tensor], *others: "State") -> "State":
        """Apply a function to each field, and to the same field of the other states."""
        return State(*(function(*fields) for fields in zip(self, *others, strict=True)))

    def replaced(self, where: Tensor, other: "State") -> "State":
        masks = {where.ndim: where, where.ndim + 1: where[..., None]}
        return self.map(lambda old, new: torch.where(masks[old.ndim], new, old), other)


@dataclass(frozen=True)
class Path:
    base: BaseEnergy
    target: TargetEnergy

    def to(self, device: torch.device) -> "Path":
        return Path(self.base.to(device), self.target.to(device))

    @property
    def exact(self) -> "Path":
        return Path(self.base, self.target.exact)

    def seeded(self, random: Random) -> "Path":
        return Path(self.base, self.target.seeded(random))

    def anchored(self, points: Tensor) -> "Path":
        return Path(self.base, self.target.anchored(points, self.base))

    def state(self, points: Tensor, gradient: bool = True) -> State:
        """Without `gradient`, the target's is left at 0."""
        base_energy, base_gradient = self.base.value_and_gradient(points)
        if gradient:
            target_energy, target_gradient = self.target.value_and_gradient(points)
        else:
            target_energy, target_gradient = self.target.value(points), torch.zeros_like(points)
        return State(points, base_energy, target_energy, base_gradient, target_gradient)

    def at(self, t: float) -> Energy:
        """U_t. At t = 0 it costs no call of the user's energy."""
        if t == 0:
            return self.base
        return self.target if t == 1 else _Between(self, t)


@dataclass(frozen=True)
class _Between:
    path: Path
    t: float

    @property
    def noisy(self) -> bool:
        return self.path.target.noisy

    def value(self, points: Tensor) -> Tensor:
        base, target = self.path.base.value(points), self.path.target.value(points)
        return blend(points.new_full((), self.t), base, target)

    def value_and_gradient(self, points: Tensor) -> tuple[Tensor, Tensor]:
        state, t = self.path.state(points), points.new_full((), self.t)
        return state.energy(t), state.gradient(t)

    def check(self) -> None:
        self.path.target.check()

    def same_noise(self) -> AbstractContextManager[None]:
        return self.path.target.same_noise()

    def sharpened(self, points: Tensor) -> Energy:
        return Path(self.path.base, self.path.target.sharpened(points, self.t)).at(self.t)
