"""A mixture of normals with a thin share of heavy tails, and its fit to weighted points."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from .._run.random import Random
from .._run.runtime import as_index, chunk_size, joined
from .._storage.codec import record
from ..ensemble._weights import log_mean_exp, running_total, systematic_indices
from ..spaces._space import LOG_SQRT_TAU, wrap
from ._elliptical import LOGITS, fit_elliptical, is_unlike_a_normal, log_density, squares_at
from ._model import Model, Sample

TAIL_SHARE = 0.015  # of each component. It costs about as much ESS, and bounds the weights
TAIL_DEGREES, TAIL_WIDTH = 3, 1.3  # of that Student t: wider than the normal at every distance
UNIFORM_WIDTH = math.sqrt(math.tau)  # of the normal that `rolled` spreads evenly round a circle
LIGHTEST = 30.0  # in kT below the heaviest component, so that none is lost for good
THICKER = 1.5  # times the spread of an elliptical component's log-distances, when it is widened
TRIMMED = 100  # one point in so many, at each end of each coordinate
CACHED, FILLING = 2**16, 2**24  # numbers
POWERS = (0.7, 0.5, 0.3, 0.1)  # of the weights, tried in turn where few points carry them


def unrolled(offsets: Tensor, periodic: Tensor) -> Tensor:
    """An angle's offset as a point of a line. Small ones are unchanged, and pi is at infinity."""
    shares = (wrap(offsets) / math.pi).clamp(-1 + 1e-16, 1 - 1e-16)
    return (UNIFORM_WIDTH * 2**0.5 * shares.erfinv()).where(periodic, offsets)


def rolled(centres: Tensor, offsets: Tensor, periodic: Tensor) -> Tensor:
    """The points that have these unrolled offsets."""
    angles = wrap(centres + math.pi * (offsets / (UNIFORM_WIDTH * 2**0.5)).erf())
    return angles.where(periodic, centres + offsets)


@record("mixture")
class Mixture(Model):
    """Component k has `means[k]`, and the covariance `roots[k] @ roots[k].T`.

    `circles` marks any angles. Each component is normal in their `unrolled` offsets from its mean.
    One whose row of `radii` is not 0 is elliptical: it has that law of its distance from its mean.
    """

    kind = "mixture"

    def __init__(
        self,
        log_shares: Tensor,
        means: Tensor,
        roots: Tensor,
        circles: Tensor | None = None,
        radii: Tensor | None = None,
    ) -> None:
        roots = roots.contiguous()  # as from a file, since another order rounds differently
        self.log_shares, self.means, self.roots = log_shares.log_softmax(0), means, roots
        shares, self.circles = self.log_shares.exp(), circles
        self.radii = radii
        self._elliptical = [] if radii is None else radii.any(1).nonzero()[:, 0].tolist()
        mean = shares @ means
        variance = shares @ ((means - mean).square() + roots.square().sum(2))
        periodic = torch.zeros_like(mean, dtype=torch.bool) if circles is None else circles
        super().__init__(mean, variance.sqrt(), periodic)
        identity = torch.eye(len(mean), dtype=roots.dtype, device=roots.device)
        self._whitening = torch.linalg.solve_triangular(roots, identity, upper=False)
        self._levels = self.log_shares - roots.diagonal(dim1=1, dim2=2).log().sum(1)

    @classmethod
    def over(cls, points: Tensor, periodic: Tensor) -> "Mixture":
        """One normal with the moments of these points."""
        means, offsets = centred(points[None], periodic)
        roots = root_of(offsets.mT @ offsets / len(points))
        return cls(points.new_zeros(1), means, roots, periodic if periodic.any() else None)

    @classmethod
    def fitted(cls, points: Tensor, periodic: Tensor) -> "Mixture":
        """The same, but elliptical if these points are far from normal."""
        ends = points.sort(0).values[[(trimmed := len(points) // TRIMMED), -1 - trimmed]]
        start = cls.over(points.clamp(*ends), periodic)  # a heavy tail has no moments
        found = elliptical_step(start, points, torch.zeros_like(points[:, 0]))
        return cls.over(points, periodic) if found.radii is None else found

    def __len__(self) -> int:
        return len(self.means)

    def to_fields(self) -> dict[str, Any]:
        parts = {"log_shares": self.log_shares, "means": self.means, "roots": self.roots}
        return parts | {"circles": self.circles, "radii": self.radii}

    def changed(self, **fields: Tensor) -> "Mixture":
        return Mixture(**self.to_fields() | fields)

    def components(self, rows: Tensor | slice) -> "Mixture":
        rows = as_index(rows)
        parts = self.log_shares[rows], self.means[rows], self.roots[rows]
        return Mixture(*parts, self.circles, None if self.radii is None else self.radii[rows])

    def widened(self, factor: float) -> "Mixture":
        """A normal by this factor. A shell stays where it is, and gets thicker."""
        if self.radii is None:
            return self.changed(roots=factor * self.roots)
        factors = torch.where(self.radii.any(1), 1, factor)[:, None, None]
        return self.changed(roots=factors * self.roots, radii=max(factor, THICKER) * self.radii)

    def all_radii(self) -> Tensor:
        return self.means.new_zeros(len(self), len(LOGITS)) if self.radii is None else self.radii

    def joined(self, other: "Mixture", share: float) -> "Mixture":
        """With the other's components too, which get this share."""
        log_shares = self.log_shares + math.log1p(-share), other.log_shares + math.log(share)
        pairs = log_shares, (self.means, other.means), (self.roots, other.roots)
        shares, means, roots = map(torch.cat, pairs)
        if self.radii is None and other.radii is None:
            return Mixture(shares, means, roots, self.circles)
        radii = torch.cat([self.all_radii(), other.all_radii()])
        return Mixture(shares, means, roots, self.circles, radii)

    def draw(self, random: Random, *shape: int) -> Tensor:
        ends = running_total(self.log_shares.exp(), 0)[:-1].contiguous()
        which = torch.searchsorted(ends, random.uniform(math.prod(shape)))
        return self._draw_from(which, random).view(*shape, -1)

    def quasi_random(self, random: Random, batches: int, size: int) -> Sample:
        """Each component gets its due count."""
        which = systematic_indices(self.log_shares.expand(batches, -1), size, random)
        points = self._draw_from(which.flatten(), random).view(batches, size, -1)
        return Sample(points, self.value(points))

    def offsets(self, points: Tensor) -> Iterator[Tensor]:
        """Of `(n, dim)` points from the means of a few components in turn, as `(few, dim, n)`.

        Sums over the short axis of coordinates are several times as quick if it is not the last.
        """
        columns = points.T.contiguous()
        for means in self.means.split(at_once(points)):
            offsets = columns - means[..., None]
            yield offsets if self.circles is None else unrolled(offsets, self.circles[:, None])

    def squares(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Whitened squared distances from each mean, and the log-Jacobians of unrolling."""
        squares, slopes = [], []
        whitenings = self._whitening.split(at_once(points))
        for offsets, whitening in zip(self.offsets(points), whitenings, strict=True):
            squares.append((whitening @ offsets).square().sum(1))
            if self.circles is not None:
                slopes.append(self.circles.double() @ offsets.square() / (2 * UNIFORM_WIDTH**2))
        return joined(squares), joined(slopes) if slopes else points.new_zeros(())

    def log_parts(self, points: Tensor, tails: bool = True) -> Tensor:
        """Each component's share of the density at `(n, dim)` points, as `(components, n)`."""
        dim, degrees, (squares, slopes) = points.shape[1], TAIL_DEGREES, self.squares(points)
        levels = self._levels[:, None] + slopes
        normal = math.log1p(-TAIL_SHARE) - dim * LOG_SQRT_TAU - squares / 2
        if self._elliptical:
            rows, laws = list(normal), self.all_radii()
            for k in self._elliptical:
                rows[k] = math.log1p(-TAIL_SHARE) + log_density(laws[k], squares[k], dim)
            normal = torch.stack(rows)
        if not tails:
            return levels + normal
        level = math.lgamma((degrees + dim) / 2) - math.lgamma(degrees / 2) + math.log(TAIL_SHARE)
        level -= dim / 2 * math.log(degrees * math.pi * TAIL_WIDTH**2)
        tail = level - (degrees + dim) / 2 * (squares / (degrees * TAIL_WIDTH**2)).log1p()
        return levels + normal.logaddexp(tail)

    def value(self, points: Tensor, tails: bool = True) -> Tensor:
        chunks = points.reshape(-1, points.shape[-1]).split(chunk_size(points.device, len(self)))
        values = [-self.log_parts(x, tails).logsumexp(0) for x in chunks]
        return torch.cat(values).view(points.shape[:-1])

    def _draw_from(self, which: Tensor, random: Random) -> Tensor:
        """One point from each of these components."""
        n = len(which)
        noise = random.normal(n, self.means.shape[1])
        stretch = TAIL_WIDTH * random.normal(n, TAIL_DEGREES).square().mean(1).rsqrt()
        own = torch.ones_like(stretch)
        for k in self._elliptical:
            squares = squares_at(
                self.all_radii()[k], random.uniform(n).logit(1e-16), noise.shape[1]
            )
            own = (squares / noise.square().sum(1)).sqrt().where(which == k, own)
        noise = noise * stretch.where(random.uniform(n) < TAIL_SHARE, own)[:, None]
        offsets = torch.zeros_like(noise)
        if len(self) > noise.shape[1]:  # whichever loop is the shorter
            for columns, numbers in zip(self.roots.unbind(2), noise.unbind(1), strict=True):
                offsets = offsets.addcmul(columns[which], numbers[:, None])
        else:
            for index, root in enumerate(self.roots):
                offsets = (noise @ root.T).where((which == index)[:, None], offsets)
        return rolled(self.means[which], offsets, self.periodic)


def at_once(points: Tensor) -> int:
    """The components whose offsets from these points fit in a CPU's cache, or fill a GPU."""
    return max(1, (CACHED if points.is_cpu else FILLING) // max(1, points.numel()))


def centred(points: Tensor, periodic: Tensor) -> tuple[Tensor, Tensor]:
    """The mean of each group of `(groups, n, dim)` points, and their unrolled offsets from it."""
    means = points.sin().mean(1).atan2(points.cos().mean(1)).where(periodic, points.mean(1))
    return means, unrolled(points - means[:, None], periodic)


def root_of(covariances: Tensor) -> Tensor:
    """Cholesky factors. A singular covariance keeps only its diagonal, and none of that is 0."""
    variances = covariances.diagonal(dim1=-2, dim2=-1).nan_to_num(1, 1)
    diagonal = variances.where(variances > 0, 1).diag_embed()
    roots, failed = torch.linalg.cholesky_ex(covariances + 1e-12 * diagonal)
    sound = (failed == 0) & roots.isfinite().flatten(-2).all(-1)
    return roots.where(sound[..., None, None], diagonal.sqrt())


def em_step(
    mixture: Mixture,
    points: Tensor,
    log_weights: Tensor,
    *,
    copies: int = 1,
    log_visits: Tensor | None = None,
    estimator: Callable[[Tensor, Tensor], Tensor] | None = None,
) -> Mixture:
    """One step. Each covariance stays near the last one, as far as few points speak for it.

    Args:
        copies: the points are so many runs of equal length, each a copy of the same points under
            a symmetry. Which copy of a point the mixture explains is then unknown too.
        log_visits: the log-density that the points were drawn with. They then also estimate the
            mixture's own moments, which are known. Taking off that error leaves noise only in
            proportion to the misfit, so few draws give a close fit.
        estimator: gives a covariance from offsets and weights, in place of the above.
    """
    parts, needed = mixture.log_parts(points, tails=False), points.shape[1] + 3
    shares = parts.view(len(parts) * copies, -1).log_softmax(0).view_as(parts)
    masses, weights = (shares + log_weights).logsumexp(1), _normalised(shares + log_weights)
    close, corrected = torch.zeros_like(masses, dtype=torch.bool), weights
    if log_visits is not None:
        poor = weights.square().sum(1) * needed > 0.5
        for power in POWERS:
            thin = weights.square().sum(1) * needed > 0.5
            if thin.is_cpu and not thin.any():
                break
            weights = _normalised(shares + power * log_weights).where(thin[:, None], weights)
        own = _normalised(parts - log_visits)
        close = ~poor & ((weights - own).square().sum(1) < weights.square().sum(1))
        corrected = weights - own * close[:, None]
        masses -= (log_mean_exp(parts - log_visits) - mixture.log_shares).where(close, 0)

    shifts, seen, few = [], [], at_once(points)
    groups = mixture.offsets(points), weights.split(few), corrected.split(few)
    for offsets, plain, own in zip(*groups, strict=True):
        weighted = own[:, None] * offsets
        shifts.append(shift := weighted.sum(2, keepdim=True))
        if estimator:
            seen.append(torch.stack(list(map(estimator, (offsets - shift).mT, plain))))
        else:
            seen.append(weighted @ offsets.mT - shift * shift.mT)
    covariances, before = joined(seen), mixture.roots @ mixture.roots.mT
    if not estimator:
        trust = 1 / (1 + needed * weights.square().sum(1)[:, None, None])
        covariances = before.lerp(covariances + close[:, None, None] * before, trust)
    roots, failed = torch.linalg.cholesky_ex(covariances)
    sound = (failed == 0) & masses.isfinite() & roots.isfinite().flatten(1).all(1)
    sound &= ~mixture.all_radii().any(1)  # `elliptical_step` fits those
    masses = masses.nan_to_num(-torch.inf, -torch.inf, -torch.inf)
    shift = joined(shifts)[..., 0].where(sound[:, None], 0)
    return mixture.changed(
        log_shares=masses.clamp(min=masses.max() - LIGHTEST),
        means=rolled(mixture.means, shift, mixture.periodic),
        roots=roots.where(sound[:, None, None], mixture.roots),
    )


def elliptical_step(mixture: Mixture, points: Tensor, log_weights: Tensor) -> Mixture:
    """Give its own law of distances to each component that is far from a normal in them."""
    if mixture.circles is not None or points.shape[1] == 1:  # on a line, a shell is two normals
        return mixture
    weights = _normalised(mixture.log_parts(points, tails=False).log_softmax(0) + log_weights)
    squares = mixture.squares(points)[0]
    wanted = is_unlike_a_normal(squares, weights, points.shape[1]) | mixture.all_radii().any(1)
    means, roots, radii = (x.clone() for x in (mixture.means, mixture.roots, mixture.all_radii()))
    for k in wanted.nonzero()[:, 0].tolist():
        if found := fit_elliptical(points, weights[k], means[k], roots[k]):
            means[k], roots[k], radii[k] = found
            mixture = mixture.changed(means=means, roots=roots, radii=radii)
    return mixture


def _normalised(log_weights: Tensor) -> Tensor:
    return log_weights.softmax(1).nan_to_num(0)
