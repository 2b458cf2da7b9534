"""One round of a flow's training: its batches, and the gradient of the loss on them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._plan import Plan
from .._run.printing import Tick
from .._run.random import Random
from .._run.repeated import Repeated
from ..flows._transport import Transport
from ..losses._terms import JeffreysLoss
from ..models._model import Sample
from ._flow_problem import FlowProblem
from ._optimiser import flattened, minimise
from ._replay_buffer import ReplayBuffer

BLOCK = 32  # steps between renewals of the buffer
# With more coordinates, matrices learn more slowly, or the gradient's noise couples them all.
FULL_PACE_DIM = 12
MOST_LOG_RATIO = 1.0  # so that no old draw counts for more than about three new ones
STRAY_ENERGY, NO_DENSITY = 50.0, -1e6  # above any true draw; finite, so sums stay numbers


class Renewal(NamedTuple):
    """What a round spends on new points."""

    draws: int
    moves: int  # of each chain
    every: int = BLOCK  # steps
    reuse: bool = False  # whether old draws are too dear to waste


@dataclass(frozen=True)
class Objective:
    flow: Transport
    problem: FlowProblem
    loss: JeffreysLoss

    def gradient(self, parameters: list[Tensor], batch: Sample, drawn_log_q: Tensor) -> Tensor:
        """The batch ends with draws, of these log-densities. One inverse pass serves all."""
        references = len(batch.points) - len(drawn_log_q)
        with torch.enable_grad():
            points, log_det = self.flow.inverse(batch.points)
        energies, source_energy, force = self.problem.energies(batch, points.detach())
        log_q = (log_det.detach() - source_energy).nan_to_num(torch.nan, neginf=NO_DENSITY)
        # An old draw stays in the buffer however rare it has become, so it must stop pushing.
        log_ratios = (
            (log_q[references:] - drawn_log_q).nan_to_num(NO_DENSITY).clamp(max=MOST_LOG_RATIO)
        )
        slopes = self.loss.slopes(-energies - log_q, log_ratios)
        slopes = slopes / _damping(source_energy, points.shape[1])
        # log w rises with the source's energy, and falls with log det.
        ends = {points: slopes[:, None] * force, log_det: -slopes}
        outputs = [x for x in ends if x.requires_grad]
        pulls = [ends[x] for x in outputs]
        return flattened(torch.autograd.grad(outputs, parameters, pulls, materialize_grads=True))


def _damping(source_energy: Tensor, dim: int) -> Tensor:
    """A point pulled far up the source's slopes must not drown the rest of the batch."""
    typical = source_energy.nan_to_num(posinf=-NO_DENSITY).median(0).values
    return ((source_energy - typical) / (STRAY_ENERGY + dim)).clamp(min=1)


@dataclass(frozen=True)
class Loop:
    """What all the rounds of one flow's training share."""

    plan: Plan
    random: Random
    tick: Tick
    earlier: int = 0  # steps

    def round(
        self,
        flow: Transport,
        problem: FlowProblem,
        loss: JeffreysLoss,
        steps: int,
        rate: float,
        buffer: ReplayBuffer,
        renewal: Renewal,
    ) -> tuple[ReplayBuffer, int]:
        """Warm up, train and cool to a rate of 0. Also return the number of steps skipped."""
        random, run, options = self.random, self.plan.run, self.plan.training
        size = self.plan.batch_size(problem.space.dim, problem.from_base)
        drawn, fresh = loss.draws_in(size), max(1, renewal.draws)
        pace = (
            min(1.0, FULL_PACE_DIM / problem.space.dim)
            if problem.from_base and flow.layers
            else 1.0
        )
        reweight = options.theta is None and problem.reweighable
        objective = Objective(flow, problem, loss)
        # Training that has lasted so long is likely to last as long again, if it may.
        likely = min(self.earlier + steps, options.max_steps - self.earlier)
        repeated = partial(Repeated, "training", run=run, steps=likely, compile=options.compile)

        def batches() -> Iterator[tuple[Sample, Tensor]]:
            nonlocal buffer
            for first in range(0, steps, BLOCK):
                run.meter.check_time()
                if first % renewal.every == 0 and (drawn or reweight):
                    buffer = buffer.renewed(flow, problem, fresh, renewal.moves, random)
                sizes = size - drawn, drawn
                block, log_q = _block(buffer, problem, *sizes, reweight, renewal.reuse, random)
                yield from ((block.rows(turn), log_q[turn]) for turn in range(BLOCK))

        skipped = minimise(
            flow.parameters(), objective.gradient, steps, rate, self.tick, pace, batches(), repeated
        )
        return buffer, skipped


def _block(
    buffer: ReplayBuffer,
    problem: FlowProblem,
    seen: int,
    drawn: int,
    reweight: bool,
    reuse: bool,
    random: Random,
) -> tuple[Sample, Tensor]:
    """The batches of `BLOCK` steps, references first, and the draws' log-densities."""
    references = problem.varied(buffer.for_forward_term(BLOCK * seen, reweight, random), random)
    draws, log_q = buffer.for_reverse_term(BLOCK * drawn, reuse, random)
    parts = (
        torch.cat([a.unflatten(0, (BLOCK, seen)), b.unflatten(0, (BLOCK, drawn))], 1)
        for a, b in zip(references, draws, strict=True)
    )
    return Sample(*parts), log_q.view(BLOCK, drawn)
