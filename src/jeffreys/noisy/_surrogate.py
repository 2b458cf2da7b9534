"""A network that stands in for a stage's log-weight: fitted to noisy estimates, and audited."""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple, Self, cast

import torch
from torch import Tensor, nn
from torch.nn.functional import silu
from torch.optim.swa_utils import AveragedModel

from .._run.printing import Tick
from .._run.random import Random
from .._run.runtime import in_chunks
from .._storage.codec import record
from ..ensemble._weights import effective_fraction, log_mean_exp, log_weight
from ..flows._transport import Transport
from ..learners._flow_problem import FlowProblem
from ..learners._optimiser import COOL_SHARE, gradient_of, minimise
from ..potentials._energy import Energy
from ..potentials._path import Path
from ._estimates import estimated
from ._problem import same_noise
from ._sgld import UNADJUSTED

POINTS, BATCH, RATE = 2**15, 2048, 3e-3  # large batches average the noise out
MIN_STEPS, MAX_STEPS, STEPS_PER_VARIANCE = 1000, 2000, 100  # more noise takes more steps
NEGLIGIBLE, NOISE_SPAN = 8.0, 5.0  # below the median log-weight; standard deviations
MEDIAN_SQUARED_NORMAL = 0.455  # that of a chi-squared with one degree of freedom
HIDDEN, DEPTH, FREQUENCIES = 64, 3, (1.0, 2.0, 4.0)  # small, since every draw calls it


NOTABLE_ERROR, NOTABLE_SHIFT = 0.25, 0.02  # rms in log w, which costs 6% of the ESS; 2% of a weight


@record("audit")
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


@record("surrogate")
class Surrogate(nn.Module):
    """log w = phi(x) - psi(y) + log J, where y = F(x).

    y is a function of x, so phi and psi cannot be told apart, and one network serves. It sees x,
    y and log J and starts out constant, which is right for a perfect flow.
    """

    mean: Tensor
    scale: Tensor
    level: Tensor
    ceiling: Tensor
    audit: Audit | None = None

    def __init__(self, dim: int) -> None:
        super().__init__()
        inputs = 2 * dim + 1
        widths = [inputs * (1 + 2 * len(FREQUENCIES)), *[HIDDEN] * DEPTH, 1]
        self.weights = nn.ParameterList(
            torch.zeros(before, after, dtype=torch.float32) for before, after in pairwise(widths)
        )
        self.biases = nn.ParameterList(torch.zeros(w, dtype=torch.float32) for w in widths[1:])
        self.register_buffer("mean", torch.zeros(inputs, dtype=torch.float64))
        self.register_buffer("scale", torch.ones(inputs, dtype=torch.float64))
        self.register_buffer("level", torch.zeros((), dtype=torch.float64))
        # A network can extrapolate wildly, and one wild weight would swamp all the rest.
        self.register_buffer("ceiling", torch.full((), torch.inf, dtype=torch.float64))

    def to_fields(self) -> dict[str, Any]:
        return {"weights": dict(self.state_dict()), "audit": self.audit}

    @classmethod
    def from_fields(cls, weights: dict[str, Tensor], audit: Audit | None = None) -> Self:
        surrogate = cls(len(weights["mean"]) // 2).requires_grad_(False)
        surrogate.load_state_dict(weights)
        surrogate.audit = audit
        return surrogate

    def weigh(
        self, sources: Tensor, points: Tensor, log_det: Tensor, path: Path, t: float
    ) -> tuple[Tensor, Tensor]:
        energies = estimated(path).at(t).value(points)  # one estimate is enough to show a wall
        learned = self(self.inputs(sources, points, log_det))
        return energies, torch.where(energies.isfinite(), learned, -torch.inf)

    def caveat(self, moved: bool) -> str:
        return f"surrogate weights and {UNADJUSTED}" if moved else "surrogate weights"

    @staticmethod
    def inputs(sources: Tensor, points: Tensor, log_det: Tensor) -> Tensor:
        return torch.cat([sources, points, log_det[..., None]], -1)

    def start(self, inputs: Tensor, level: Tensor, random: Random) -> None:
        spread = inputs.std(0)
        self.mean, self.scale, self.level = inputs.mean(0), spread.where(spread > 0, 1), level
        for weight in list(self.weights)[:-1]:
            weight.copy_(random.normal(*weight.shape) / len(weight) ** 0.5)

    def forward(self, inputs: Tensor) -> Tensor:
        standard = ((inputs - self.mean) / self.scale).float()
        waves = [wave(f * standard) / f for f in FREQUENCIES for wave in (torch.sin, torch.cos)]
        (first, *middle, last) = zip(self.weights, self.biases, strict=True)
        hidden = silu(torch.cat([standard, *waves], -1) @ first[0] + first[1])
        for weight, bias in middle:
            hidden = hidden + silu(hidden @ weight + bias)
        return (self.level + (hidden @ last[0] + last[1])[..., 0].double()).minimum(self.ceiling)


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
