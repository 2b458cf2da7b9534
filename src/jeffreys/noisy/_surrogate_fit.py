"""Regress a stage's log-weight on noisy estimates of it, and audit the result."""

import math
from typing import cast

import torch
from torch import Tensor
from torch.optim.swa_utils import AveragedModel

from .._run.progress import Tick
from .._run.random import Random
from .._run.runtime import in_chunks
from ..ensemble._weights import effective_fraction, log_mean_exp, log_weight
from ..flows._transport import Transport
from ..learners._flow_problem import FlowProblem
from ..learners._optimiser import COOL_SHARE, gradient_of, minimise
from ..potentials._energy import Energy
from ._problem import same_noise
from ._surrogate import Audit, Surrogate

POINTS, BATCH, RATE = 2**15, 2048, 3e-3  # large batches average the noise out
MIN_STEPS, MAX_STEPS, STEPS_PER_VARIANCE = 1000, 2000, 100  # more noise takes more steps
NEGLIGIBLE, NOISE_SPAN = 8.0, 5.0  # below the median log-weight; standard deviations
MEDIAN_SQUARED_NORMAL = 0.455  # that of a chi-squared with one degree of freedom


def fit_surrogate(
    problem: FlowProblem, flow: Transport, steps: int, random: Random, tick: Tick
) -> Surrogate:
    """Least squares is linear in the noise, so it averages out. Each step draws fresh noise."""
    sources = problem.sources.split()[0].points[:POINTS]
    points, log_det = in_chunks(flow.forward, sources)
    inputs = Surrogate.inputs(sources, points, log_det)

    def estimates(rows: Tensor | slice) -> Tensor:
        with same_noise(problem.target):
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
    # The last weights remember only the last steps' noise. Their running mean averages it all.
    averaged = AveragedModel(surrogate)

    def gradient(parameters: list[Tensor], step: int) -> Tensor:
        if step > (1 - COOL_SHARE) * steps:
            averaged.update_parameters(surrogate)
        rows = random.integers(len(inputs), BATCH)
        wanted = estimates(rows)
        with torch.enable_grad():
            residuals = surrogate(inputs[rows]) - wanted.nan_to_num(0, 0, 0).maximum(floor)
            # A wall is left out: the energy itself shows it, however noisy.
            return gradient_of((residuals.square() * wanted.isfinite()).mean(), parameters)

    minimise(surrogate.parameters(), gradient, steps, RATE, tick, batches=zip(range(steps)))
    averaged.update_parameters(surrogate)
    surrogate = cast(Surrogate, averaged.module)
    problem.target.check()
    surrogate.ceiling = surrogate(inputs).max()
    return surrogate.requires_grad_(False)


def audit(
    surrogate: Surrogate,
    problem: FlowProblem,
    flow: Transport,
    ends: tuple[Energy, Energy],
    exact: bool,
) -> Audit:
    """`ends` are the stage's two energies, exact or averaged over many calls."""
    sources = problem.held_out.sources.points
    points, log_det = in_chunks(flow.forward, sources)
    true = again = _log_weights(*ends, sources, points, log_det)
    if not exact:
        again = _log_weights(*ends, sources, points, log_det)
    inside = true.isfinite() & again.isfinite()
    learned = surrogate(Surrogate.inputs(sources, points, log_det))[inside]
    true, again = true[inside], again[inside]
    # Products of two independent estimates leave their noise out of a square.
    inflation = (true - again).square().median() / (2 * MEDIAN_SQUARED_NORMAL)
    mass = (true.softmax(0) + learned.softmax(0)) / 2 if exact else learned.softmax(0)
    error = mass @ ((learned - true) * (learned - again))
    shift = log_mean_exp(learned) - log_mean_exp(true) + inflation / 2
    cess = effective_fraction(true) * inflation.exp() * inside.double().mean()
    return Audit(*torch.stack([cess.clamp(max=1), error.clamp(min=0).sqrt(), shift]).tolist())


def _log_weights(
    source: Energy, target: Energy, sources: Tensor, points: Tensor, log_det: Tensor
) -> Tensor:
    return log_weight(source.value(sources), target.value(points), log_det)
