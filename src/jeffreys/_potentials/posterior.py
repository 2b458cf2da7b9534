"""A likelihood and a prior, as a potential."""

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from .._random import Random
from .black_box import BlackBox, NumpyFunction
from .potential import EnergyFunction, Potential, check_result
from .priors import Prior, PriorBase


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
        super().__init__(dim=self._prior.domain.dim, nan_is_wall=nan_is_wall)
        cpu = torch.device("cpu")
        self._domain, self._base = self._prior.domain, PriorBase(self._prior, cpu)
        self._inside = self._prior.draw(1, Random(0, "inside", cpu))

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
        inside, n = self._inside.to(x), len(x)
        log_prior = self._prior.log_prob(x)
        allowed = log_prior > -torch.inf  # a support may have holes that bounds cannot state
        values = self._log_likelihood(torch.where(allowed[:, None], x, inside))
        check_result("log_likelihood", values, [(n,), (n, 1)], f"points of shape {tuple(x.shape)}")
        if not values.requires_grad:
            log_prior = log_prior.detach()  # half a gradient would pass for a whole one
        return torch.where(allowed, -self._as_float64(values.reshape(n)) - log_prior, torch.inf)
