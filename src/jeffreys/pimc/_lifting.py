"""Stages that were trained on a few modes, made to act on any number."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from .._flows.flow import Flow
from .._potentials.energy import TargetEnergy
from .._potentials.path import Path
from .._stages import Stage
from ._polymer import RingPolymer, System

Widths = tuple[Tensor, Tensor]  # of the trained polymer's modes, and of the lifted one's


class LiftedFlow(Flow):
    """The trained flow on the low modes, with every mode measured in its harmonic width.

    A mode's springs stiffen as N grows, and a high mode feels the mean curvature of V. The widths
    take care of both, so for a harmonic V with separate coordinates nothing is lost.
    """

    def __init__(self, trained: Flow, start: Widths, end: Widths) -> None:
        super().__init__([False], None)
        self.trained, self._start, self._end = trained, start, end

    @property
    def kind(self) -> str:
        return self.trained.kind

    def forward(self, inputs: Tensor, context: None = None) -> tuple[Tensor, Tensor]:
        return _lifted(self.trained.forward, inputs, self._start, self._end)

    def inverse(self, inputs: Tensor, context: None = None) -> tuple[Tensor, Tensor]:
        return _lifted(self.trained.inverse, inputs, self._end, self._start)


def _lifted(
    direction: Callable[[Tensor], tuple[Tensor, Tensor]], points: Tensor, start: Widths, end: Widths
) -> tuple[Tensor, Tensor]:
    low, high = (points / start[1]).tensor_split([len(start[0])], dim=1)
    low, log_det = direction(low * start[0])
    stretch = (start[0] / end[0]).log().sum() + (end[1] / start[1]).log().sum()
    return torch.cat([low / end[0], high], 1) * end[1], log_det + stretch


def stiffness(stage: Stage, system: System) -> Tensor:
    """The mean second derivative of beta V_t. The centroid has no spring, so its width gives it."""
    return stage.move.factor[0, 0, : system.potential.dim] ** -2


def lift(path: Path, stages: Sequence[Stage], beads: int) -> tuple[Path, list[Stage]]:
    trained = path.target.potential
    assert isinstance(trained, RingPolymer)
    system, polymer = trained.system, RingPolymer(trained.system, beads)
    base = system.base(beads, path.base)
    target = TargetEnergy(polymer, polymer._domain, path.target.device, path.target.dtype)
    start, lifted = (path.base.scale, base.scale), []
    for stage in stages:
        end = stage.move.factor[0, 0], system.widths(beads, stiffness(stage, system))
        move = replace(stage.move, factor=end[1][None, None])
        lifted.append(replace(stage, flow=LiftedFlow(stage.flow, start, end), move=move))
        start = end
    return Path(base, target), lifted
