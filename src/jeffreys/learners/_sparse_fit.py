"""Fit a sparse map to points and their gradients, by the Fisher divergence.

The gradient along a coordinate is that of its density given all the others. So where that density
is normal, a regression on it has no noise, and the points need not be in equilibrium.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from .._run.random import Random
from ..flows._sparse import Hierarchy, Layer, Part, SparseMap, conditional_normal, with_ones
from ..models._composed import Bijection
from ..potentials._energy import TargetEnergy
from ..potentials._transformed import Reparametrised
from ._least_squares import SETTLED, least_squares, robust_loss
from ._marginals import fit_marginals
from ._structure import HUB, Family, dependence, next_family
from ._whitening import HELD_OUT, RELATED, fit_whitening

MOST_LAYERS = 12  # each takes half of a path, so these reach its ends
PROBES, REMOTE_PROBES = (
    3,
    4,
)  # points at which the structure is looked for; in necks, if any are known
FITTED = 512, 2**16  # points for a layer: at least; times its coordinates, at most
ONE_STEPS, TWO_STEPS = 5, 16  # of the regression with one normal, and with the product of two
# The steps once necks have joined, and the gain at which they stop. A mean that is off by a
# thousandth spoils a neck from that depth on, so these go further than the bulk would need.
NECK_STEPS, NECK_SETTLED = 32, 0.002
REMOTE, REMOTE_EVERY = 5.0, 4  # the farthest input of a point in a neck; references for each
TAIL_FITS, TAIL_COST = 2, 0.1  # fits of a scale's tails; the divergence that they may add
WORTH_THE_LAYERS = 0.8  # of the divergence that the low-rank normal leaves without them


class Scored(NamedTuple):
    """Points `(n, dim)`, and the energy's gradients there."""

    points: Tensor
    gradients: Tensor

    @classmethod
    def at(cls, points: Tensor, target: TargetEnergy) -> "Scored":
        """Those of the points whose energy is finite."""
        if not len(points):
            return cls(points, points)
        with target.forgiving():
            energies, gradients = target.value_and_gradient(points)
        return cls(points, gradients).rows(energies.isfinite())

    def rows(self, index: Tensor | slice) -> "Scored":
        return Scored(self.points[index], self.gradients[index])

    def behind(self, bijection: Bijection) -> "Scored":
        """The same on the input side of a map."""
        with torch.enable_grad():
            inputs = bijection.inverse(self.points)[0].requires_grad_()
            outputs, log_det = bijection.forward(inputs)
            work = (outputs * self.gradients).sum() - log_det.sum()
            return Scored(inputs.detach(), torch.autograd.grad(work, inputs)[0].nan_to_num(0, 0, 0))

    @property
    def divergence(self) -> float:
        """From the unit normal. One point in a neck must not decide it."""
        squares = (self.gradients - self.points).square().sum(1)
        return float(squares.sqrt().mean().square().nan_to_num(math.inf, math.inf))


def fit_sparse_map(
    target: TargetEnergy, sample: Scored, guide: SparseMap | None, random: Random
) -> SparseMap:
    """With layers only if they help. The last rows judge that, so give each chain's in a row.

    A `guide`, behind which these chains have mixed, leads to points in the necks.
    """
    points = sample.points[::REMOTE_EVERY]
    remote = _in_the_necks(target, guide, points, random) if guide else sample.rows(slice(0))
    hierarchy, inner = _fit_hierarchy(target, sample, remote)
    trials: list[tuple[Scored, list[Hierarchy]]] = [(sample, [])]
    trials += [(inner, [hierarchy])] * bool(hierarchy.layers)
    fits = []
    for scored, outer in trials:
        whitening = fit_whitening(*scored)
        white = scored.behind(whitening)
        divergence = white.rows(slice(-len(white.points) // HELD_OUT, None)).divergence
        parts: list[Part] = [whitening, *outer]
        fits.append((divergence / WORTH_THE_LAYERS ** len(outer), white, parts))
    _, white, parts = min(fits, key=lambda fit: fit[0])

    def with_marginals(scored: Scored) -> SparseMap:
        marginals = fit_marginals(*scored)
        own = [marginals, *parts] if len(marginals.rows) else parts
        return SparseMap(own, sample.points[-1].clone())

    # A scale's own tail is followed outward: each fit of it leads farther than the last.
    found, hubs = with_marginals(white), hubs_of(parts[-1])
    most = TAIL_COST + sample.behind(found).divergence
    for _ in range(TAIL_FITS * bool(len(remote.points) and len(hubs))):
        remote = _in_the_necks(target, found, points[::2], random)
        both = Scored(*map(Tensor.clone, white))
        for ours, theirs in zip(both, remote.behind(SparseMap(parts, found.refuge)), strict=True):
            ours[: len(theirs), hubs] = theirs[:, hubs]
        if not sample.behind(new := with_marginals(both)).divergence < most:
            break
        found = new
    return found


def hubs_of(outer: Part) -> Tensor:
    """The coordinates that each scale many others, the greatest first."""
    if not isinstance(outer, Hierarchy):
        return outer[0][:0].long()
    parents = torch.cat([x.scale_parents.flatten() for x in outer.layers])
    children, hubs = parents.bincount()[:-1].sort(descending=True, stable=True)
    return hubs[children >= HUB]


def _in_the_necks(target: TargetEnergy, map: SparseMap, points: Tensor, random: Random) -> Scored:
    """The points, each with a hub moved far into a tail. The first are both tails of the greatest.

    Chains seldom go there, and a map that only extrapolates would soon lose its way.
    """
    if not len(hubs := hubs_of(map.parts[-1])):
        return Scored(points[:0], points[:0])
    inputs = map.inverse(points)[0]
    turns = torch.arange(len(inputs), device=inputs.device)[:, None]
    depths = REMOTE * (1 + random.uniform(len(inputs), 1)) / 2 * (2 * (turns % 2) - 1)
    chosen = hubs[turns // 2 % len(hubs)]
    return Scored.at(map.forward(inputs.scatter(1, chosen, depths))[0], target)


def _fit_hierarchy(
    target: TargetEnergy, sample: Scored, remote: Scored
) -> tuple[Hierarchy, Scored]:
    """Each layer is found on the input side of those before it. Return the sample there too."""
    (n, dim), spread = sample.points.shape, sample.points.std(0)
    hierarchy = Hierarchy(sample.points.mean(0), spread.where(spread > 0, 1), [])
    inner = Scored(*map(torch.cat, zip(sample, remote, strict=True))).behind(hierarchy)
    left = torch.arange(dim, device=spread.device)
    plain, ones = Hierarchy(0 * spread, 0 * spread + 1, []), torch.ones_like(spread)
    tails = range(n, n + min(len(remote.points), REMOTE_PROBES))
    probes = [*range(0, n, n if tails else math.ceil(n / PROBES)), *tails]
    for _ in range(MOST_LAYERS):
        if target.evaluator.run.budget.left() < 4 * len(probes) * (2 * len(left) + 1):
            break
        widths = (1 / inner.gradients.abs().median(0).values).clamp(max=1)
        there = Reparametrised(target, SparseMap([hierarchy], sample.points[-1]))
        found = dependence(there, inner.points[probes], left, widths, ones)
        if not (family := next_family(found, left, dim)):
            break
        stride = max(1, n // max(FITTED[0], FITTED[1] // len(family.rows)))
        layer = _fit_layer(family, inner.rows(slice(None, None, stride)), math.ceil(n / stride))
        if not len(layer.rows):
            break
        hierarchy = hierarchy._replace(layers=[*hierarchy.layers, layer])
        inner = inner.behind(plain._replace(layers=[layer]))
        left = left[~torch.isin(left, layer.rows)]
    return hierarchy, inner.rows(slice(n))


def _fit_layer(family: Family, sample: Scored, usual: int) -> Layer:
    """First one normal whose log-precision is linear. Its two halves then go their own ways.

    Points after the `usual` ones lie in necks, where a rough fit's errors are too large to guide
    it. So they join only the last steps.
    """
    table, constant = with_ones(sample.points.T), sample.points.shape[1]
    data = table[family.rows], sample.gradients.T[family.rows]
    # Each has its intercept first. Any later constants are padding.
    used = [(x != constant).index_fill(1, x.new_zeros(1), True)[:, None] for x in family[1:]]
    designs = [table[x] * mask.mT for x, mask in zip(family[1:], used, strict=True)]
    near, near_data = ([x[..., :usual] for x in each] for each in (designs, data))
    # The mean of log g^2 lies 1.27 below the log-precision.
    logs = near_data[1].square().clamp(min=1e-8).log()[..., None] + 1.27
    matrix = near[0] @ near[0].mT + torch.eye(near[0].shape[1]).to(logs)
    slopes = torch.linalg.solve_ex(matrix, near[0] @ logs).result.mT
    starts = slopes, 0 * near[1][..., :1].mT
    (slopes, weights), loss = least_squares(_one_normal, near, starts, near_data, ONE_STEPS)

    half = torch.zeros_like(slopes).index_fill(2, family.rows.new_zeros(1), math.log(2))
    apart, weights = slopes * (half == 0), torch.cat([weights, 0 * weights], 1)
    apart = apart / (2 * apart.norm(dim=2, keepdim=True)).clamp(min=1)

    def halves(way: int) -> list[Tensor]:
        first, second = slopes - half + way * apart, slopes - half - way * apart
        if way >= 0:
            return [torch.cat([first, second, 0 * slopes], 1), weights]
        # The data then fix the effect times its scale, so their pull goes as their width.
        return [torch.cat([first, second, -second / 2 * (half == 0)], 1), 2 * weights.flip(1)]

    # The prior's precision is the one that varies if an effect is centred, and else the other.
    # A variance that is a sum levels off in a neck, where a sum of precisions would collapse.
    plus = torch.ones_like(data[0][:, :1])
    sums = torch.cat([apart - slopes - half, -apart - slopes - half, 0 * slopes], 1)
    trials = (halves(1), plus), (halves(-1), plus), ([sums, weights], -plus)
    best = reduce(_better, (_fitted(*x, near, near_data, ONE_STEPS) for x in trials))
    best = _fitted(*best[:2], near, near_data, TWO_STEPS)
    if usual < len(sample.points):
        best = _fitted(*best[:2], designs, data, NECK_STEPS, NECK_SETTLED)
        loss = _fitted(halves(0), plus, designs, data, 0).loss
    # Akaike's penalty, for the numbers of each. Chance slopes would extrapolate wildly.
    slopes_count, weights_count = (x.sum((1, 2)) * 2 * RELATED / data[0].shape[1] for x in used)
    loss, better = (
        loss * (1 + slopes_count + weights_count),
        best.loss * (1 + 3 * slopes_count + 2 * weights_count),
    )
    x, g = (each - each.mean(1, keepdim=True) for each in data)
    width = (x.norm(dim=1) / g.norm(dim=1)).sqrt()[:, None]
    gains = loss.minimum(better) < robust_loss(g * width - x / width)
    best = _better(_Fit(halves(0), plus, loss), best._replace(loss=better))
    return Layer(*(each[gains] for each in (*family, *best.coefficients, best.signs)))


class _Fit(NamedTuple):
    coefficients: list[Tensor]
    signs: Tensor
    loss: Tensor


def _fitted(
    starts: list[Tensor],
    signs: Tensor,
    designs: Sequence[Tensor],
    data: Sequence[Tensor],
    steps: int,
    least_gain: float = SETTLED,
) -> _Fit:
    found, loss = least_squares(_two_normals, designs, starts, [signs, *data], steps, least_gain)
    return _Fit(found, signs, loss)


def _better(first: _Fit, second: _Fit) -> _Fit:
    """For each coordinate, the one with the lower loss."""
    lower = second.loss < first.loss
    pairs = zip(first.coefficients, second.coefficients, strict=True)
    return _Fit(
        [y.where(lower[:, None, None], x) for x, y in pairs],
        second.signs.where(lower[:, None], first.signs),
        second.loss.where(lower, first.loss),
    )


def _errors(mean: Tensor, log_precision: Tensor, values: Tensor, gradients: Tensor) -> Tensor:
    """On the input side, a unit normal's gradient is the coordinate itself."""
    root = (log_precision / 2).exp()
    return gradients / root - (values - mean) * root


def _one_normal(links: Tensor, *data: Tensor) -> Tensor:
    return _errors(links[:, 1], links[:, 0], *data)


def _two_normals(links: Tensor, signs: Tensor, *data: Tensor) -> Tensor:
    return _errors(*conditional_normal(links, signs), *data)
