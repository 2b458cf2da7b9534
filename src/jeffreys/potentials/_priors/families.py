"""SciPy's common distributions in torch, which gives exact gradients and can stay on a device."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.special import xlog1py, xlogy

from ..._run.arguments import as_float64
from .factor import Factor

TRIED = 256  # draws at which the form must agree with SciPy

# Log-densities of z = (x - loc) / scale within the support, up to a constant, in SciPy's names.
FORMS: dict[str, Callable[..., Tensor]] = {
    **dict.fromkeys(("norm", "halfnorm", "truncnorm"), lambda z, **_: -z * z / 2),
    **dict.fromkeys(("cauchy", "halfcauchy"), lambda z: -(z * z).log1p()),
    **dict.fromkeys(("loguniform", "reciprocal"), lambda z, **_: -z.log()),
    "uniform": lambda z: 0 * z,
    "expon": lambda z: -z,
    "laplace": lambda z: -z.abs(),
    "logistic": lambda z: -2 * torch.logaddexp(z / 2, -z / 2),
    "t": lambda z, df: -(df + 1) / 2 * (z * z / df).log1p(),
    "lognorm": lambda z, s: -z.log() - (z.log() / s).square() / 2,
    "gamma": lambda z, a: xlogy(a - 1, z) - z,
    "invgamma": lambda z, a: -(a + 1) * z.log() - 1 / z,
    "chi2": lambda z, df: xlogy(df / 2 - 1, z) - z / 2,
    "beta": lambda z, a, b: xlogy(a - 1, z) + xlog1py(b - 1, -z),
    "pareto": lambda z, b: -(b + 1) * z.log(),
    "weibull_min": lambda z, c: xlogy(c - 1, z) - z**c,
    "vonmises": lambda z, kappa: kappa * (z.cos() - 1),
}


class Standard(Factor):
    """A factor of one of those families. SciPy still draws, and gives the constant."""

    def __init__(self, given: Factor, points: Tensor) -> None:
        assert given.family
        self.label, self.shape, self.low, self.high = (
            given.label,
            given.shape,
            given.low,
            given.high,
        )
        self.periodic, self._draw, self._form = given.periodic, given.draw, FORMS[given.family[0]]
        self._shapes = {name: as_float64(self.label, x) for name, x in given.family[1].items()}
        self._loc, self._scale = self._shapes.pop("loc"), self._shapes.pop("scale")
        self._level = (given.log_densities(points) - self._kernel(points)).nanmedian(0).values

    def draw(self, n: int, seed: int) -> Tensor:
        return self._draw(n, seed)

    def log_densities(self, points: Tensor) -> Tensor:
        values = self._kernel(points) + self._level
        inside = (points >= self.low) & (points <= self.high)
        return values if self.periodic else values.where(inside, -torch.inf)

    def _kernel(self, points: Tensor) -> Tensor:
        return self._form((points - self._loc) / self._scale, **self._shapes)


def in_torch(factor: Factor) -> Factor:
    """The factor itself, unless it has a form here that is seen to agree with it."""
    if not (factor.family and factor.family[0] in FORMS):
        return factor
    standard = Standard(factor, points := factor.draw(TRIED, 0))
    return standard if standard.agrees_with(factor, points) else factor
