"""A mixture of normals with a thin share of heavy tails: the cheapest model of a target."""

import math

import torch
from torch import Tensor

from .._run.random import Random
from .._run.runtime import chunk_size, differentiated
from .._storage.codec import record
from ..ensemble._weights import running_total
from ..spaces._space import LOG_SQRT_TAU
from ._base_energy import BaseEnergy

TAIL_SHARE = 0.015  # of each component. It costs about as much ESS, and bounds the weights
TAIL_DEGREES, TAIL_WIDTH = 3, 1.3  # of that Student t: wider than the normal at every distance


@record("mixture")
class Mixture(BaseEnergy):
    """On lines only. Component k has `means[k]`, and the covariance `roots[k] @ roots[k].T`."""

    def __init__(self, log_shares: Tensor, means: Tensor, roots: Tensor) -> None:
        roots = roots.contiguous()  # as from a file, since another order rounds differently
        self.log_shares, self.means, self.roots = log_shares.log_softmax(0), means, roots
        shares, dim = self.log_shares.exp(), means.shape[1]
        mean = shares @ means
        variance = shares @ ((means - mean).square() + roots.square().sum(2))
        super().__init__(mean, variance.sqrt(), torch.zeros_like(mean, dtype=torch.bool))
        identity = torch.eye(dim, dtype=roots.dtype, device=roots.device)
        self._whitening = torch.linalg.solve_triangular(roots, identity, upper=False).mT
        self._levels = self.log_shares - roots.diagonal(dim1=1, dim2=2).log().sum(1)

    def to_fields(self) -> dict[str, Tensor]:
        return {"log_shares": self.log_shares, "means": self.means, "roots": self.roots}

    def to(self, device: torch.device) -> "Mixture":
        return Mixture(*(x.to(device) for x in self.to_fields().values()))

    def draw(self, random: Random, *shape: int) -> Tensor:
        ends = running_total(self.log_shares.exp(), 0)[:-1].contiguous()
        return self.draw_from(
            torch.searchsorted(ends, random.uniform(math.prod(shape))), random
        ).view(*shape, -1)

    def draw_from(self, which: Tensor, random: Random) -> Tensor:
        """One point from each of these components."""
        n = len(which)
        noise = random.normal(n, self.means.shape[1])
        stretch = TAIL_WIDTH * random.normal(n, TAIL_DEGREES).square().mean(1).rsqrt()
        noise = noise * stretch.where(random.uniform(n) < TAIL_SHARE, 1)[:, None]
        points = self.means[which]
        for index, root in enumerate(self.roots):
            points = points + (noise @ root.T) * (which == index)[:, None]
        return points

    def squared_radii(self, points: Tensor) -> Tensor:
        """The Mahalanobis distances of `(n, dim)` points from each mean, squared."""
        pairs = zip(self.means, self._whitening, strict=True)
        return torch.stack([((points - mean) @ matrix).square().sum(1) for mean, matrix in pairs])

    def log_parts(self, points: Tensor, tails: bool = True) -> Tensor:
        """Each component's share of the density at `(n, dim)` points, as `(components, n)`."""
        dim, degrees, squares = points.shape[1], TAIL_DEGREES, self.squared_radii(points)
        normal = math.log1p(-TAIL_SHARE) - dim * LOG_SQRT_TAU - squares / 2
        if not tails:
            return self._levels[:, None] + normal
        level = math.lgamma((degrees + dim) / 2) - math.lgamma(degrees / 2) + math.log(TAIL_SHARE)
        level -= dim / 2 * math.log(degrees * math.pi * TAIL_WIDTH**2)
        tail = level - (degrees + dim) / 2 * (squares / (degrees * TAIL_WIDTH**2)).log1p()
        return self._levels[:, None] + normal.logaddexp(tail)

    def value(self, points: Tensor) -> Tensor:
        chunks = points.reshape(-1, points.shape[-1]).split(
            chunk_size(points.device, len(self.means))
        )
        return torch.cat([-self.log_parts(x).logsumexp(0) for x in chunks]).view(points.shape[:-1])

    def value_and_gradient(self, points: Tensor) -> tuple[Tensor, Tensor]:
        return differentiated(self.value, points)
