"""The one step of Algorithm 1: push, reweight, resample, rejuvenate."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, Self

import torch
from torch import Tensor

from .._run.random import Random
from .._run.runtime import differentiated
from .._storage.codec import record
from ..ensemble._weights import (
    conditional_fraction,
    effective_fraction,
    log_weight,
    resample_batches,
)
from ..flows._transport import Transport, in_chunks
from ..flows._triangular import TriangularMap
from ..moves._tuned import TunedMove
from ..potentials._base_energy import BaseEnergy
from ..potentials._path import Path
from ._reparametrisation import Reparametrised


class WeightRule(Protocol):
    """Weights a stage's points in place of the exact energies."""

    def weigh(
        self, sources: Tensor, points: Tensor, log_det: Tensor, path: Path, t: float
    ) -> tuple[Tensor, Tensor]:
        """The energies of the pushed points, and their log-weights."""

    def caveat(self, moved: bool) -> str:
        """The bias that errors leave out."""

    def to(self, device: torch.device) -> Self: ...


@record("stage")
@dataclass(frozen=True)
class Stage:
    """A frozen flow that ends at `t`, and what follows it.

    Attributes:
        source: a first stage may draw from this, in place of the path's base.
        bridge: if the flow is poor, stages with no flow that anneal to U_t. They start from the
            flow's draws, or from the source of the first of them.
        stratified: whether each batch is spread evenly over the source, as expensive calls deserve.
        coordinates: if there is such a map, all of the above happens on its input side.
    """

    t: float
    flow: Transport
    move: TunedMove
    moves: int
    resample_below: float
    weight_rule: WeightRule | None = None
    source: BaseEnergy | None = None
    bridge: tuple["Stage", ...] = ()
    stratified: bool = False
    coordinates: TriangularMap | None = None

    def forward(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The whole of its deterministic map."""
        points, log_det = self.flow.forward(inputs)
        points, more = self.coordinates.forward(points) if self.coordinates else (points, 0.0)
        return points, log_det + more

    def inverse(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        points, more = self.coordinates.inverse(inputs) if self.coordinates else (inputs, 0.0)
        points, log_det = self.flow.inverse(points)
        return points, log_det + more

    def to(self, device: torch.device) -> "Stage":
        rule = self.weight_rule and self.weight_rule.to(device)
        source, bridge = (
            self.source and self.source.to(device),
            tuple(x.to(device) for x in self.bridge),
        )
        flow, move = self.flow.to(device), self.move.to(device)
        moved = replace(self, flow=flow, move=move, weight_rule=rule, source=source, bridge=bridge)
        return replace(moved, coordinates=self.coordinates and self.coordinates.to(device))

    @property
    def calls(self) -> int:
        """For each draw."""
        moving = self.moves * self.move.move.calls + bool(self.moves)
        return 1 + moving + sum(stage.calls for stage in self.bridge)


def starting_at_source(path: Path, stages: Sequence[Stage]) -> Path:
    return Path(stages[0].source, path.target) if stages and stages[0].source else path


class FlowBase(BaseEnergy):
    """The density of a flow's draws, as the base of a new and much shorter path."""

    def __init__(self, source: BaseEnergy, flow: Transport) -> None:
        super().__init__(source.mean, source.scale, source.periodic)
        self._source, self._flow = source, flow

    def draw(self, random: Random, *shape: int) -> Tensor:
        return in_chunks(self._flow.forward, self._source.draw(random, *shape))[0]

    def value(self, points: Tensor) -> Tensor:
        origins, log_det = in_chunks(self._flow.inverse, points)
        return (self._source.value(origins) - log_det).nan_to_num(torch.inf, torch.inf)

    def value_and_gradient(self, points: Tensor) -> tuple[Tensor, Tensor]:
        return differentiated(self.value, points)


def bridge_path(path: Path, flow: Transport) -> Path:
    return path if flow.kind == "identity" else Path(FlowBase(path.base, flow), path.target)


@record("particles")
class Particles(NamedTuple):
    """Independent batches `(batches, size, ...)`. Each batch's mean weight is unbiased for Z_t."""

    points: Tensor
    energies: Tensor
    log_weights: Tensor

    @classmethod
    def from_base(cls, path: Path, batches: int, size: int, random: Random) -> "Particles":
        points = path.base.draw(random, batches, size)
        return cls(points, path.base.value(points), points.new_zeros(batches, size))


class StageInfo(NamedTuple):
    cess: Tensor
    ess: Tensor  # before resampling
    resampled: Tensor
    acceptance: Tensor


def advance(
    particles: Particles, stage: Stage, path: Path, random: Random
) -> tuple[Particles, StageInfo]:
    if stage.coordinates:
        path = Path(path.base, Reparametrised(path.target, stage.coordinates))
        particles, info = advance(particles, replace(stage, coordinates=None), path, random)
        points, log_det = in_chunks(stage.coordinates.forward, particles.points)
        return Particles(points, particles.energies + log_det, particles.log_weights), info

    points, log_det = in_chunks(stage.flow.forward, particles.points)
    if stage.weight_rule is None:
        energies = path.at(stage.t).value(points)
        increments = log_weight(particles.energies, energies, log_det)
    else:
        energies, increments = stage.weight_rule.weigh(
            particles.points, points, log_det, path, stage.t
        )
    increments = torch.where(particles.log_weights > -torch.inf, increments, -torch.inf)
    cess = conditional_fraction(particles.log_weights.flatten(), increments.flatten())
    if stage.bridge:
        particles = Particles(points, particles.energies + log_det, particles.log_weights)
        onward = starting_at_source(bridge_path(path, stage.flow), stage.bridge)
        if stage.bridge[0].source:
            particles = Particles.from_base(onward, len(points), points.shape[1], random)
        for rung in stage.bridge:
            particles = advance(particles, rung, onward, random)[0]
    else:
        particles = Particles(points, energies, particles.log_weights + increments)
    ess = effective_fraction(particles.log_weights.flatten())

    resampled = acceptance = ess.new_zeros(())
    if stage.resample_below:
        particles, resampled = resample(particles, stage.resample_below, random)
    if stage.moves:
        particles, acceptance = rejuvenate(particles, stage, path, random)
    return particles, StageInfo(cess, ess, resampled, acceptance)


def flow_log_prob(path: Path, stages: Sequence[Stage], points: Tensor) -> Tensor:
    """The log-density in free coordinates of base draws that went through the flows alone."""
    log_prob = torch.zeros_like(points[:, 0])
    for stage in reversed(stages):
        points, log_det = in_chunks(stage.inverse, points)
        log_prob = log_prob + log_det
    return log_prob - starting_at_source(path, stages).base.value(points)


def pulled_log_weights(
    path: Path, stages: Sequence[Stage], points: Tensor, energies: Tensor
) -> Tensor:
    """What these points would weigh as flow-only draws."""
    return log_weight(-flow_log_prob(path, stages, points), energies, torch.zeros_like(energies))


def resample(particles: Particles, below: float, random: Random) -> tuple[Particles, Tensor]:
    """Those batches whose ESS is low. Return their share too."""
    points, energies, log_weights = particles
    rows, log_weights, due = resample_batches(log_weights, below, random)
    points = points.gather(1, rows[..., None].expand_as(points))
    return Particles(points, energies.gather(1, rows), log_weights), due.double().mean()


def rejuvenate(
    particles: Particles, stage: Stage, path: Path, random: Random
) -> tuple[Particles, Tensor]:
    """Moves that leave U_t invariant, and so keep the weights. Return their acceptance too."""
    density, acceptance = path.rungs(stage.t), particles.energies.new_zeros(())
    state = stage.move.move.init(particles.points, density)
    for _ in range(stage.moves):
        state, info = stage.move(state, density, random)
        acceptance = acceptance + info.acceptance.mean() / stage.moves
    return Particles(state.points, density.energy(state), particles.log_weights), acceptance
