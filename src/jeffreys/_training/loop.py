"""The one training loop."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._flows.flow import Flow, in_chunks
from .._progress import Tick
from .._runtime import Random
from .losses import JeffreysLoss
from .optimiser import Soap
from .problem import Problem, Sample

BLOCK = 8  # steps that share one pass of fresh draws
WARM_UP, COOL_SHARE = 20, 0.6
STRAY_ENERGY, NO_DENSITY = 50.0, -1e6


class Stored(NamedTuple):
    """Evaluated points to train on, at no further calls. The draws may be an earlier flow's."""

    references: Sample
    draws: Sample


def train_step(
    flow: Flow,
    problem: Problem,
    loss: JeffreysLoss,
    batch: Sample,
    references: int,
    optimiser: Soap,
    learning_rate: float,
) -> None:
    """One pass through the inverse flow serves both the references and the draws."""
    with problem.target.same_noise(), torch.enable_grad():
        # The gradient is linear in the energies, so fresh noise averages out.
        energies = _energies(batch.points, problem) if problem.target.noisy else batch.energies
        points, log_det = flow.inverse(batch.points)
        energy, gradient = problem.source.value_and_gradient(points.detach())
        log_q = log_det - energy - (gradient * (points - points.detach())).sum(-1)
        log_q = _damp_strays(log_q, energy, points.shape[1])
        value = loss(log_q, energies, references)
        gradients = torch.autograd.grad(value, optimiser.parameters, materialize_grads=True)
    optimiser.step(gradients, learning_rate)


def _damp_strays(log_q: Tensor, source_energy: Tensor, dim: int) -> Tensor:
    """A point pulled far up the source's slopes must not drown the rest of the batch."""
    typical = source_energy.nan_to_num(posinf=-NO_DENSITY).quantile(0.5)
    damping = 1 / ((source_energy - typical) / (STRAY_ENERGY + dim)).clamp(min=1)
    value = log_q.detach()
    change = torch.where(source_energy < torch.inf, log_q - value, 0)
    return value.nan_to_num(torch.nan, neginf=NO_DENSITY) + damping * change


def train_round(
    flow: Flow,
    problem: Problem,
    loss: JeffreysLoss,
    steps: int,
    batch_size: int,
    learning_rate: float,
    random: Random,
    tick: Tick,
    stored: Stored | None = None,
) -> int:
    """Warm up, train and cool to a rate of 0. Return the number of steps skipped."""
    sources = problem.sources.split()[0]
    references = stored.references if stored else problem.references.split()[0]
    optimiser = Soap([parameter for parameter in flow.parameters() if parameter.requires_grad])
    drawn = loss.draws_in(batch_size)
    for start in range(0, steps, BLOCK):
        block = references.rows(random.integers(len(references.points), BLOCK, batch_size - drawn))
        if stored:
            draws = stored.draws.rows(random.integers(len(stored.draws.points), BLOCK, drawn))
            block = block.joined(draws, 1)
        elif drawn:
            starts = sources.points[random.integers(len(sources.points), BLOCK, drawn)]
            block = _with_draws(block, in_chunks(flow.forward, starts)[0], problem)
        for step in range(start, min(start + BLOCK, steps)):
            rate = scheduled(learning_rate, step, steps)
            batch = Sample(block.points[step - start], block.energies[step - start])
            train_step(flow, problem, loss, batch, batch_size - drawn, optimiser, rate)
            tick(1)
    return int(optimiser.skipped)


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
