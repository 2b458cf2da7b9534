"""A program as a posterior, whose energy is evaluated directly in the free coordinates."""

import copy
from statistics import NormalDist
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from .._run.random import Random
from .._run.runtime import cpu_by_default
from ..bayes._posterior import Posterior
from ..models._model import Model, Normal
from ..potentials._energy import TargetEnergy, probed, pull_back
from ..potentials._evaluator import Evaluator
from ..potentials._potential import Potential
from ..spaces._space import Space
from ._agreement import check_translation
from ._model_space import ModelSpace, through
from ._program import Array, Program
from ._steps import Stepped

TAIL = 0.025  # matched this far out, the base is wider than the bulk of a heavy-tailed prior
# The logarithm of a Gamma(0.01, 0.01) spreads over hundreds. A normal as wide would put its draws
# where exp overflows, so the search does better without it. A Gamma(0.1, 0.1) just passes.
WIDEST_LOGARITHM = 12.0


class ModelPosterior(Posterior):
    _space: ModelSpace

    @cpu_by_default()
    def __init__(self, program: Program, nan_is_wall: bool) -> None:
        Potential.__init__(self, dim=program.width, nan_is_wall=nan_is_wall)
        check_translation(program, draws := program.draw_prior())
        if any(latent.has_steps for latent in program.latents):
            draws = (program := Stepped(program, draws)).draw_prior()
        reasons = [f"the prior of {name!r} {doubt}" for name, doubt in program.doubts.items()]
        if draws is not None:
            reasons += [
                f"the constraint {name!r} leaves the prior unnormalised"
                for name, terms in draws.factors.items()
                if set(np.unique(terms)) in ({-np.inf}, {-np.inf, 0})
            ]
        self._space = ModelSpace(program, " and ".join(reasons))
        self._normal = None if draws is None else _normal_like(draws.free, self._space)

    def energy(self, x: Tensor) -> Tensor:
        free, log_det = self._space.inverse(x)
        return _free_energies(self._space.program, free) - log_det

    def _evaluator(self) -> Evaluator:
        evaluator = ModelEvaluator(self, self._space, self._nan_is_wall)
        evaluator.model, evaluator.prior = self._space, self._normal
        evaluator.result_dtype = torch.float64 if self._space.program.double else torch.float32
        return evaluator


class ModelEvaluator(Evaluator):
    """It takes the variables' values, or else free coordinates."""

    model: ModelSpace
    is_posterior = True

    @property
    def slow(self) -> bool:
        return self.model.program.slow

    def fault_error(self, point: Tensor, energy: Tensor) -> ValueError:
        named = zip(self.model.names, point.tolist(), strict=True)
        where = ", ".join(f"{name} = {x:.6g}" for name, x in named)
        if energy.isnan():
            return ValueError(
                f"the model's log-density is NaN at {where}. Mend it there, or pass "
                "nan_is_wall=True with the model to rule such points out."
            )
        return ValueError(f"the model's density is infinite at {where}")


class ModelEnergy(TargetEnergy):
    """There is no round trip through the variables' values, which would cost time and digits."""

    def user_points(self, points: Tensor) -> Tensor:
        return cast(ModelSpace, self.space).constrain(points).to(self.dtype)

    def placed(self, points: Tensor) -> tuple[Tensor, Tensor]:
        return cast(tuple[Tensor, Tensor], self.space(points))

    def returned(self, points: Tensor) -> Tensor:
        return self.evaluator(points)

    def _value_at(self, points: Tensor) -> Tensor:
        return self._call(points)


@pull_back.register
def _(
    evaluator: ModelEvaluator,
    space: Space,
    device: torch.device,
    dtype: torch.dtype = torch.float64,
    differentiable: bool = True,
    random: Random | None = None,
) -> TargetEnergy:
    evaluator = copy.copy(evaluator)
    evaluator.formula = _at_free_points
    return ModelEnergy(evaluator, evaluator.model, device, dtype, differentiable)


@probed.register
def _(
    evaluator: ModelEvaluator,
    space: Space,
    dtype: torch.dtype | None,
    device: torch.device,
    base: Model | None = None,
) -> TargetEnergy:
    if dtype not in (None, torch.float64):
        raise ValueError(f"a PyMC or NumPyro model is sampled in torch.float64, got {dtype!r}")
    return pull_back(
        evaluator, space, device, torch.float64, evaluator.model.program.differentiable
    )


def _at_free_points(x: Tensor, evaluator: ModelEvaluator) -> Tensor:
    free = evaluator.model.on(x.device).wrap_angles(x)
    return evaluator.checked("the model", _free_energies(evaluator.model.program, free), x)


def _free_energies(program: Program, free: Tensor) -> Tensor:
    if free.requires_grad and torch.is_grad_enabled() and program.differentiable:
        return cast(Tensor, _WithGradient.apply(free, program))
    return through(lambda rows: [program.energy(rows)], free)[0]


class _WithGradient(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, free: Tensor, program: Program) -> Tensor:
        energies, context.gradients = through(program.energy_and_gradient, free)
        return energies

    @staticmethod
    def backward(context: Any, weights: Tensor) -> tuple[Tensor, None]:
        return weights[:, None] * context.gradients, None


def _normal_like(draws: Array, space: Space) -> Model | None:
    """Any normalised base gives the evidence, and this one needs no compiled prior density."""
    draws = draws[~np.isnan(draws).any(1)]
    if not len(draws):
        return None
    low, high = torch.from_numpy(np.quantile(draws, [TAIL, 1 - TAIL], axis=0, method="nearest"))
    scale = (high - low) / (2 * NormalDist().inv_cdf(1 - TAIL))
    widest = torch.where(space.logarithmic, WIDEST_LOGARITHM, torch.inf)
    if not ((scale > 0) & (scale < widest) | space.periodic).all():
        return None
    return Normal((low + high) / 2, scale, space.periodic)
