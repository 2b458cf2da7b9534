"""A generator's flows as a torch distribution."""

from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from .._run.arguments import CPU
from .._run.random import Random
from ..potentials._path import Path
from ..smc._stage import Stage, flow_model
from ..spaces._support import support_of


class FlowDistribution(Distribution):
    """The unweighted flow-only draws: close to the target, and exactly normalised.

    It calls no energy. Like any torch distribution, it is seeded by `torch.manual_seed`, and
    `log_prob` is differentiable in its argument. For Pyro, wrap it in
    `pyro.distributions.Independent(distribution, 0)`.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}

    def __init__(
        self, path: Path, stages: Sequence[Stage], batch_shape: Sequence[int] = ()
    ) -> None:
        self._path, self._stages, self._model = path, stages, flow_model(path.base, stages)
        super().__init__(
            torch.Size(batch_shape), torch.Size(path.target.space.layout.shape), validate_args=False
        )

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> "FlowDistribution":
        """A batch of independent copies, which share the flows."""
        old, new = tuple(self.batch_shape), tuple(batch_shape)
        pairs = zip(reversed(old), reversed(new), strict=False)
        if len(new) < len(old) or any(before not in (1, after) for before, after in pairs):
            raise ValueError(f"a batch of shape {old} cannot be expanded to {new}")
        return FlowDistribution(self._path, self._stages, new)

    @property
    def support(self) -> constraints.Constraint:
        return support_of(self._path.target.space)

    @torch.no_grad()
    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        target, shape = self._path.target, torch.Size(sample_shape) + self.batch_shape
        random = Random(int(torch.randint(2**62, (), device=CPU)), "distribution", target.device)
        points = self._model.draw(random, max(1, shape.numel()))
        return target.user_points(points)[: shape.numel()].reshape(shape + self.event_shape)

    def log_prob(self, value: Tensor) -> Tensor:
        space, event = self._path.target.space, self.event_shape
        if value.shape[-len(event) :] != event:
            wanted = ", ".join(map(str, event))
            raise ValueError(f"value must have shape (..., {wanted}), got {tuple(value.shape)}")
        x = value.reshape(-1, event.numel()).to(self._path.base.mean)
        inside = space.contains(x)
        points, log_det = space.inverse(torch.where(inside[:, None], x, 0))
        log_prob = log_det - self._model.value(points)
        # A NaN here is a float32 overflow, at a point so remote that the density is 0.
        log_prob = torch.where(inside & ~log_prob.isnan(), log_prob, -torch.inf)
        shape = value.shape[: -len(event)]
        return log_prob.view(shape).expand(torch.broadcast_shapes(shape, self.batch_shape))
