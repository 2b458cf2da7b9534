"""The path U_t = (1 - t) U_0 + t U from a base to a target."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from .._run.random import Random
from .._run.run import Run
from .._run.runtime import joined
from .._storage.codec import record
from ..models._model import Model, Sample
from ._energy import Energy, TargetEnergy
from ._transformed import Transformed


@record("state")
class State(NamedTuple):
    """Chains, as `points` `(rungs, chains, dim)`. The other fields cache both ends of the path."""

    points: Tensor
    base_energy: Tensor
    target_energy: Tensor
    base_gradient: Tensor
    target_gradient: Tensor

    @property
    def gap(self) -> Tensor:
        """dU_t / dt."""
        return self.target_energy - self.base_energy

    def map(self, function: Callable[..., Tensor], *others: "State") -> "State":
        """Apply a function to each field, and to the same field of the other states."""
        return State(*(function(*parts) for parts in zip(self, *others, strict=True)))

    def replaced(self, where: Tensor, other: "State") -> "State":
        """The other state's chains where the mask `(rungs, chains)` is set, and else these."""
        masks = {where.ndim: where, where.ndim + 1: where[..., None]}
        return self.map(lambda old, new: torch.where(masks[old.ndim], new, old), other)


@dataclass(frozen=True)
class Path:
    """Tempering, stages and moves reach U_t only through this, so any two ends will serve."""

    base: Model
    target: TargetEnergy

    def within(self, run: Run, random: Random | None = None) -> "Path":
        """The same path, on another run's device and account."""
        base = self.base if run.device == self.target.device else self.base.to(run.device)
        return Path(base, self.target.within(run, random))

    def state(self, points: Tensor, gradient: bool = True) -> State:
        """Without `gradient`, both gradients are left at 0."""
        if not gradient:
            none = torch.zeros_like(points)
            base, target = (self.base.value(points), none), (self.target.value(points), none)
        else:
            base, target = (x.value_and_gradient(points) for x in (self.base, self.target))
        state = State(points, base[0], target[0], base[1], target[1])
        return state if points.dtype == torch.float64 else state.map(Tensor.float)

    def blend(self, t: float, sample: Sample) -> Tensor:
        """U_t at points whose target energies are known."""
        density = Tempered(self, sample.energies.new_full((), t))
        return density.blend(self.base.value(sample.points), sample.energies)

    def rungs(self, t: Tensor | float) -> "Tempered":
        """U_t for a column `(rungs, 1)` of values of t, or for one."""
        return Tempered(self, t if isinstance(t, Tensor) else self.base.mean.new_full((1, 1), t))

    def at(self, t: float) -> Energy:
        """U_t. At t = 0 it costs no call of the user's energy."""
        if t == 0:
            return self.base
        return self.target if t == 1 else Tempered(self, self.base.mean.new_full((), t))

    def partway(self, t: float) -> TargetEnergy:
        """U_t as a target of its own, for another path to end at."""
        return self.target if t == 1 else Partway(self, t)


@dataclass(frozen=True)
class Tempered:
    """U_t at given values of t: an `Energy`, and the `Density` that a move sees."""

    path: Path
    t: Tensor

    @property
    def scale(self) -> Tensor:
        return self.path.base.scale

    @property
    def periodic(self) -> Tensor:
        return self.path.base.periodic

    def blend(self, base: Tensor, target: Tensor) -> Tensor:
        """U_t, with 0 x inf = 0: the base does not feel the target's walls."""
        rest, felt = self._weights
        return (rest * base).addcmul(self.t, target).where(felt, base)

    @cached_property
    def _weights(self) -> tuple[Tensor, Tensor]:
        return 1 - self.t, self.t > 0

    def evaluate(self, points: Tensor, gradient: bool = True) -> State:
        return self.path.state(self.path.target.space.wrap_angles(points), gradient)

    def energy(self, state: State) -> Tensor:
        return self.blend(state.base_energy, state.target_energy)

    def gradient(self, state: State) -> Tensor:
        return torch.lerp(state.base_gradient, state.target_gradient, self.t[..., None])

    def value(self, points: Tensor) -> Tensor:
        return self.blend(self.path.base.value(points), self.path.target.value(points))

    def value_and_gradient(self, points: Tensor) -> tuple[Tensor, Tensor]:
        state = self.path.state(points)
        return self.energy(state), self.gradient(state)

    def check(self) -> None:
        self.path.target.check()


class Partway(Transformed):
    """U_t for one value of t between the ends."""

    def __init__(self, path: Path, t: float) -> None:
        super().__init__(path.target, path.target.space)
        self._base, self.power = path.base, t

    def outer(self, points: Tensor) -> Sample:
        return Sample(points, (1 - self.power) * self._base.value(points))


def side_by_side(states: Sequence[State]) -> State:
    """The chains of all the states."""
    return State(*(joined(field, 1) for field in zip(*states, strict=True)))


def chain_by_chain(states: Sequence[State]) -> State:
    """Successive states as one, with each chain's in a row."""
    return State(*(torch.stack(each, 2).flatten(1, 2) for each in zip(*states, strict=True)))
