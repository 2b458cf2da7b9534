"""A generator's flows as a torch distribution."""

from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from .._run.random import Random
from ..flows._transport import in_chunks
from ..potentials._path import Path
from ._stage import Stage, flow_log_prob


class FlowDistribution(Distribution):
    """The unweighted flow-only draws: close to the target, and exactly normalised.

    It calls no energy. Like any torch distribution, it is seeded by `torch.manual_seed`, and
    `log_prob` is differentiable in its argument.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}

    def __init__(self, path: Path, stages: Sequence[Stage]) -> None:
        self._path, self._stages = path, stages
        super().__init__(event_shape=path.base.mean.shape, validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        return self._path.target.space.support

    @torch.no_grad()
    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        target, shape = self._path.target, torch.Size(sample_shape)
        random = Random(int(torch.randint(2**62, ())), "distribution", target.device)
        points = self._path.base.draw(random, max(1, shape.numel()))
        for stage in self._stages:
            points = in_chunks(stage.flow.forward, points)[0]
        return target.user_points(points)[: shape.numel()].reshape(shape + self.event_shape)

    def log_prob(self, value: Tensor) -> Tensor:
        space, (dim,) = self._path.target.space, self.event_shape
        if value.shape[-1:] != (dim,):
            raise ValueError(f"value must have shape (..., {dim}), got {tuple(value.shape)}")
        x = value.reshape(-1, dim).to(self._path.base.mean)
        inside = space.contains(x)
        points, log_det = space.inverse(torch.where(inside[:, None], x, 0))
        log_prob = log_det + flow_log_prob(self._path, self._stages, points)
        # A NaN here is a float32 overflow, at a point so remote that the density is 0.
        return torch.where(inside & ~log_prob.isnan(), log_prob, -torch.inf).view(value.shape[:-1])
