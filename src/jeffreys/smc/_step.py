"""The one step of sequential Monte Carlo: reweight, resample, move.

Algorithm 1, annealing, pooling, tail probabilities and free-energy profiles all take this step.
They differ in the densities that they pass through, and in how they choose them.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from operator import itemgetter
from typing import NamedTuple

import torch
from torch import Tensor

from .._run.random import Random
from .._storage.codec import record
from ..ensemble._estimate import Estimate
from ..ensemble._weights import (
    conditional_fraction,
    effective_fraction,
    log_mean_exp,
    systematic_indices,
)
from ..models._model import Sample
from ..moves._move import Density
from ..moves._tuned import TunedMove
from ..potentials._path import State


@record("particles")
class Particles(NamedTuple):
    """Independent batches `(batches, size, ...)` of weighted points of a density exp(-energy).

    Each batch's mean weight is unbiased for that density's Z.

    Attributes:
        state: what the last move knows of the points. Another density of its path costs no call.
    """

    points: Tensor
    energies: Tensor
    log_weights: Tensor
    state: State | None = None

    @classmethod
    def of(cls, sample: Sample) -> "Particles":
        """From a model's own draws."""
        return cls(*sample, torch.zeros_like(sample.energies))

    @classmethod
    def at(cls, state: State, density: Density, log_weights: Tensor) -> "Particles":
        return cls(state.points, density.energy(state), log_weights, state)

    @property
    def sample(self) -> Sample:
        """All the batches together, without their weights."""
        return Sample(self.points.flatten(0, 1), self.energies.flatten())

    def thinned(self, size: int, random: Random) -> "Particles":
        """At most so many of each batch, which keep its total weight."""
        if size >= self.log_weights.shape[1]:
            return self
        rows = systematic_indices(self.log_weights.nan_to_num(neginf=-1e300), size, random)
        take = itemgetter((torch.arange(len(rows), device=rows.device)[:, None], rows))
        totals = log_mean_exp(self.log_weights)[:, None].expand_as(rows)
        return Particles(take(self.points), take(self.energies), totals)

    @property
    def log_z(self) -> Estimate:
        totals = log_mean_exp(self.log_weights)
        error = len(totals) ** 0.5 * float(totals.softmax(0).std()) if len(totals) > 1 else math.inf
        return Estimate(float(log_mean_exp(totals)), error)


class StepInfo(NamedTuple):
    cess: Tensor
    ess: Tensor  # before resampling
    resampled: Tensor  # the share of the batches
    acceptance: Tensor


Kernel = Callable[[Particles], tuple[Particles, Tensor]]  # moves them, and gives the acceptance


def smc_step(
    particles: Particles,
    energies: Tensor,
    resample_below: float,
    kernel: Kernel | None,
    random: Random,
) -> tuple[Particles, StepInfo]:
    """On to the density that has these `energies` at the particles, and that `kernel` keeps."""
    before, (particles, increments) = particles.log_weights, _weighed(particles, energies)
    cess = conditional_fraction(before.flatten(), increments.flatten())
    ess = effective_fraction(particles.log_weights.flatten())
    resampled = acceptance = ess.new_zeros(())
    if resample_below:
        particles, resampled = resample(particles, resample_below, random)
    if kernel:
        particles, acceptance = kernel(particles)
    return particles, StepInfo(cess, ess, resampled, acceptance)


def reweight(
    particles: Particles, density: Density, resample_below: float, random: Random
) -> Particles:
    """The first half of that step, for a frozen run, which measures nothing."""
    state = particles.state or density.evaluate(particles.points, gradient=False)
    particles = _weighed(particles, density.energy(state))[0]
    return resample(particles, resample_below, random)[0] if resample_below else particles


def _weighed(particles: Particles, energies: Tensor) -> tuple[Particles, Tensor]:
    """And the increments of their log-weights."""
    before = particles.log_weights
    increments = (particles.energies - energies).where(before > -torch.inf, -torch.inf)
    increments = increments.nan_to_num(-torch.inf, torch.inf, -torch.inf)
    return particles._replace(energies=energies, log_weights=before + increments), increments


def resample(particles: Particles, below: float, random: Random) -> tuple[Particles, Tensor]:
    """Each batch whose ESS is low, keeping its total weight. Return their share too."""
    points, energies, log_weights, state = particles
    (batches, size), device = log_weights.shape, log_weights.device
    ess = effective_fraction(log_weights)[:, None]
    due, unchanged = (ess > 0) & (ess < below), torch.arange(size, device=device)
    rows = systematic_indices(log_weights, size, random).where(due, unchanged)
    take = itemgetter((torch.arange(batches, device=device)[:, None], rows))
    even = log_mean_exp(log_weights)[:, None].where(due, log_weights)
    return Particles(
        take(points), take(energies), even, state and state.map(take)
    ), due.double().mean()


def in_turn(moves: Sequence[TunedMove], density: Density, random: Random) -> Kernel | None:
    """The kernel that makes these frozen moves. They keep the density, and so the weights."""

    def kernel(particles: Particles) -> tuple[Particles, Tensor]:
        state = particles.state or moves[0].move.init(particles.points, density)
        acceptance = particles.energies.new_zeros(())
        for move in moves:
            state, info = move(state, density, random)
            acceptance = acceptance + info.acceptance.mean() / len(moves)
        return Particles.at(state, density, particles.log_weights), acceptance

    return kernel if moves else None


def follow(
    particles: Particles,
    steps: Iterable[tuple[Density, Sequence[TunedMove], float]],
    random: Random,
) -> Iterator[Particles]:
    """Frozen steps along one path, each a density, its moves and the ESS to resample below.

    Yield the particles after each.
    """
    for density, moves, resample_below in steps:
        particles = reweight(particles, density, resample_below, random)
        if kernel := in_turn(moves, density, random):
            particles = kernel(particles)[0]
        yield particles
