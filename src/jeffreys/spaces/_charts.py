"""Coordinates for one constrained variable, such as a simplex or a correlation factor.

Shares of a length are Phi(z), as in an interval of a box, so that common priors have normal tails.
They are multiplied as logarithms, which keeps the precision of a tiny entry.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Literal

import torch
from scipy import special
from torch import Tensor
from torch.distributions import Transform
from torch.distributions.constraints import Constraint
from torch.nn.functional import pad
from torch.special import log_ndtr, ndtri

from ._box import MAX_EXPONENT, Box
from ._space import LOG_SQRT_TAU

Kind = Literal["line", "log", "share", "angle"]
TOLERANCE = 1e-4  # of a sum that should be 1: ample for float32, or for text with six digits
TINY = torch.finfo(torch.float64).tiny


class Chart(torch.nn.Module, ABC):
    """A bijection from free coordinates `(..., dim)` to a variable's flat entries `(..., size)`.

    Attributes:
        kinds: what each free coordinate stands for.
        redundant: the entries that are constant or mirror another one.
        ends: every entry lies between them.
    """

    ends = (-math.inf, math.inf)

    def __init__(
        self, shape: Sequence[int], kinds: Iterable[Kind], redundant: Iterable[int] = ()
    ) -> None:
        super().__init__()
        self.shape, self.kinds, self.redundant = tuple(shape), tuple(kinds), tuple(redundant)
        self.size, self.dim = math.prod(shape), len(self.kinds)

    @abstractmethod
    def forward(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The entries, and the log det for the measure that densities on this set usually have."""

    @abstractmethod
    def inverse(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def contains(self, x: Tensor) -> Tensor: ...

    def round_inside(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        return x.to(dtype)


class Simplex(Chart):
    """Each entry breaks a share off what is left. Densities are of all entries but the last."""

    ends = (0.0, 1.0)

    def __init__(self, size: int) -> None:
        super().__init__((size,), ["share"] * (size - 1), [0] * (size == 1))

    def forward(self, z: Tensor) -> tuple[Tensor, Tensor]:
        left = pad(log_ndtr(-z).cumsum(-1), (1, 0))
        return (left + pad(log_ndtr(z), (0, 1))).exp(), (left[..., :-1] + _log_normal(z)).sum(-1)

    def inverse(self, x: Tensor) -> Tensor:
        x = x.clamp(min=TINY)
        own, later = x[..., :-1], _from_each_on(x)[..., 1:]
        z = ndtri(own.where(own < later, later) / (own + later))
        return z.where(own < later, -z)

    def contains(self, x: Tensor) -> Tensor:
        return (x >= 0).all(-1) & _is_one(x.sum(-1))

    def round_inside(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        info = torch.finfo(dtype)
        return x.to(dtype).clamp(info.tiny, 1 - info.eps / 2 if self.dim else 1)


class Sphere(Chart):
    """Unit vectors: heights, and then an angle round the last two axes. Densities are per area."""

    ends = (-1.0, 1.0)

    def __init__(self, size: int) -> None:
        heights: list[Kind] = ["share"] * (size - 2)
        super().__init__((size,), [*heights, "angle"])

    def forward(self, z: Tensor) -> tuple[Tensor, Tensor]:
        # As Archimedes found, the area is the volume of the heights times the angle.
        heights, angle = z[..., :-1], z[..., -1:]
        shares, left, log_slopes = _signed_shares(heights)
        x = torch.cat([shares, angle.cos(), angle.sin()], -1)
        return x * torch.cat([left, left[..., -1:]], -1), log_slopes.sum(-1)

    def inverse(self, x: Tensor) -> Tensor:
        return torch.cat([_of_signed_shares(x)[..., :-1], x[..., -1:].atan2(x[..., -2:-1])], -1)

    def contains(self, x: Tensor) -> Tensor:
        return _is_one(x.square().sum(-1))


class _Triangular(Chart):
    """A square matrix, with a free coordinate for each entry up to the diagonal `offset`."""

    entries: Tensor

    def __init__(self, order: int, offset: int, on: Kind, below: Kind) -> None:
        places = [(row, column) for row in range(order) for column in range(order)]
        free = [k for k, (row, column) in enumerate(places) if column <= row + offset]
        above = [k for k, (row, column) in enumerate(places) if column > row]
        kinds = [below if k % (order + 1) else on for k in free]
        super().__init__((order, order), kinds, [0] * (offset < 0) + above)
        self.register_buffer("entries", torch.tensor(free, device="cpu"), persistent=False)

    def _filled(self, z: Tensor) -> Tensor:
        return self._matrix(z.new_zeros(*z.shape[:-1], self.size).index_copy(-1, self.entries, z))

    def _taken(self, matrix: Tensor) -> Tensor:
        return matrix.flatten(-2).index_select(-1, self.entries)

    def _matrix(self, x: Tensor) -> Tensor:
        return x.reshape(*x.shape[:-1], *self.shape)

    def contains(self, x: Tensor) -> Tensor:
        matrix = self._matrix(x)
        return (matrix.triu(1) == 0).flatten(-2).all(-1) & (_diagonal(matrix) > 0).all(-1)

    def round_inside(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        matrix = self._matrix(x.to(dtype))
        # Its square, and so the matrix that it is a factor of, must not underflow either.
        least = math.sqrt(torch.finfo(dtype).tiny)
        return _with_diagonal(matrix, _diagonal(matrix).clamp(min=least)).flatten(-2)


class CorrelationFactor(_Triangular):
    """Rows are unit vectors, made of partial correlations. Densities are of the strict triangle."""

    ends = (-1.0, 1.0)

    def __init__(self, order: int) -> None:
        super().__init__(order, -1, "share", "share")

    def forward(self, z: Tensor) -> tuple[Tensor, Tensor]:
        shares, left, log_slopes = _signed_shares(self._filled(z))
        x = _with_diagonal(shares, torch.ones_like(shares[..., 0])) * left[..., :-1]
        return x.flatten(-2), self._taken(log_slopes).sum(-1)

    def inverse(self, x: Tensor) -> Tensor:
        return self._taken(pad(_of_signed_shares(self._matrix(x)), (0, 1)))

    def contains(self, x: Tensor) -> Tensor:
        return super().contains(x) & _is_one(self._matrix(x).square().sum(-1)).all(-1)


class CovarianceFactor(_Triangular):
    """Lower triangular, with a positive diagonal. Densities are of the triangle."""

    def __init__(self, order: int) -> None:
        super().__init__(order, 0, "log", "line")

    def forward(self, z: Tensor) -> tuple[Tensor, Tensor]:
        matrix = self._filled(z)
        logs = _diagonal(matrix)
        diagonal = logs.clamp(max=MAX_EXPONENT / 2).exp()  # it will be squared
        return _with_diagonal(matrix, diagonal).flatten(-2), logs.sum(-1)

    def inverse(self, x: Tensor) -> Tensor:
        matrix = self._matrix(x)
        return self._taken(_with_diagonal(matrix, _diagonal(matrix).clamp(min=TINY).log()))


class Covariance(CovarianceFactor):
    """Positive definite matrices, by their Cholesky factor. Densities are of one triangle."""

    def forward(self, z: Tensor) -> tuple[Tensor, Tensor]:
        factor, order = self._matrix(super().forward(z)[0]), self.shape[0]
        powers = torch.arange(order + 1, 1, -1, device=z.device)
        log_det = order * math.log(2) + (powers * _diagonal(self._filled(z))).sum(-1)
        lower = (factor @ factor.mT).tril()
        return (lower + lower.tril(-1).mT).flatten(-2), log_det

    def inverse(self, x: Tensor) -> Tensor:
        return super().inverse(torch.linalg.cholesky_ex(self._matrix(x)).L.flatten(-2))

    def contains(self, x: Tensor) -> Tensor:
        matrix = self._matrix(x)
        scales = _diagonal(matrix).sqrt()
        skew = (matrix - matrix.mT).abs() / scales[..., None] / scales[..., None, :]
        return (skew < TOLERANCE).flatten(-2).all(-1) & (torch.linalg.cholesky_ex(matrix).info == 0)

    def round_inside(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        """The diagonal grows by more than rounding can take away, so that Cholesky succeeds."""
        matrix, info = self._matrix(x.to(dtype)), torch.finfo(dtype)
        diagonal = _diagonal(matrix) * (1 + 2 * self.shape[0] * info.eps) + info.tiny
        return _with_diagonal(matrix, diagonal).flatten(-2)


class Increasing(Chart):
    """Rising entries on one line, half-line or interval, whose free coordinate is that of `entry`.

    The first entry's free coordinate is followed by the logarithm of each step to the next.
    """

    def __init__(self, entry: Box, size: int) -> None:
        first: Kind = "share" if entry.closed.item() else "log" if entry.bounds else "line"
        steps: list[Kind] = ["log"] * (size - 1)
        super().__init__((size,), [first, *steps])
        self.entry, (self.ends,) = entry, entry.ends
        # Below a wall, an entry falls as its free coordinate rises.
        self.direction = -1 if first == "log" and math.isinf(self.ends[0]) else 1

    def summed(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Each entry's own free coordinate, `(..., size, 1)`, and the log det so far."""
        steps = self.direction * z[..., 1:].clamp(max=MAX_EXPONENT / 2).exp()
        return torch.cat([z[..., :1], steps], -1).cumsum(-1)[..., None], z[..., 1:].sum(-1)

    def differenced(self, each: Tensor) -> Tensor:
        """The inverse of `summed`."""
        steps = self.direction * each[..., 0].diff()
        return torch.cat([each[..., 0, :], steps.clamp(min=TINY).log()], -1)

    def forward(self, z: Tensor) -> tuple[Tensor, Tensor]:
        each, log_det = self.summed(z)
        x, log_slopes = self.entry(each)
        return x[..., 0], log_det + log_slopes.sum(-1)

    def inverse(self, x: Tensor) -> Tensor:
        return self.differenced(self.entry.inverse(x[..., None])[0])

    def contains(self, x: Tensor) -> Tensor:
        return self.entry.contains(x[..., None]).all(-1) & (x.diff() >= 0).all(-1)

    def round_inside(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        return self.entry.round_inside(x[..., None], dtype)[..., 0]


class Bijected(Chart):
    """Any other set, through torch's transform for it. Like a prior, it works on the CPU."""

    def __init__(self, support: Constraint, transform: Transform, shape: Sequence[int]) -> None:
        self.free_shape = transform.inverse_shape(torch.Size(shape))
        super().__init__(shape, ["line"] * math.prod(self.free_shape))
        self._parts = lambda: (support, transform)  # a deep copy would lose an inverse's inverse

    def forward(self, z: Tensor) -> tuple[Tensor, Tensor]:
        transform, rows = self._parts()[1], z.reshape(-1, *self.free_shape).cpu()
        x = transform(rows)
        log_det = transform.log_abs_det_jacobian(rows, x).reshape(*z.shape[:-1], -1).sum(-1)
        return x.reshape(*z.shape[:-1], self.size).to(z), log_det.to(z)

    def inverse(self, x: Tensor) -> Tensor:
        z = self._parts()[1].inv(x.reshape(-1, *self.shape).cpu())
        return z.reshape(*x.shape[:-1], self.dim).to(x)

    def contains(self, x: Tensor) -> Tensor:
        inside = self._parts()[0].check(x.reshape(-1, *self.shape).cpu())
        return inside.reshape(*x.shape[:-1], -1).all(-1).to(x.device)


def _signed_shares(z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Entries of a unit vector, each a share in (-1, 1) of the length that is left.

    Returns the shares, the length left before each and after the last, and the log-slopes.
    """
    # Adding log 2 to each side makes a share of 0 leave the length exactly as it is.
    log_kept = (log_ndtr(z) + math.log(2)) + (log_ndtr(-z) + math.log(2))
    log_left = pad(log_kept.cumsum(-1) / 2, (1, 0))
    log_slopes = log_left[..., :-1] + math.log(2) + _log_normal(z)
    return torch.erf(z / math.sqrt(2)), log_left.exp(), log_slopes


def _of_signed_shares(x: Tensor) -> Tensor:
    """The z of all entries but the last, from what follows each, so that nothing cancels."""
    squares = _from_each_on(x.square()).clamp(min=TINY)
    length, side = squares[..., :-1].sqrt(), torch.where(x[..., :-1] < 0, -1.0, 1.0)
    beyond = squares[..., 1:] / (2 * length * (length + side * x[..., :-1]))
    return -side * ndtri(beyond)


def _from_each_on(x: Tensor) -> Tensor:
    return x.flip(-1).cumsum(-1).flip(-1)


def _log_normal(z: Tensor) -> Tensor:
    return -0.5 * z.square() - LOG_SQRT_TAU


def _is_one(totals: Tensor) -> Tensor:
    return (totals - 1).abs() < TOLERANCE


def _diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1)


def _with_diagonal(matrix: Tensor, diagonal: Tensor) -> Tensor:
    return matrix.diagonal_scatter(diagonal, dim1=-2, dim2=-1)


class Quantiles(Chart):
    """Discrete entries. Each is the value in whose share of a unit normal its coordinate lies.

    Densities on it are probabilities, so its log det is the normal's density within that share.
    """

    values: Tensor
    log_pmf: Tensor
    edges: Tensor

    def __init__(
        self, shape: Sequence[int], values: Tensor, log_pmf: Tensor, ends: tuple[float, float]
    ) -> None:
        """`values` rise, and `log_pmf` is `(entries, values)`. `ends` may lie beyond them."""
        super().__init__(shape, ["share"] * len(log_pmf))
        self.ends = ends
        # Measured from the nearer end, so that both tails keep their precision.
        below, above = (
            log_pmf.logcumsumexp(1)[:, :-1],
            log_pmf.flip(1).logcumsumexp(1).flip(1)[:, 1:],
        )
        edges = _ndtri_exp(below.minimum(above)) * torch.where(below < above, 1, -1)
        for name, x in (
            ("values", values),
            ("log_pmf", log_pmf),
            ("edges", edges.cummax(1).values),
        ):
            self.register_buffer(name, x.contiguous(), persistent=False)

    def forward(self, z: Tensor) -> tuple[Tensor, Tensor]:
        rows = z.detach().reshape(-1, self.dim).T.contiguous()
        index = torch.searchsorted(self.edges, rows)
        log_pmf = self.log_pmf.gather(1, index).T.reshape(z.shape)
        return self.values[index].T.reshape(z.shape), (_log_normal(z) - log_pmf).sum(-1)

    def inverse(self, x: Tensor) -> Tensor:
        """A point within each entry's share. The rows of a batch fill the shares evenly."""
        index, edges = self._index(x), self.cells()
        shares = spread_evenly(index.shape[1], self.dim, x.device).T
        return between(edges.gather(1, index), edges.gather(1, index + 1), shares).T.reshape(
            x.shape
        )

    def cells(self) -> Tensor:
        """The edges of each entry's shares, from -inf to inf."""
        return pad(pad(self.edges, (1, 0), value=-math.inf), (0, 1), value=math.inf)

    def cut_off(self, x: Tensor) -> Tensor:
        """The entries at an end of the table, beyond which the distribution goes on."""
        return x[torch.isin(x, self.values[[0, -1]][torch.tensor(self.ends).isinf()].to(x))]

    def contains(self, x: Tensor) -> Tensor:
        index = self._index(x)
        inside = (self.log_pmf.gather(1, index) > -torch.inf).T.reshape(x.shape)
        return (inside & (self.values[index].T.reshape(x.shape).to(x.dtype) == x)).all(-1)

    def _index(self, x: Tensor) -> Tensor:
        rows = x.detach().reshape(-1, self.dim).T.double().contiguous()
        return torch.searchsorted((self.values[1:] + self.values[:-1]) / 2, rows)


def between(low: Tensor, high: Tensor, shares: Tensor) -> Tensor:
    """The points so far through a unit normal's mass between two ends, however far out they lie."""
    side = torch.where(low + high > 0, -1, 1)
    parts = log_ndtr(side * low) + (-shares).log1p(), log_ndtr(side * high) + shares.log()
    return side * _ndtri_exp(torch.logaddexp(*parts))


def log_mass_between(low: Tensor, high: Tensor) -> Tensor:
    """Of a unit normal."""
    side = torch.where(low + high > 0, -1, 1)
    ends = log_ndtr(side * low), log_ndtr(side * high)
    return torch.maximum(*ends) + (-(-(ends[0] - ends[1]).abs()).expm1()).log()


def _ndtri_exp(log_shares: Tensor) -> Tensor:
    return torch.from_numpy(special.ndtri_exp(log_shares.numpy(force=True))).to(log_shares.device)


def spread_evenly(n: int, dim: int, device: torch.device) -> Tensor:
    """`(n, dim)` shares within (0, 1), by Roberts's sequence. They need no random stream."""
    ratio = 2.0
    for _ in range(30):
        ratio = (1 + ratio) ** (1 / (dim + 1))
    steps = ratio ** -torch.arange(1, dim + 1, dtype=torch.float64, device=device)
    return ((0.5 + torch.arange(n, device=device)[:, None] * steps) % 1).clamp(1e-3, 1 - 1e-3)
