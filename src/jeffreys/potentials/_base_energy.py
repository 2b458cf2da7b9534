"""A base as the samplers see it: an energy on free coordinates that can be drawn from."""

import math

import torch
from torch import Tensor

from .._run.random import Random
from .._storage.codec import record
from ..spaces._space import LOG_SQRT_TAU


@record("normal base")
class BaseEnergy:
    """Normal on the lines and uniform on the circles. For any other base, `mean` and `scale` say
    roughly where it lies.
    """

    def __init__(self, mean: Tensor, scale: Tensor, periodic: Tensor) -> None:
        self.mean = torch.where(periodic, 0, mean)
        self.scale = torch.where(periodic, math.pi, scale)
        self.periodic = periodic
        self._inverse_scale = torch.where(periodic, 0, 1 / self.scale)
        self._log_norm = torch.where(periodic, math.log(math.tau), scale.log() + LOG_SQRT_TAU).sum()

    def to(self, device: torch.device) -> "BaseEnergy":
        return BaseEnergy(self.mean.to(device), self.scale.to(device), self.periodic.to(device))

    def draw(self, random: Random, *shape: int) -> Tensor:
        noise = random.normal(*shape, len(self.mean))
        return self.mean + self.scale * torch.where(self.periodic, (noise / 2**0.5).erf(), noise)

    def value(self, points: Tensor) -> Tensor:
        return self.value_and_gradient(points)[0]

    def value_and_gradient(self, points: Tensor) -> tuple[Tensor, Tensor]:
        standard = (points - self.mean) * self._inverse_scale
        return 0.5 * standard.square().sum(-1) + self._log_norm, standard * self._inverse_scale

    def check(self) -> None:
        """A base has no faults."""

    def to_fields(self) -> dict[str, Tensor]:
        return {"mean": self.mean, "scale": self.scale, "periodic": self.periodic}
