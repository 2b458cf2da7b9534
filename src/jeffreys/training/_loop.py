"""The one training loop."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._run.processes import Processes
from .._run.progress import Tick
from .._run.random import Random
from .._run.runtime import compiled, with_gradient
from ..flows._transport import Transport
from ..losses._terms import JeffreysLoss
from ._optimiser import Soap, flattened
from ._options import TrainingOptions
from ._problem import Problem, Sample
from ._store import Store

BLOCK = 32  # steps between renewals of the store
CPU_BATCH, DEVICE_BATCH, LEAST_BATCH = 512, 4096, 8
# Beyond this, a bold rate lets the gradient's noise couple all the coordinates, and then diverges.
CROWDED_DIM = 64
WARM_UP, COOL_SHARE = 20, 0.6
STRAY_ENERGY, NO_DENSITY = 50.0, -1e6


class Diet(NamedTuple):
    """What a round spends on new points."""

    draws: int
    moves: int  # of each chain
    every: int = BLOCK  # steps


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
        store: Store,
        diet: Diet,
    ) -> tuple[Store, int]:
        """Warm up, train and cool to a rate of 0. Also return the number of steps skipped."""
        processes, random, automatic = self.processes, self.random, self.options.theta is None
        usual = CPU_BATCH if random.device.type == "cpu" else DEVICE_BATCH
        size = max(LEAST_BATCH, (self.options.batch_size or usual) // processes.size)
        drawn, fresh = loss.draws_in(size), max(1, diet.draws // processes.size)
        crowding = problem.space.dim / CROWDED_DIM
        pace = crowding**-2 if crowding > 1 and problem.from_base and flow.layers else 1.0
        reweight = automatic and problem.reweighable

        def work(_: slice) -> tuple[Store, int]:
            optimiser, own = Soap([x for x in flow.parameters() if x.requires_grad], pace), store
            for step in range(steps):
                if step % diet.every == 0 and (drawn or reweight):
                    own = own.renewed(flow, problem, fresh, diet.moves, random)
                if (turn := step % BLOCK) == 0:
                    objective = Objective(
                        flow, problem, loss, self.options.compile, own.ceiling if reweight else None
                    )
                    block = _block(own, problem, size - drawn, drawn, reweight, random)
                gradient = objective.gradient(block.rows(turn), size - drawn, optimiser.parameters)
                optimiser.step(processes.average(gradient), scheduled(rate, step, steps))
                self.tick(1)
            return own, int(optimiser.skipped)

        return processes.share(processes.size, work, random)[0]


def _block(
    store: Store, problem: Problem, seen: int, drawn: int, reweight: bool, random: Random
) -> Sample:
    """The batches of `BLOCK` steps, each with its references first."""
    parts = [store.for_forward_term(BLOCK * seen, reweight, random)] if seen else []
    parts += [store.for_reverse_term(BLOCK * drawn, problem.known, random)] if drawn else []
    return Sample(
        *(
            torch.cat([x.unflatten(0, (BLOCK, -1)) for x in each], 1)
            for each in zip(*parts, strict=True)
        )
    )


def scheduled(rate: float, step: int, steps: int) -> float:
    return rate * min((step + 1) / WARM_UP, 1, (steps - step) / (COOL_SHARE * steps))
