"""A small network that stands in for a simulator near one mode, and the energy that it gives."""

import math
from collections.abc import Sequence
from itertools import repeat
from typing import NamedTuple, cast

import torch
from torch import Tensor

from .._run.printing import Tick
from .._run.random import Random
from .._run.runtime import differentiated
from .._storage.codec import record
from ..learners._optimiser import gradient_of, minimise
from ..models._model import Model, Sample
from ..potentials._energy import TargetEnergy
from ..potentials._transformed import Transformed
from ._descents import Evaluated, Minimum
from ._simulator import Simulator

HIDDEN, DEPTH, MOST_OUTPUTS = 64, 2, 48  # more data than these are reduced to their main patterns
# Each round trains on from the last, so one training may be short.
STEPS_PER_POINT, MOST_STEPS, BATCH, RATE = 2, 1000, 256, 6e-3
HIGH = 30.0  # kT above the mode, from which a point's errors count for ever less
PRIOR_DRAWS, SCATTERING_STEPS = 2**14, 60  # for its covariance; of a descent. Neither costs a call
POWER = 0.93  # of its likelihood, so that its errors leave no part of the true one undrawn


@record("emulator")
class Emulator(NamedTuple):
    """The residuals along their main `patterns`: a linear map, and a gated network for the rest.

    The gates are bounded, so that it grows no faster than a line, and puts up no false wall.

    Attributes:
        units: of the network's inputs. A coordinate that the data hardly feel is made small.
        rest: half the sum of squares of the residuals beyond those patterns.
    """

    centre: Tensor
    units: Tensor
    patterns: Tensor
    level: Tensor
    slopes: Tensor
    spread: Tensor
    weights: list[Tensor]
    rest: float

    @classmethod
    def start(cls, mode: Minimum, seen: Evaluated, random: Random) -> "Emulator":
        """Gauss-Newton's linear model, with a network that gives 0."""
        offsets = seen.points - mode.point
        widths = offsets.std(0)
        known = torch.cat([mode.jacobian * widths[:, None], _tamed(seen.residuals)])
        patterns = torch.linalg.svd(known, full_matrices=False).Vh[:MOST_OUTPUTS].T
        level, slopes = mode.residuals @ patterns, mode.jacobian @ patterns
        errors = seen.residuals @ patterns - level - offsets @ slopes
        felt = mode.jacobian.norm(dim=1) * widths
        felt = (felt / felt.max()).nan_to_num(1).clamp(min=0.01).sqrt()
        units = widths / felt * felt.norm() / 2
        sizes = [(len(units), HIDDEN), *[(HIDDEN, 2 * HIDDEN), (HIDDEN, HIDDEN)] * DEPTH]
        weights = [random.normal(a + 1, b).float() / math.sqrt(2 * a) for a, b in sizes]
        weights[0] *= math.sqrt(len(units) / 2)
        weights.append(weights[0].new_zeros(HIDDEN + 1, len(level)))
        rest = float(mode.residuals.square().sum() - level.square().sum()) / 2
        spread = errors.abs().quantile(0.8, dim=0).clamp(min=0.1)
        return cls(mode.point, units, patterns, level, slopes, spread, weights, rest)

    def residuals(self, points: Tensor) -> Tensor:
        offsets, (first, *middle, last) = points - self.centre, self.weights
        hidden = _affine((offsets / self.units).float(), first)
        for up, down in zip(middle[::2], middle[1::2], strict=True):
            gate, value = _affine(hidden, up).chunk(2, -1)
            hidden = hidden + _affine(gate.tanh() * value, down)
        return self.level + offsets @ self.slopes + self.spread * _affine(hidden, last)

    def trained(self, seen: Evaluated, random: Random, tick: Tick) -> "Emulator":
        new = self._replace(weights=[x.clone().requires_grad_() for x in self.weights])
        wanted = seen.residuals @ self.patterns
        heights = (seen.energies - seen.energies.quantile(0.1)).clamp(min=0)
        worth = 1 / (1 + heights / HIGH)

        def gradient(parameters: list[Tensor], size: int) -> Tensor:
            rows = random.integers(len(wanted), size)
            with torch.enable_grad():
                squares = (new.residuals(seen.points[rows]) - wanted[rows]).square().sum(1)
                return gradient_of((worth[rows] * squares + 0.01).sqrt().mean(), parameters)

        steps = min(STEPS_PER_POINT * max(BATCH // 2, len(wanted)), MOST_STEPS)
        minimise(new.weights, gradient, steps, RATE, tick, batches=repeat((BATCH,)))
        return new._replace(weights=[x.detach() for x in new.weights])

    def scattered(self, heats: Tensor, prior: Model, random: Random) -> Tensor:
        """Rough, independent draws: each best fits noisy data and a draw of the prior.

        That is randomised maximum likelihood. It spans a curved valley that no chain would cross.
        The noise of each is so many times the true one.
        """
        precision = prior.draw(random, PRIOR_DRAWS).T.cov().view(len(self.centre), -1).inverse()
        centres = prior.draw(random, len(heats))
        noise = heats[:, None] * random.normal(len(heats), len(self.level))

        def misfits(points: Tensor, errors: Tensor) -> Tensor:
            offsets = points - centres
            return errors.square().sum(1) + (offsets @ precision * offsets).sum(1)

        points, dampings = self.centre.expand_as(centres), torch.ones_like(heats[:, None])
        for _ in range(SCATTERING_STEPS):
            jacobians = torch.vmap(torch.func.jacrev(self.residuals))(points)
            errors = self.residuals(points) - noise
            slopes = (errors[:, None] @ jacobians)[:, 0]
            damped = jacobians.mT @ jacobians + (1 + dampings[..., None]) * precision
            trials = (
                points - torch.linalg.solve_ex(damped, slopes + (points - centres) @ precision)[0]
            )
            tried = misfits(trials, self.residuals(trials) - noise)
            lower = (tried < misfits(points, errors))[:, None]
            points, dampings = trials.where(lower, points), dampings * torch.where(lower, 0.5, 4.0)
        return points

    def to(self, device: torch.device) -> "Emulator":
        tensors = (x.to(device) for x in self[:6])
        return Emulator(*tensors, [x.to(device) for x in self.weights], self.rest)  # type: ignore[call-arg, arg-type]


@record("emulators")
class Emulators(NamedTuple):
    """One for each mode. Away from its own, each gives next to no likelihood."""

    each: Sequence[Emulator]

    def energy(self, target: TargetEnergy) -> TargetEnergy:
        return _Emulated(target, self.each)

    def to(self, device: torch.device) -> "Emulators":
        return Emulators([x.to(device) for x in self.each])


class _Emulated(Transformed):
    """The posterior with the emulators in place of the simulator. It makes no call."""

    def __init__(self, target: TargetEnergy, emulators: Sequence[Emulator]) -> None:
        super().__init__(target, target.space)
        self.differentiable, self._emulators = True, emulators
        self._prior = cast(Model, target.evaluator.prior).to(target.device)
        self._level = cast(Simulator, target.evaluator.black_box).level

    def outer(self, points: Tensor) -> Sample:
        return Sample(points, torch.zeros_like(points[:, 0]))

    def _misfit(self, points: Tensor) -> Tensor:
        each = [POWER * x.residuals(points).square().sum(-1) / 2 + x.rest for x in self._emulators]
        return self._level - (-torch.stack(each).nan_to_num(torch.inf, torch.inf)).logsumexp(0)

    def _values(self, points: Tensor) -> Tensor:
        return self._prior.value(points) + self._misfit(points)

    def _values_and_gradients(self, points: Tensor) -> tuple[Tensor, Tensor]:
        prior, own = self._prior.value_and_gradient(points), differentiated(self._misfit, points)
        return prior[0] + own[0], prior[1] + own[1]


def _affine(inputs: Tensor, weights: Tensor) -> Tensor:
    return inputs @ weights[1:] + weights[0]


def _tamed(rows: Tensor) -> Tensor:
    """No longer than the usual one, so that a few wild ones do not choose the patterns."""
    norms = rows.norm(dim=1, keepdim=True)
    return rows * (norms.median() / norms).nan_to_num(1).clamp(max=1)
