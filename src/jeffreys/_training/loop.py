"""The one training loop."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._flows.flow import Flow, in_chunks
from .._options import TrainingOptions
from .._progress import Tick
from .._random import Random
from .._runtime import compiled
from .._team import Team
from .losses import JeffreysLoss
from .optimiser import Soap, flattened
from .problem import Problem, Sample

BLOCK = 8  # steps that share one pass of fresh draws
CPU_BATCH, DEVICE_BATCH, LEAST_BATCH = 512, 4096, 8
# Beyond this, a bold rate lets the gradient's noise couple all the coordinates, and then diverges.
CROWDED_DIM = 64
WARM_UP, COOL_SHARE = 20, 0.6
STRAY_ENERGY, NO_DENSITY = 50.0, -1e6
NEAR = 5.0  # how far above the references' energies a point still says something


class Stored(NamedTuple):
    """Evaluated points to train on, at no further calls. The draws may be from anywhere."""

    references: Sample
    draws: Sample
    ceiling: Tensor  # the energy above which it matters only that a point is seldom drawn

    @classmethod
    def near(cls, references: Sample, known: Sample) -> "Stored":
        """The `known` points serve as draws if their energies are low."""
        ceiling = references.energies.max() + NEAR
        low = known.rows(known.energies <= ceiling)
        return cls(references, low if len(low.points) else references, ceiling)


@dataclass(frozen=True)
class Objective:
    flow: Flow
    problem: Problem
    loss: JeffreysLoss
    compile: bool = False
    ceiling: Tensor | None = None

    def gradient(self, batch: Sample, references: int, parameters: list[Tensor]) -> Tensor:
        """One pass through the inverse flow serves both the references and the draws."""
        problem, inverse = self.problem, compiled(Flow.inverse) if self.compile else Flow.inverse
        with torch.enable_grad():
            points, log_det = inverse(self.flow, batch.points)
        with problem.target.same_noise():
            # The gradient is linear in the energies, so fresh noise averages out.
            energies = _energies(batch.points, problem) if problem.target.noisy else batch.energies
            source_energy, force = problem.source.value_and_gradient(points.detach())
        log_q = (log_det.detach() - source_energy).nan_to_num(torch.nan, neginf=NO_DENSITY)
        weights = _damping(source_energy, points.shape[1])
        if self.ceiling is not None:
            # Stored junk stays in the batch however rare it gets, so it must stop pushing.
            implied = -log_q - (-energies - log_q)[: references or None].median(0).values
            weights = weights * (energies.minimum(implied) < self.ceiling)
            energies = energies.minimum(implied.maximum(self.ceiling))
        slopes = weights * self.loss.slopes(-energies - log_q, references)
        with torch.enable_grad():
            linearised = slopes @ (log_det - (force * points).sum(1))
            return flattened(torch.autograd.grad(linearised, parameters, materialize_grads=True))


def _damping(source_energy: Tensor, dim: int) -> Tensor:
    """A point pulled far up the source's slopes must not drown the rest of the batch."""
    typical = source_energy.nan_to_num(posinf=-NO_DENSITY).median(0).values
    return 1 / ((source_energy - typical) / (STRAY_ENERGY + dim)).clamp(min=1)


@dataclass(frozen=True)
class Loop:
    """What all the rounds of one flow's training share."""

    options: TrainingOptions
    team: Team
    random: Random
    tick: Tick

    def run(
        self,
        flow: Flow,
        problem: Problem,
        loss: JeffreysLoss,
        steps: int,
        rate: float,
        stored: Stored | None = None,
    ) -> int:
        """Warm up, train and cool to a rate of 0. Return the number of steps skipped."""
        team, ceiling = self.team, stored.ceiling if stored else None
        objective = Objective(flow, problem, loss, self.options.compile, ceiling)
        usual = CPU_BATCH if self.random.device.type == "cpu" else DEVICE_BATCH
        size = max(LEAST_BATCH, (self.options.batch_size or usual) // team.size)
        drawn = loss.draws_in(size)
        crowding = problem.chart.domain.dim / CROWDED_DIM
        pace = crowding**-2 if crowding > 1 and problem.from_base and flow.architecture else 1.0

        def work(_: slice) -> int:
            optimiser = Soap([each for each in flow.parameters() if each.requires_grad], pace)
            for step in range(steps):
                if step % BLOCK == 0:
                    block = self._block(objective, size - drawn, drawn, stored)
                batch = block.rows(step % BLOCK)
                gradient = objective.gradient(batch, size - drawn, optimiser.parameters)
                optimiser.step(team.average(gradient), scheduled(rate, step, steps))
                self.tick(1)
            return int(optimiser.skipped)

        return team.share(team.size, work, self.random)[0]

    def _block(self, objective: Objective, seen: int, drawn: int, stored: Stored | None) -> Sample:
        def some(sample: Sample, count: int) -> Sample:
            return sample.rows(self.random.integers(len(sample.points), BLOCK, count))

        problem = objective.problem
        block = some(stored.references if stored else problem.references.split()[0], seen)
        if stored:
            return block.joined(some(stored.draws, drawn), 1)
        if not drawn:
            return block
        starts = some(problem.sources.split()[0], drawn).points
        return _with_draws(block, in_chunks(objective.flow.forward, starts)[0], problem)


def scheduled(rate: float, step: int, steps: int) -> float:
    return rate * min((step + 1) / WARM_UP, 1, (steps - step) / (COOL_SHARE * steps))


def _with_draws(block: Sample, draws: Tensor, problem: Problem) -> Sample:
    """A noisy energy is left for each step to estimate."""
    energies = (
        torch.zeros_like(draws[..., 0]) if problem.target.noisy else _energies(draws, problem)
    )
    return block.joined(Sample(draws, energies), 1)


def _energies(points: Tensor, problem: Problem) -> Tensor:
    # A diverged flow must not hand NaN to the user's energy; its steps are skipped anyway.
    return problem.target.value(points.nan_to_num(0, 0, 0))
