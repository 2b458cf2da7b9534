"""The one step of Algorithm 1: push, reweight, resample, rejuvenate."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ._flows.flow import Flow, in_chunks
from ._flows.surrogate import Surrogate
from ._moves.langevin import Move
from ._potentials.path import Path
from ._random import Random
from ._weights import conditional_fraction, effective_fraction, log_mean_exp, systematic_indices


@dataclass(frozen=True)
class Stage:
    """A frozen flow that ends at `t`, and what follows it."""

    t: float
    flow: Flow
    move: Move
    moves: int
    resample_below: float
    surrogate: Surrogate | None = None  # gives the weights, in place of the exact energy

    def to(self, device: torch.device) -> "Stage":
        surrogate = self.surrogate and self.surrogate.to(device)
        move = self.move.to(device)
        return replace(self, flow=self.flow.to(device), move=move, surrogate=surrogate)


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
    points, log_det = in_chunks(stage.flow.forward, particles.points)
    alive = particles.log_weights > -torch.inf
    if stage.surrogate is None:
        energies = path.exact.at(stage.t).value(points)
        increments = particles.energies - energies + log_det
    else:
        energies = path.at(stage.t).value(points)  # one noisy estimate is enough to show a wall
        increments = stage.surrogate(Surrogate.inputs(particles.points, points, log_det))
        alive = alive & energies.isfinite()
    increments = torch.where(alive, increments, -torch.inf)
    cess = conditional_fraction(particles.log_weights.flatten(), increments.flatten())
    particles = Particles(points, energies, particles.log_weights + increments)
    ess = effective_fraction(particles.log_weights.flatten())

    resampled = acceptance = ess.new_zeros(())
    if stage.resample_below:
        particles, resampled = resample(particles, stage.resample_below, random)
    if stage.moves:
        particles, acceptance = rejuvenate(particles, stage, path, random)
    return particles, StageInfo(cess, ess, resampled, acceptance)


def flow_log_prob(path: Path, stages: Sequence[Stage], points: Tensor) -> Tensor:
    """The log-density on the chart of base draws that went through the flows alone."""
    log_prob = torch.zeros_like(points[:, 0])
    for stage in reversed(stages):
        points, log_det = in_chunks(stage.flow.inverse, points)
        log_prob = log_prob + log_det
    return log_prob - path.base.value(points)


def resample(particles: Particles, below: float, random: Random) -> tuple[Particles, Tensor]:
    """Resample each batch whose ESS is low, keeping its total weight. Return their share too."""
    points, energies, log_weights = particles
    ess, size = effective_fraction(log_weights)[:, None], log_weights.shape[1]
    due = (ess > 0) & (ess < below)
    unchanged = torch.arange(size, device=points.device)
    rows = torch.where(due, systematic_indices(log_weights, size, random), unchanged)
    points = points.gather(1, rows[..., None].expand_as(points))
    log_weights = torch.where(due, log_mean_exp(log_weights)[:, None], log_weights)
    return Particles(points, energies.gather(1, rows), log_weights), due.double().mean()


def rejuvenate(
    particles: Particles, stage: Stage, path: Path, random: Random
) -> tuple[Particles, Tensor]:
    """Moves that leave U_t invariant, and so keep the weights. Return their acceptance too."""
    state = stage.move.start(particles.points, path)
    t = state.points.new_full((1, 1), stage.t)
    acceptance = t.new_zeros(())
    for _ in range(stage.moves):
        state, chance = stage.move(state, t, path, random)
        acceptance = acceptance + chance.mean() / stage.moves
    return Particles(state.points, state.energy(t), particles.log_weights), acceptance
