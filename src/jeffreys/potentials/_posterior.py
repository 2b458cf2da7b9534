"""A likelihood and a prior, as a potential."""

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from .._run.arguments import CPU
from .._run.random import Random
from ._black_box import BlackBox, NumpyFunction
from ._evaluator import EnergyFunction, Evaluator
from ._potential import Potential
from ._priors import Prior, PriorBase


class Posterior(Potential):
    """The energy -log(prior x likelihood). Its base is the prior, and its log Z is the evidence.

    The prior's support gives the bounds, and the likelihood is never called outside it.

    Args:
        log_likelihood: maps a torch tensor `(n, dim)` to `(n,)`. -inf rules a point out.
        prior: a torch distribution, or a list or a dict of torch or frozen SciPy distributions.
            A dict's keys name the columns, in order. A von Mises prior makes an angle.
        names, nan_is_wall: as in `Potential`.

    Example:
        >>> from scipy import stats
        >>> rate = Posterior(lambda x: 3 * x[:, 0].log() - x[:, 0], {"rate": stats.expon()})
        >>> rate.names, rate.bounds
        (('rate',), {0: (0.0, inf)})
    """

    def __init__(
        self,
        log_likelihood: EnergyFunction,
        prior: Any,
        *,
        names: Sequence[str] | None = None,
        nan_is_wall: bool = False,
    ) -> None:
        if not callable(log_likelihood):
            kind = type(log_likelihood).__name__
            raise TypeError(f"log_likelihood must be a function, got {kind}")
        self._log_likelihood, self._prior = log_likelihood, Prior(prior, names)
        space = self._prior.space
        domain = {"bounds": space.bounds, "periodic": space.periods, "names": space.names}
        super().__init__(dim=space.dim, nan_is_wall=nan_is_wall, **domain)  # type: ignore[arg-type]
        self._base = PriorBase(self._prior, space, CPU)
        self._inside = self._prior.draw(1, Random(0, "inside", CPU))

    @classmethod
    def from_numpy(  # type: ignore[override]
        cls,
        log_likelihood: NumpyFunction,
        prior: Any,
        *,
        vectorized: bool = False,
        gradient: NumpyFunction | None = None,
        pool: Any = None,
        **options: Any,
    ) -> Self:
        """A posterior from a NumPy log-likelihood. The keywords are as in `Potential.from_numpy`.

        `gradient` is that of the log-likelihood.
        """
        box = BlackBox(log_likelihood, vectorized, gradient, pool)
        posterior = cls(box, prior, **options)
        posterior._black_box = box
        return posterior

    def energy(self, x: Tensor) -> Tensor:
        return self._energy(x, super()._evaluator())

    def _energy(self, x: Tensor, evaluator: Evaluator) -> Tensor:
        log_prior = self._prior.log_prob(x)
        allowed = log_prior > -torch.inf  # a support may have holes that bounds cannot state
        returned = self._log_likelihood(torch.where(allowed[:, None], x, self._inside.to(x)))
        values = evaluator.checked("log_likelihood", returned, x)
        if not values.requires_grad:
            log_prior = log_prior.detach()  # half a gradient would pass for a whole one
        return torch.where(allowed, -values - log_prior, torch.inf)

    def _evaluator(self) -> Evaluator:
        evaluator = super()._evaluator()
        evaluator.prior = self._base
        if type(self).energy is Posterior.energy:
            evaluator.formula = self._energy
        return evaluator
