"""Regress a stage's log-weight on noisy estimates of it, and audit the result."""

import math
from collections.abc import Iterator
from typing import NamedTuple, cast

import torch
from torch import Tensor
from torch.optim.swa_utils import AveragedModel

from .._flows.flow import Flow, in_chunks
from .._flows.surrogate import Surrogate
from .._potentials.energy import Energy
from .._progress import Tick
from .._random import Random
from .._weights import effective_fraction, log_mean_exp
from .loop import COOL_SHARE, scheduled
from .optimiser import Soap, flattened
from .problem import Problem

POINTS, BATCH, RATE = 2**15, 2048, 3e-3
MIN_STEPS, MAX_STEPS, STEPS_PER_VARIANCE = 1000, 2000, 100
NEGLIGIBLE, NOISE_SPAN = 8.0, 5.0  # below the median log-weight; standard deviations
MEDIAN_SQUARED_NORMAL = 0.455
NOTABLE_ERROR, NOTABLE_SHIFT = 0.25, 0.02


class Audit(NamedTuple):
    """A surrogate beside the true weights, on points that it was not fitted to."""

    true_cess: float
    error: float  # the rms error of a log-weight, where the mass is
    shift: float  # what it adds to log Z

    def warnings(self, subject: str) -> Iterator[str]:
        if self.error > NOTABLE_ERROR or abs(self.shift) > NOTABLE_SHIFT:
            yield (
                f"{subject}'s surrogate log-weights are off by {self.error:.2g} (rms), which moves "
                f"log Z by {self.shift:+.2g}. Neither the ESS nor the errors show this. Use exact "
                "weights if there are any, or an energy with less noise."
            )


def fit_surrogate(
    problem: Problem, flow: Flow, steps: int, random: Random, tick: Tick
) -> Surrogate:
    """Least squares is linear in the noise, so it averages out. Each step draws fresh noise."""
    sources = problem.sources.split()[0].points[:POINTS]
    points, log_det = in_chunks(flow.forward, sources)
    inputs = Surrogate.inputs(sources, points, log_det)

    def estimates(rows: Tensor | slice) -> Tensor:
        with problem.target.same_noise():
            return _log_weights(
                problem.source, problem.target, sources[rows], points[rows], log_det[rows]
            )

    first, second = (estimates(slice(BATCH)) for _ in range(2))
    level = first[first.isfinite()].median()
    noise = float((first - second).abs().nanquantile(0.68).nan_to_num(0, 0)) / math.sqrt(2)
    floor = level - NEGLIGIBLE - NOISE_SPAN * noise
    steps = min(steps, max(MIN_STEPS, min(round(STEPS_PER_VARIANCE * noise**2), MAX_STEPS)))

    surrogate = Surrogate(sources.shape[1]).to(random.device)
    surrogate.start(inputs, level, random)
    optimiser = Soap(list(surrogate.parameters()))
    # The last weights remember only the last steps' noise. Their running mean averages it all.
    averaged = AveragedModel(surrogate)
    for step in range(steps):
        rows = random.integers(len(inputs), BATCH)
        wanted = estimates(rows)
        with torch.enable_grad():
            residuals = surrogate(inputs[rows]) - wanted.nan_to_num(0, 0, 0).maximum(floor)
            # A wall is left out: the energy itself shows it, however noisy.
            loss = (residuals.square() * wanted.isfinite()).mean()
            gradients = torch.autograd.grad(loss, optimiser.parameters)
        optimiser.step(flattened(gradients), scheduled(RATE, step, steps))
        if step >= (1 - COOL_SHARE) * steps or step == steps - 1:
            averaged.update_parameters(surrogate)
        tick(1)
    surrogate = cast(Surrogate, averaged.module)
    problem.target.check()
    surrogate.ceiling = surrogate(inputs).max()
    return surrogate.requires_grad_(False)


def audit(surrogate: Surrogate, problem: Problem, flow: Flow, ends: tuple[Energy, Energy]) -> Audit:
    """`ends` are the stage's two energies, exact or averaged over many calls."""
    sources = problem.held_out.sources.points
    points, log_det = in_chunks(flow.forward, sources)
    true = again = _log_weights(*ends, sources, points, log_det)
    if ends[1].noisy:
        again = _log_weights(*ends, sources, points, log_det)
    inside = true.isfinite() & again.isfinite()
    learned = surrogate(Surrogate.inputs(sources, points, log_det))[inside]
    true, again = true[inside], again[inside]
    # Products of two independent estimates leave their noise out of a square.
    inflation = (true - again).square().median() / (2 * MEDIAN_SQUARED_NORMAL)
    mass = learned.softmax(0) if ends[1].noisy else (true.softmax(0) + learned.softmax(0)) / 2
    error = mass @ ((learned - true) * (learned - again))
    shift = log_mean_exp(learned) - log_mean_exp(true) + inflation / 2
    cess = effective_fraction(true) * inflation.exp() * inside.double().mean()
    return Audit(*torch.stack([cess.clamp(max=1), error.clamp(min=0).sqrt(), shift]).tolist())


def _log_weights(
    source: Energy, target: Energy, sources: Tensor, points: Tensor, log_det: Tensor
) -> Tensor:
    return source.value(sources) - target.value(points) + log_det
