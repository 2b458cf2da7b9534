"""Stages that were trained on a few modes, made to act on any number."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from .._run.random import Random
from ..diagnostics._report import Report
from ..ensemble._ensemble import as_ensemble
from ..flows._transport import Transport
from ..moves._move import Tuning
from ..moves._tuned import TunedMove
from ..potentials._energy import TargetEnergy
from ..potentials._path import Path
from ..smc._replay import replay
from ..smc._stage import Stage
from ._polymer import RingPolymer, System

VALIDATION_DRAWS = 2**14  # measure an ESS to about a point

Widths = tuple[Tensor, Tensor]  # of the trained polymer's modes, and of the lifted one's


class LiftedFlow(Transport):
    """The trained flow on the low modes, with every mode measured in its harmonic width.

    A mode's springs stiffen as N grows, and a high mode feels the mean curvature of V. The widths
    take care of both, so for a harmonic V with separate coordinates nothing is lost.
    """

    def __init__(self, trained: Transport, start: Widths, end: Widths) -> None:
        super().__init__([False])
        self.trained, self._start, self._end, self.kind = trained, start, end, trained.kind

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
    return stage.move.tuning.factor[0, 0, : system.dim] ** -2


def lift(path: Path, stages: Sequence[Stage], beads: int) -> tuple[Path, list[Stage]]:
    trained = path.target.evaluator
    assert isinstance(trained, RingPolymer)
    system, polymer = trained.system, RingPolymer(trained.system, beads)
    base = system.base(beads, path.base)
    target = TargetEnergy(polymer, polymer.space, path.target.device, path.target.dtype)
    start, lifted = (path.base.scale, base.scale), []
    for stage in stages:
        end = stage.move.tuning.factor[0, 0], system.widths(beads, stiffness(stage, system))
        move = TunedMove(stage.move.move, Tuning(stage.move.tuning.step, end[1][None, None]))
        lifted.append(replace(stage, flow=LiftedFlow(stage.flow, start, end), move=move))
        start = end
    return Path(base, target), lifted


def quanta(stage: Stage, system: System) -> Tensor:
    """beta omega, for each coordinate."""
    return (system.beta * stiffness(stage, system).cpu() / system.mass).sqrt()


def lifted_report(
    path: Path, stages: Sequence[Stage], report: Report, beads: int, seed: int | None
) -> Report:
    """The report, measured again on polymers with this many beads."""
    random, lifted = Random(seed, "trial", path.target.device), lift(path, stages, beads)
    draws, measured = replay(*lifted, VALIDATION_DRAWS, False, random)
    rows = tuple(
        replace(row, cess=cess, ess=ess, resampled=share, acceptance=row.acceptance and rate)
        for row, (cess, ess, share, rate) in zip(report.stages, measured.tolist(), strict=True)
    )
    flow_only = as_ensemble(replay(*lifted, VALIDATION_DRAWS, True, random)[0], ())
    return replace(
        report, stages=rows, log_z=as_ensemble(draws, ()).log_z, flow_only_ess=flow_only.ess
    )
