"""The one training loop."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._run.processes import Processes
from .._run.progress import Tick
from .._run.random import Random
from .._run.runtime import compiled, with_gradient
from ..flows._transport import Transport, in_chunks
from ..losses._terms import JeffreysLoss
from ._optimiser import Soap, flattened
from ._options import TrainingOptions
from ._problem import Problem, Sample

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
    flow: Transport
    problem: Problem
    loss: JeffreysLoss
    compile: bool = False
    ceiling: Tensor | None = None

    def gradient(self, batch: Sample, references: int, parameters: list[Tensor]) -> Tensor:
        """One pass through the inverse flow serves both the references and the draws."""
        inverse = compiled(Transport.inverse) if self.compile else Transport.inverse
        with torch.enable_grad():
            points, log_det = inverse(self.flow, batch.points)
        energies, source_energy, force = self.problem.energies(batch, points.detach())
        log_q = (log_det.detach() - source_energy).nan_to_num(torch.nan, neginf=NO_DENSITY)
        weights = _damping(source_energy, points.shape[1])
        if self.ceiling is not None:
            # Stored junk stays in the batch however rare it gets, so it must stop pushing.
            implied = -log_q - (-energies - log_q)[: references or None].median(0).values
            weights = weights * (energies.minimum(implied) < self.ceiling)
            energies = energies.minimum(implied.maximum(self.ceiling))
        with torch.enable_grad():
            linearised = (log_det - (force * points).sum(1))[:, None]
            log_w = with_gradient(-energies - log_q, linearised, -weights[:, None])
            loss = self.loss(log_w, references)
            return flattened(torch.autograd.grad(loss, parameters, materialize_grads=True))


def _damping(source_energy: Tensor, dim: int) -> Tensor:
    """A point pulled far up the source's slopes must not drown the rest of the batch."""
    typical = source_energy.nan_to_num(posinf=-NO_DENSITY).median(0).values
    return 1 / ((source_energy - typical) / (STRAY_ENERGY + dim)).clamp(min=1)


@dataclass(frozen=True)
class Loop:
    """What all the rounds of one flow's training share."""

    options: TrainingOptions
    processes: Processes
    random: Random
    tick: Tick

    def run(
        self,
        flow: Transport,
        problem: Problem,
        loss: JeffreysLoss,
        steps: int,
        rate: float,
        stored: Stored | None = None,
    ) -> int:
        """Warm up, train and cool to a rate of 0. Return the number of steps skipped."""
        processes, ceiling = self.processes, stored.ceiling if stored else None
        objective = Objective(flow, problem, loss, self.options.compile, ceiling)
        usual = CPU_BATCH if self.random.device.type == "cpu" else DEVICE_BATCH
        size = max(LEAST_BATCH, (self.options.batch_size or usual) // processes.size)
        drawn = loss.draws_in(size)
        crowding = problem.space.dim / CROWDED_DIM
        pace = crowding**-2 if crowding > 1 and problem.from_base and flow.layers else 1.0

        def work(_: slice) -> int:
            optimiser = Soap([each for each in flow.parameters() if each.requires_grad], pace)
            for step in range(steps):
                if step % BLOCK == 0:
                    block = self._block(objective, size - drawn, drawn, stored)
                batch = block.rows(step % BLOCK)
                gradient = objective.gradient(batch, size - drawn, optimiser.parameters)
                optimiser.step(processes.average(gradient), scheduled(rate, step, steps))
                self.tick(1)
            return int(optimiser.skipped)

        return processes.share(processes.size, work, self.random)[0]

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
        return block.joined(problem.drawn(in_chunks(objective.flow.forward, starts)[0]), 1)


def scheduled(rate: float, step: int, steps: int) -> float:
    return rate * min((step + 1) / WARM_UP, 1, (steps - step) / (COOL_SHARE * steps))
