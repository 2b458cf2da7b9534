"""A generator's flows on the user's own points: one stage's map, or all as a distribution."""

from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from nflows.transforms import Transform
from torch import Tensor
from torch.distributions import Distribution, constraints

from .._run.arguments import CPU, Points, as_float64
from .._run.random import Random
from .._run.runtime import in_chunks
from ..flows._autoregressive import Direction
from ..models._composed import Bijection
from ..models._model import Normal
from ..potentials._path import Path
from ..smc._stage import Stage, flow_model
from ..spaces._support import support_of


class StageMap(Transform):
    """The paper's F_k, as an nflows `Transform`. `BoltzmannGenerator.transport` makes it.

    `y, log_det = F(x)` carries points of U at `ladder[k - 1]` close to U at `ladder[k]`, and
    `F.inverse(y)` carries them back. Both are float64 and differentiable, and call no energy.
    """

    def __init__(self, path: Path, stage: Stage, number: int) -> None:
        super().__init__()
        self._space, self._device = path.target.space, path.target.device
        self._parts: list[Bijection] = [stage.flow, *filter(None, [stage.coordinates])]
        if self._space.steps:
            raise ValueError("with discrete parameters or point masses, a stage has no map")
        if source := stage.source:
            has_map = stage.flow.kind != "identity" or stage.coordinates
            if not (has_map and isinstance(source, Normal) and isinstance(path.base, Normal)):
                raise ValueError(
                    f"stage {number} has no map from the base: it draws from a model of its own "
                    f"({stage.kind(path.base)}). To get maps, fit with "
                    "stages=jf.StageOptions(ladder=[1]), or with a longer ladder."
                )
            self._parts.insert(0, _Rescaling(path.base, source))

    def forward(self, inputs: Points, context: None = None) -> tuple[Tensor, Tensor]:
        return self._through(inputs, [part.forward for part in self._parts])

    def inverse(self, inputs: Points, context: None = None) -> tuple[Tensor, Tensor]:
        return self._through(inputs, [part.inverse for part in reversed(self._parts)])

    def _through(self, inputs: Points, steps: Sequence[Direction]) -> tuple[Tensor, Tensor]:
        space, shape = self._space, self._space.layout.shape
        x = inputs.double() if isinstance(inputs, Tensor) else as_float64("the points", inputs)
        if x.shape[1:] != shape:
            wanted = ", ".join(map(str, shape))
            raise ValueError(f"the points must have shape (n, {wanted}), got {tuple(x.shape)}")
        x = x.to(self._device).flatten(1)
        if len(outside := (~space.contains(x)).nonzero()):
            raise ValueError(f"row {int(outside[0])} of the points lies outside the bounds")
        x, log_det = space.inverse(x)
        for step in steps:
            x, more = in_chunks(step, x)
            log_det = log_det + more
        x, more = space(x)
        return space.layout.in_shape(x), log_det + more


class _Rescaling:
    """From one normal to another."""

    def __init__(self, first: Normal, second: Normal) -> None:
        self._ends = first, second

    def forward(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        return _rescaled(inputs, *self._ends)

    def inverse(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        return _rescaled(inputs, *reversed(self._ends))


def _rescaled(points: Tensor, first: Normal, second: Normal) -> tuple[Tensor, Tensor]:
    ratio = second.scale / first.scale
    return second.mean + ratio * (points - first.mean), ratio.log().sum().expand(len(points))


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
