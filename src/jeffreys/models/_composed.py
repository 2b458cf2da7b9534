"""Models that are made of other models."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from .._run.random import Random
from .._run.runtime import as_index, in_chunks, with_gradient
from .._storage.codec import record
from ._mixture import Mixture
from ._model import Model, Sample


class Bijection(Protocol):
    """Each way takes `(n, dim)` points, and returns points and log-determinants."""

    def forward(self, inputs: Tensor) -> tuple[Tensor, Tensor]: ...

    def inverse(self, inputs: Tensor) -> tuple[Tensor, Tensor]: ...


def carried(direction: Callable[[Tensor], tuple[Tensor, Tensor]], sample: Sample) -> Sample:
    """Points of a density through one way of a bijection, with their energies on its far side."""
    points, log_det = in_chunks(direction, sample.points)
    return Sample(points, sample.energies + log_det)


@record("pushed")
class Pushed(Model):
    """The draws of a model, carried through a flow or a change of coordinates."""

    def __init__(self, source: Model, bijection: Bijection) -> None:
        super().__init__(source.mean, source.scale, source.periodic)
        self.source, self.bijection = source, bijection
        own = getattr(bijection, "kind", Model.kind)
        self.kind = source.kind if own == Model.kind else own

    def to_fields(self) -> dict[str, Any]:
        return {"source": self.source, "bijection": self.bijection}

    def draw(self, random: Random, *shape: int) -> Tensor:
        return in_chunks(self.bijection.forward, self.source.draw(random, *shape))[0]

    def sample(self, random: Random, *shape: int) -> Sample:
        return carried(self.bijection.forward, self.source.sample(random, *shape))

    def value(self, points: Tensor) -> Tensor:
        origins, log_det = in_chunks(self.bijection.inverse, points)
        # A NaN is a float32 overflow, at a point so remote that the density is 0.
        return (self.source.value(origins) - log_det).nan_to_num(torch.inf, torch.inf)


@record("patch")
class Defence(NamedTuple):
    """A second model, for the mass that another neglects, and its share of the draws."""

    model: Model
    share: float

    def to(self, device: torch.device) -> "Defence":
        return Defence(self.model.to(device), self.share)

    def joined(self, other: "Defence | None") -> "Defence":
        """This one, and then any other on top of it."""
        if not other:
            return self
        share = self.share * (1 - other.share) + other.share
        if isinstance(self.model, Mixture) and isinstance(other.model, Mixture):
            return Defence(self.model.joined(other.model, other.share / share), share)
        return Defence(
            DefensiveMixture(self.model, Defence(other.model, other.share / share)), share
        )


@record("patched")
class DefensiveMixture(Model):
    """A defensive mixture (Hesterberg, 1995) of any model and a defence."""

    def __init__(self, main: Model, defence: Defence) -> None:
        super().__init__(main.mean, main.scale, main.periodic)
        self.main, self.defence, self.kind = main, defence, main.kind

    def to_fields(self) -> dict[str, Any]:
        return {"main": self.main, "defence": self.defence}

    def draw(self, random: Random, *shape: int) -> Tensor:
        return self.sample(random, *shape).points

    def sample(self, random: Random, *shape: int) -> Sample:
        return self.mixed_into(self.main.sample(random, *shape), random)[0]

    def mixed_into(self, sample: Sample, random: Random) -> tuple[Sample, Tensor]:
        """A sample of the main model as one of this, and which of its points were replaced."""
        points, energies = (x.clone() for x in sample)
        replaced = random.uniform(*energies.shape) < self.defence.share
        if count := len((rows := as_index(replaced))[0]):
            points[rows] = self.defence.model.draw(random, count)
            energies[rows] = self.main.value(points[rows])
        return Sample(points, self._blended(points, energies)), replaced

    def value(self, points: Tensor) -> Tensor:
        return self._blended(points, self.main.value(points))

    def _blended(self, points: Tensor, main_energies: Tensor) -> Tensor:
        model, share = self.defence
        own = math.log(share) - model.value(points)
        return -own.logaddexp(math.log1p(-share) - main_energies)


def defended(model: Model, defence: Defence | None) -> Model:
    return DefensiveMixture(model, defence) if defence else model


class Empirical(Model):
    """An energy whose log Z has been estimated, with any points that stand for its draws."""

    def __init__(
        self, energy: Any, log_z: float, like: Model, points: Sample | None = None
    ) -> None:
        super().__init__(like.mean, like.scale, like.periodic)
        self._energy, self._log_z, self.points = energy, log_z, points

    def draw(self, random: Random, *shape: int) -> Tensor:
        return self.sample(random, *shape).points

    def sample(self, random: Random, *shape: int) -> Sample:
        assert self.points
        points, energies = self.points.rows(random.integers(len(self.points.points), *shape))
        return Sample(points, energies + self._log_z)

    def value(self, points: Tensor) -> Tensor:
        flat = points.reshape(-1, points.shape[-1])
        inside = flat.detach().nan_to_num(0, 0, 0)  # the user's energy never sees an overflow
        if points.requires_grad:
            values, gradient = self._energy.value_and_gradient(inside)
            values = with_gradient(values, flat, gradient)
        else:
            values = self._energy.value(inside)
        return (
            (values + self._log_z).where(flat.isfinite().all(1), torch.inf).view(points.shape[:-1])
        )
