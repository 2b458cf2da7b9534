"""The modes of a simulator's posterior: Gauss-Newton descents from many draws of the prior."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, cast

import torch
from torch import Tensor

from .._plan import Plan
from .._run.printing import Tick
from .._run.random import Random
from .._storage.codec import record
from ..explore._basins import HEAVY_MARGIN
from ..models._model import Model
from ..potentials._energy import TargetEnergy
from ._simulator import Simulator

# Of the plan: when no more descents start; the same until two have fitted the data alike.
SHARE, UNSURE_SHARE, ENDS_AT = 0.2, 0.6, 0.7
UNSEEN = 0.08  # the chance of a new minimum at which the search ends, by Good and Turing
BATCH, DAMPINGS, TRIED = 32, 4, 8  # points that fill a pool; of each step; draws for each start
USUAL_STEPS, MOST_STEPS = 10, 60  # of a descent: what the budget allows for; when it is ended
FIRST_DAMPING, DAMPING_RANGE = 30.0, 1000.0  # times the prior's precision; of one step's trials
LEAST_GAIN, LEAST_SHARE = 0.02, 0.02  # in kT; of the height above the lowest minimum
FIRST_NUDGE, NUDGE = 1e-3, 0.03  # of the prior's width; of the width that the data leave
SAME = 5.0  # standard deviations, within which two minima are one


@record("evaluated")
class Evaluated(NamedTuple):
    """Free points with their energies and their whitened residuals."""

    points: Tensor
    energies: Tensor
    residuals: Tensor

    @classmethod
    def at(cls, target: TargetEnergy, points: Tensor) -> "Evaluated":
        simulator, flat = cast(Simulator, target.evaluator.black_box), points.flatten(0, -2)
        with target.forgiving():
            energies = target.value(flat)
        found = simulator.predictions(target.user_points(flat), target.evaluator)
        residuals = simulator.residuals(found).to(flat).where(energies[:, None].isfinite(), 0)
        shape = points.shape[:-1]
        return cls(points, energies.view(shape), residuals.view(*shape, -1))

    def rows(self, index: Tensor | slice | tuple[Tensor, Tensor]) -> "Evaluated":
        return Evaluated(*(x[index] for x in self))

    def joined(self, other: "Evaluated") -> "Evaluated":
        return Evaluated(*map(torch.cat, zip(self, other, strict=True)))

    def lowest(self) -> "Evaluated":
        """Of each row of trials."""
        rows = torch.arange(len(self.points), device=self.points.device)
        return self.rows((rows, self.energies.argmin(1)))


@record("minimum")
class Minimum(NamedTuple):
    """Where `visits` descents ended, with the Gauss-Newton Hessian of the energy there."""

    point: Tensor
    energy: float
    residuals: Tensor
    jacobian: Tensor  # (dim, data)
    hessian: Tensor
    visits: int = 1

    @property
    def log_mass(self) -> float:
        """By Laplace's approximation, up to a constant."""
        return -self.energy - float(self.hessian.slogdet()[1]) / 2

    @property
    def fits_the_data(self) -> bool:
        """If its chi-squared is plausible, no mode can be much deeper."""
        size = len(self.residuals)
        return float(self.residuals.square().sum()) < size + 4 * math.sqrt(2 * size) + 4

    def is_at(self, other: "Minimum") -> bool:
        offset = other.point - self.point
        return float(offset @ self.hessian @ offset) < SAME**2


@record("descents")
class Descents(NamedTuple):
    """Those under way, and the minima that the others found, the lowest first."""

    at: Evaluated
    nudges: Tensor
    dampings: Tensor
    steps: Tensor
    region: Tensor
    minima: tuple[Minimum, ...] = ()

    @property
    def is_over(self) -> bool:
        return not len(self.steps)

    @property
    def ended(self) -> int:
        return sum(each.visits for each in self.minima)

    @property
    def heavy(self) -> list[Minimum]:
        masses = [each.log_mass for each in self.minima]
        pairs = sorted(zip(masses, self.minima, strict=True), key=lambda x: -x[0])
        return [each for mass, each in pairs if mass > pairs[0][0] - HEAVY_MARGIN]

    @property
    def may_lack_a_mode(self) -> bool:
        """If the best is poor and was met only once, or if several that matter were."""
        lone = sum(each.visits == 1 for each in self.heavy)
        return lone > 1 or (self.minima[0].visits == 1 and not self.minima[0].fits_the_data)


@dataclass(frozen=True)
class Descending:
    """Levenberg and Marquardt's method. A new descent takes the place of each that ends."""

    target: TargetEnergy
    prior: Model
    plan: Plan
    random: Random
    tick: Tick

    def first(self) -> Descents:
        none = self.prior.mean.new_zeros(0)
        points = none.view(0, len(self.prior.mean))
        at = Evaluated(points, none, none.view(0, self._simulator.data.numel()))
        return self._refilled(Descents(at, points, none, none, self.prior.mean.expand(2, -1)))

    def round(self, old: Descents) -> Descents:
        """One Jacobian for each, and then steps of several lengths at once."""
        (points, energies, residuals), scale = old.at, self.prior.scale
        beside = Evaluated.at(self.target, points[:, None] + old.nudges.diag_embed())
        jacobians = (beside.residuals - residuals[:, None]) / old.nudges[..., None]
        jacobians = jacobians.where(beside.energies[..., None].isfinite(), 0)
        slopes, hessians = self._of_the_prior(points)
        slopes, hessians = (
            slopes + (jacobians @ residuals[..., None])[..., 0],
            hessians + jacobians @ jacobians.mT,
        )

        count = max(DAMPINGS, BATCH // len(points)) if self._width > 1 else DAMPINGS
        dampings = old.dampings[:, None] * DAMPING_RANGE ** torch.linspace(-0.6, 0.4, count).to(
            scale
        )
        damped = hessians[:, None] + (dampings[..., None] / scale**2).diag_embed()
        steps = torch.linalg.solve_ex(damped, slopes[:, None, :, None].expand(-1, count, -1, 1))[0]
        trials = Evaluated.at(self.target, points[:, None] - steps[..., 0].nan_to_num(0, 0, 0))
        best, taken = trials.lowest(), dampings.gather(1, trials.energies.argmin(1, True))[:, 0]

        gains, floor = energies - best.energies, old.minima[0].energy if old.minima else math.inf
        lower = gains > 0
        # After a failed step it tries shorter ones, unless those could gain nothing either.
        gains = gains.where(lower, (steps[:, -1, :, 0] * slopes).sum(1) / 2)
        goes_on = gains > LEAST_GAIN + LEAST_SHARE * (energies - floor).clamp(min=0)
        goes_on &= (old.steps < MOST_STEPS) & (self._left(ENDS_AT) > 0)
        minima = old.minima
        for k in (~goes_on).nonzero()[:, 0].tolist():
            new = Minimum(points[k], float(energies[k]), residuals[k], jacobians[k], hessians[k])
            minima = _with(minima, new)
        self.tick(1, f"{len(minima)} minima from {sum(x.visits for x in minima)} descents")
        at = Evaluated(
            *(
                x.where(lower.view(-1, *[1] * (x.ndim - 1)), y)
                for x, y in zip(best, old.at, strict=True)
            )
        )
        nudges = (NUDGE * hessians.diagonal(dim1=1, dim2=2).rsqrt()).minimum(NUDGE * scale / 3)
        taken, ages = taken.where(lower, old.dampings * DAMPING_RANGE), old.steps + 1
        own = nudges[goes_on], taken[goes_on], ages[goes_on]
        return self._refilled(Descents(at.rows(goes_on), *own, old.region, minima))

    @cached_property
    def _simulator(self) -> Simulator:
        return cast(Simulator, self.target.evaluator.black_box)

    @cached_property
    def _width(self) -> int:
        """Descents at a time: a power of 2, so that their batches fill a pool."""
        each = USUAL_STEPS * (len(self.prior.mean) + DAMPINGS)
        return int(
            2 ** math.floor(math.log2(min(max(SHARE * self._planned / each, 2), BATCH // 2)))
        )

    @property
    def _planned(self) -> float:
        budget = self.plan.budget
        return min(budget.planned * self.plan.search_effort(False), budget.cap)

    def _left(self, share: float) -> float:
        return min(share * self._planned - self.plan.budget.spent, self.plan.budget.left(share))

    def _refilled(self, old: Descents) -> Descents:
        """Each start is the lowest of a few draws. They come in groups, so as to fill a pool."""
        count, dim = self._width - len(old.steps), len(self.prior.mean)
        if old.minima or len(old.steps):
            unseen = (1 + sum(x.visits == 1 for x in old.minima)) / max(1, old.ended)
            # A mode that was met only once may have a twin that has not been met.
            is_sure = any(x.fits_the_data and x.visits > 1 for x in old.minima)
            share = SHARE if is_sure else UNSURE_SHARE
            has_room = self._left(share) > count * USUAL_STEPS * (dim + DAMPINGS)
            is_due = count >= min(self._width, BATCH // TRIED)
            if unseen < UNSEEN / self.plan.search_effort(False) or not (has_room and is_due):
                return old
        new = Evaluated.at(self.target, self.prior.draw(self.random, count, TRIED)).lowest()
        new = new.rows(new.energies.isfinite())
        ones = torch.ones_like(new.energies)
        return Descents(
            old.at.joined(new),
            torch.cat([old.nudges, FIRST_NUDGE * self.prior.scale * ones[:, None]]),
            torch.cat([old.dampings, FIRST_DAMPING * ones]),
            torch.cat([old.steps, 0 * ones]),
            torch.stack(torch.cat([old.region, new.points]).aminmax(dim=0)),
            old.minima,
        )

    def _of_the_prior(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Its slopes, and its Hessians made positive. Neither costs a call."""
        scale = self.prior.scale
        offsets = FIRST_NUDGE * torch.cat([0 * scale[None], scale.diag()])
        slopes = self.prior.value_and_gradient(points[:, None] + offsets)[1]
        hessians = (slopes[:, 1:] - slopes[:, :1]) * scale / FIRST_NUDGE
        values, vectors = torch.linalg.eigh((hessians + hessians.mT).nan_to_num(0, 0, 0) / 2)
        vectors = vectors / scale[:, None]
        return slopes[:, 0], vectors * values.abs().clamp(min=0.1)[:, None] @ vectors.mT


def _with(minima: tuple[Minimum, ...], new: Minimum) -> tuple[Minimum, ...]:
    same = [x for x in minima if x.is_at(new) or new.is_at(x)]
    lowest = min([*same, new], key=lambda x: x.energy)
    others = [x for x in minima if not any(x is each for each in same)]
    merged = lowest._replace(visits=1 + sum(x.visits for x in same))
    return tuple(sorted([*others, merged], key=lambda x: x.energy))
