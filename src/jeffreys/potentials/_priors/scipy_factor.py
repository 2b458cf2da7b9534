"""A SciPy distribution, old or new, as a factor. Its gradient is a central difference.

The common ones are checked in this form, and are then evaluated by `families`.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Wishart

from ..._run.arguments import as_float64
from ..._run.runtime import with_gradient
from ...spaces._charts import Covariance, Sphere
from .constrained import PulledBack, dirichlet
from .discrete import DiscreteFactor, on_whole_numbers
from .factor import DEPENDENT, Factor
from .families import in_torch

DIFFERENCE = 1e-5  # about the cube root of float64's precision, which balances the two errors
COMPARED = 4  # draws; another setting changes the density nearly everywhere
DRAWS_FOR_WIDTH = 64  # it only sets the units of a finite difference

Sampler = Callable[[int, np.random.Generator], Any]


class ScipyFactor(Factor):
    def __init__(
        self, label: str, log_pdf: Callable[[np.ndarray], Any], sample: Sampler, ends: Any = None
    ) -> None:
        """Without `ends`, it is a joint distribution on lines."""
        self.label, self._log_pdf, self._sample = label, log_pdf, sample
        if ends is not None and (np.ndim(ends[0]) > 1 or not np.all(ends[0] < ends[1])):
            raise ValueError(
                f"{label} must have a valid number, or a vector of them, for each parameter"
            )
        draws = self.draw(DRAWS_FOR_WIDTH, 0)
        self.joint = ends is None and draws.shape[1] > 1
        self.shape = (draws.shape[1],) if self.joint else np.shape(ends[0]) if ends else ()
        self.low, self.high = (
            as_float64(label, side).expand(draws.shape[1]) for side in ends or (-math.inf, math.inf)
        )
        self._width = np.diff(
            np.quantile(draws.nan_to_num().numpy() / 2, [0.25, 0.75], axis=0), axis=0
        )[0]

    def draw(self, n: int, seed: int) -> Tensor:
        with np.errstate(all="ignore"):
            return as_float64(self.label, self._sample(n, np.random.default_rng(seed))).reshape(
                n, -1
            )

    def log_densities(self, points: Tensor) -> Tensor:
        x = points.detach().numpy()
        if not points.requires_grad:
            return torch.from_numpy(self._evaluate(x[None])[0])
        with np.errstate(all="ignore"):
            to_wall = np.minimum(x - self.low.numpy(), self.high.numpy() - x)
            step = DIFFERENCE * np.minimum(to_wall, self._width + abs(x) / 100)
            # Independent coordinates can all be shifted at once.
            shifts = step * np.eye(self.size)[:, None] if self.joint else step[None]
            values = self._evaluate(np.concatenate([x[None], x + shifts, x - shifts]))
            above, below = np.split(values[1:], 2)
            rise = (above - below)[..., 0].T if self.joint else (above - below)[0]
            slopes = torch.from_numpy(rise / (2 * step)).nan_to_num(0, 0, 0)
        middle = torch.from_numpy(values[0])
        rows = middle.numel(), -1
        return with_gradient(middle.flatten(), points.reshape(rows), slopes.reshape(rows)).view_as(
            middle
        )

    def _evaluate(self, x: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self._rows(x.reshape(-1, x.shape[-1])).reshape(*x.shape[:2], -1)

    def _rows(self, x: np.ndarray) -> np.ndarray:
        """Some of SciPy's special functions raise far out, and must not take the batch along."""
        try:
            return np.asarray(self._log_pdf(x), dtype=np.float64).reshape(len(x), -1)
        except OverflowError:
            if len(x) == 1:
                return np.full_like(x, -np.inf)
            return np.concatenate([self._rows(half) for half in np.array_split(x, 2)])


def scipy_factor(label: str, given: Any) -> Factor | None:
    """`None` if it is nothing of SciPy's."""
    from scipy import stats  # here, since it takes a second to import

    kinds = {kind.__name__ for kind in type(given).__mro__}
    if kinds & {"rv_discrete", "rv_discrete_frozen", "DiscreteDistribution"}:
        return _discrete(label, given)
    if kinds & {
        "multinomial_frozen",
        "multivariate_hypergeom_frozen",
        "dirichlet_multinomial_frozen",
    }:
        raise ValueError(f"{label} {DEPENDENT}")
    if "multi_rv_generic" in kinds:
        raise TypeError(
            f"{label} must be frozen with its parameters, as in scipy.stats.dirichlet([1, 1])"
        )
    if constrained := _constrained(label, given, kinds):
        return constrained
    if isinstance(given, stats.rv_continuous):
        if given.numargs or given is getattr(stats, given.name, None):
            raise TypeError(
                f"{label} must be frozen with its parameters, as in scipy.stats.norm(0, 1)"
            )
        given = given.freeze()
    if isinstance(given, stats.gaussian_kde):
        return ScipyFactor(
            label, lambda x: given.logpdf(x.T), lambda n, rng: given.resample(n, rng).T
        )
    if not hasattr(given, "logpdf"):
        return None
    if hasattr(given, "dist"):
        return _frozen(label, given)
    if hasattr(given, "support"):
        return ScipyFactor(
            label, given.logpdf, lambda n, rng: given.sample(n, rng=rng), given.support()
        )
    return ScipyFactor(label, given.logpdf, lambda n, rng: given.rvs(n, random_state=rng))


def _discrete(label: str, given: Any) -> Factor:
    def log_pmf(values: Tensor) -> Tensor:
        with np.errstate(all="ignore"):
            return as_float64(label, given.logpmf(values.numpy()))

    if getattr(given, "numargs", 0):
        raise TypeError(f"{label} must be frozen with its parameters, as in scipy.stats.poisson(3)")
    own = getattr(given, "dist", given)
    if hasattr(own, "xk"):  # a table of any values
        values = as_float64(label, own.xk + (given.support()[0] - own.xk[0]))
        return DiscreteFactor(label, values, lambda _: as_float64(label, own.pk).log(), ())
    low, rng = given.support()[0], np.random.default_rng(0)
    if np.isnan(low).any():
        raise ValueError(
            f"{label} must have a valid number, or a vector of them, for each parameter"
        )
    # SciPy's quantiles of a heavy tail can take all the memory that there is.
    size = DRAWS_FOR_WIDTH, *np.shape(low)
    draws = (
        given.rvs(size=size, random_state=rng)
        if hasattr(given, "rvs")
        else given.sample(size[0], rng=rng)
    )
    return on_whole_numbers(label, log_pmf, as_float64(label, draws))


def _constrained(label: str, given: Any, kinds: set[str]) -> Factor | None:
    """Their densities are written in torch, since SciPy's are slow or raise near the edge."""

    def sample(n: int, seed: int) -> Any:
        return given.rvs(size=n, random_state=np.random.default_rng(seed))

    if "dirichlet_frozen" in kinds:
        return dirichlet(label, as_float64(label, given.alpha))
    if kinds & {"wishart_frozen", "invwishart_frozen"}:
        scale = as_float64(label, given.scale)
        log_prob = _wishart(float(given.df), scale, inverse="invwishart_frozen" in kinds)
        return PulledBack(label, Covariance(len(scale)), (), log_prob, sample)
    if "vonmises_fisher_frozen" in kinds:
        mean, peak = as_float64(label, given.mu), float(given.logpdf(given.mu))
        return PulledBack(
            label, Sphere(len(mean)), (), lambda x: peak + given.kappa * (x @ mean - 1), sample
        )
    if "uniform_direction_frozen" in kinds:
        if (size := given.dim) < 2:
            raise ValueError(f"{label} is a direction, so it needs at least 2 dimensions")
        log_area = math.log(2) + size / 2 * math.log(math.pi) - math.lgamma(size / 2)
        return PulledBack(
            label, Sphere(size), (), lambda x: x.new_full((len(x),), -log_area), sample
        )
    return None


def _wishart(df: float, scale: Tensor, inverse: bool) -> Callable[[Tensor], Tensor]:
    if not inverse:
        return Wishart(scale.new_tensor(df), scale, validate_args=False).log_prob
    of_inverse = _wishart(df, scale.inverse(), inverse=False)
    return lambda x: of_inverse(torch.linalg.inv_ex(x).inverse) - (len(scale) + 1) * x.logdet()


def fused(factors: Sequence[Factor]) -> list[Factor]:
    """Neighbours of one family as a single factor, since a call to SciPy is nearly all overhead."""
    from scipy import stats

    found: list[Factor] = []
    for name, group in itertools.groupby(
        factors, lambda each: each.size == 1 and each.family and each.family[0]
    ):
        members = list(group)
        if name and len(members) > 1:
            rows = [each.family[1] for each in members if each.family]
            parameters = {key: np.hstack([row[key] for row in rows]) for key in rows[0]}
            whole = _frozen(members[0].label, getattr(stats, name)(**parameters))
            # A distribution may have settings besides its parameters.
            points = [each.draw(COMPARED, 0) for each in members]
            apart = [each.log_densities(x) for each, x in zip(members, points, strict=True)]
            if whole.log_densities(torch.cat(points, 1)).allclose(
                torch.cat(apart, 1), 1e-10, 1e-10
            ):
                members = [whole]
        found += map(in_torch, members)
    return found


def _frozen(label: str, given: Any) -> Factor:
    """We shift and scale the draws: SciPy wraps those of an angle as if neither were given."""
    from scipy import stats

    names = [*(given.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    shapes = dict(zip(names, given.args, strict=False)) | given.kwds
    loc, scale = (np.asarray(shapes.pop(name, usual)) for name, usual in (("loc", 0), ("scale", 1)))
    ends, periodic = given.support(), given.dist.name == "vonmises"
    if periodic and np.all(ends[0] < ends[1]):  # SciPy calls its support the whole line
        half = np.broadcast_to(math.pi * scale, np.shape(ends[0]))
        ends = loc - half, loc + half

    def sample(n: int, rng: np.random.Generator) -> Any:
        return loc + scale * given.dist.rvs(**shapes, size=(n, np.size(ends[0])), random_state=rng)

    factor = ScipyFactor(label, given.logpdf, sample, ends)
    factor.periodic = periodic
    name = given.dist.name
    if type(given.dist) is type(getattr(stats, name, None)):
        factor.family = name, shapes | {"loc": loc, "scale": scale}
    return factor
