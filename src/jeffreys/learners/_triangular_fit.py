"""Fit a triangular map to references, by maximum likelihood. It calls no energy.

A coordinate's parents are those that set its location or its scale. Arrays are `(dim, n)`.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..flows._triangular import (
    Regression,
    TriangularMap,
    along,
    feature_table,
    product_of_normals,
    yeo_johnson,
)

MEAN_PARENTS, SCALE_PARENTS = 4, 3  # enough for nested groups; linear leftovers are whitened later
NOTABLE = 0.01  # nats a point, to be gained on both halves of the points; less is often chance
BEYOND_CHANCE = 0.8  # of a variance. So much is believed even if one half has all the weight
LOG_SQUARE_MEAN, LOG_SQUARE_VARIANCE = -1.27, 4.93  # of log z^2, for a standard normal z
DEGREES = 8  # of the Student t that stands for the residuals, so that strays do not steer a fit
WIDEST_WEIGHTS = 8.0  # in log-precision, so that a few points in a neck do not choose the parents
SCORING_STEPS = 20  # Fisher scoring needs 3 for one normal, and the rest to part two
LEAST_GAIN = 0.004  # nats a point, for a number to be kept. Chance gives that from 300 points
ABSENT = -1e3  # the log-precision of a second normal that is not needed
POWERS = (0.05, 0.15, 0.3, 0.45, 0.6, 0.75, 0.9, 1.0)  # none above 1: no tail is made lighter


class Selection(NamedTuple):
    parents: Tensor  # rows of the feature table. The first is the constant, as is any unused one
    gains: Tensor  # of each, in nats a point
    fitted: Tensor


def find_parents(values: Tensor, table: Tensor, allowed: Tensor) -> tuple[Selection, Selection]:
    """Those of the means and of the log-precisions, among the coordinates `allowed` to each.

    Means show best where the scales are small, and the scales need the means, so they take turns.
    """
    rows = torch.cat([torch.zeros_like(allowed[:, :1]), allowed.repeat(1, 3)], 1)
    ones = weights = torch.ones_like(values)
    for _ in range(3):
        means = _selected(values, weights, table, rows, MEAN_PARENTS)
        squares = (values - means.fitted).square()
        noisy = LOG_SQUARE_MEAN - (squares + 1e-24).log()
        scales = _selected(noisy, ones, table, rows, SCALE_PARENTS)
        excess = scales.fitted - scales.fitted.median(1, keepdim=True).values
        weights = excess.clamp(-WIDEST_WEIGHTS, WIDEST_WEIGHTS).exp()
        weights = weights / (DEGREES + squares * scales.fitted.exp())
    return means, scales._replace(gains=scales.gains * LOG_SQUARE_VARIANCE / 2)


def causal_order(values: Tensor, table: Tensor, lines: Tensor) -> Tensor:
    """Each may choose any parents, and whichever does most for those still unplaced comes next."""
    dim, gains = len(values), values.new_zeros(len(values), len(values))
    others = ~torch.eye(dim, dtype=torch.bool, device=values.device) & lines & lines[:, None]
    for found in find_parents(values, table, others):
        gains.scatter_add_(1, (found.parents - 1) % dim, found.gains)
    order, left = [], torch.ones_like(gains[0])
    for _ in range(dim):
        order.append(best := (left * (1 + left @ gains)).argmax()[None])
        left = left.index_fill(0, best, 0)
    return torch.cat(order)


def levels_of(parents: Tensor, order: Tensor) -> list[Tensor]:
    """The coordinates in groups, each after all its parents."""
    dim, depths, rows = len(order), dict[int, int](), parents.tolist()
    for child in order.tolist():
        depths[child] = max((1 + depths[(row - 1) % dim] for row in rows[child] if row), default=0)
    return [
        order.new_tensor([child for child, own in depths.items() if own == depth])
        for depth in range(max(depths.values()) + 1)
    ]


def _selected(
    targets: Tensor, weights: Tensor, table: Tensor, allowed: Tensor, most: int
) -> Selection:
    """Forward selection by weighted least squares, for all the targets at once."""
    used = torch.ones_like(allowed[:, 0])
    parents, gains, basis = [0 * used], [0 * targets[:, 0]], list[Tensor]()
    residuals, norms = targets, weights @ table.square().T
    rounding = 1e-9 * norms
    while used.any():
        new = table[parents[-1]]
        for old in basis:
            new = new - (weights * new * old).sum(1, keepdim=True) * old
        new = (new * (weights * new.square()).sum(1, keepdim=True).rsqrt()).where(used[:, None], 0)
        basis.append(new)
        residuals = residuals - (weights * residuals * new).sum(1, keepdim=True) * new
        if len(basis) > most:
            break
        norms, pulls = norms - ((weights * new) @ table.T).square(), weights * residuals
        first, second = (
            x @ rows.T for x, rows in zip(pulls.chunk(2, 1), table.chunk(2, 1), strict=True)
        )
        explained = (first + second).square() / norms / (pulls * residuals).sum(1, keepdim=True)
        agreed = (8 * first * second > (first + second).square()) | (explained > BEYOND_CHANCE)
        best = explained.where(allowed & agreed & (norms > rounding), 0).max(1)
        gain = -(-best.values.clamp(max=1 - 1e-9)).log1p() / 2
        used = used & (gain > NOTABLE)
        parents.append(best.indices * used)
        gains.append(gain.where(used, 0))
    kept = slice(len(basis))
    return Selection(
        torch.stack(parents[kept], 1), torch.stack(gains[kept], 1), targets - residuals
    )


def fit_triangular_map(
    points: Tensor, periodic: Tensor, axes: Tensor | None = None
) -> TriangularMap:
    """In the order that the points suggest, or that the user wrote, whichever explains more."""
    points = points if axes is None else along(axes, points)
    low, centre, high = points.quantile(points.new_tensor([0.16, 0.5, 0.84]), dim=0)
    centre = centre.where(~periodic, 0)
    scale = ((high - low) / 2).where(~periodic & (high > low), 1)
    values, lines = ((points - centre) / scale).T.contiguous(), ~periodic
    table, written = feature_table(values), torch.arange(len(values), device=points.device)
    trials = []
    for order in torch.stack([causal_order(values, table, lines), written]).unique(dim=0):
        ranks = order.argsort()
        found = find_parents(values, table, (ranks < ranks[:, None]) & lines & lines[:, None])
        z = (values - found[0].fitted) * (found[1].fitted / 2).exp()
        trials.append((float(_log_likelihood(z, found[1].fitted).sum()), order, found))
    _, order, found = max(trials, key=lambda trial: trial[0])
    means, log_precisions, powers = _fit(values, table, found, lines)
    levels = levels_of(torch.cat([means.parents, log_precisions.parents], 1), order)
    return TriangularMap(centre, scale, means, log_precisions, powers, levels, axes)


def _log_likelihood(z: Tensor, log_precision: Tensor) -> Tensor:
    return (log_precision - (DEGREES + 1) * (z.square() / DEGREES).log1p()).mean(1) / 2


def _fit(
    values: Tensor, table: Tensor, found: tuple[Selection, Selection], lines: Tensor
) -> tuple[Regression, Regression, Tensor]:
    model = _Model(values, *(_design(table, x) for x in found))
    mean, level = (
        _solved(x @ x.mT, x @ selection.fitted[..., None], 1e-9)
        for x, selection in zip(model[1:], found, strict=True)
    )
    absent = torch.zeros_like(level).index_fill(1, found[0].parents.new_zeros(1), ABSENT)
    best, fit = model.fitted(torch.cat([mean, 0 * mean, level, absent], 1) * lines[:, None])
    if (rows := found[1].parents.any(1)).any():
        flat = found[1].fitted.quantile(0.1, dim=1, keepdim=True) - 1
        # A mean that follows a scale may only be shifting from one normal to the other.
        own = mean * ~_set_scales(*found)
        start = torch.cat([own, mean[:, :1], 0 * mean[:, 1:], level, flat, 0 * level[:, 1:]], 1)
        # The second starts as a constant, or it would only copy the first. Then all is set free.
        part = _Model(*(x[rows] for x in model))
        free = torch.cat([mean, mean, level, level], 1) != 0
        two, better = part.fitted(part.scored(start[rows])[0] + 1e-9 * free[rows])
        best[rows] = two.where((better > fit[rows] + 2 * LEAST_GAIN)[:, None], best[rows])
    best[~lines] = torch.cat([0 * mean, 0 * mean, 0 * level, absent], 1)[~lines]

    means, log_precisions = (
        Regression(x.parents * weights.any(1), weights.contiguous())
        for x, weights in zip(found, model.unpacked(best), strict=True)
    )
    return means, log_precisions, _powers(model.measured(best).residuals).where(lines[:, None], 1)


def _set_scales(means: Selection, scales: Selection) -> Tensor:
    """Which of each mean's parents are features of a coordinate that sets its scale too."""
    ours, theirs = ((x.parents - 1) % len(x.parents) for x in (means, scales))
    shared = (ours[..., None] == theirs[:, None]) & (scales.parents[:, None] > 0)
    return shared.any(2) & (means.parents > 0)


def _design(table: Tensor, selection: Selection) -> Tensor:
    """`(dim, k, n)`, with zeros for the parents that were not needed."""
    used = (selection.parents > 0).index_fill(1, selection.parents.new_zeros(1), True)
    return table[selection.parents] * used[..., None]


def _solved(matrix: Tensor, right: Tensor, damping: Tensor | float) -> Tensor:
    ridge = damping * torch.eye(matrix.shape[1]).to(matrix)
    return torch.linalg.solve_ex(matrix + ridge, right).result[..., 0].nan_to_num(0, 0, 0)


class _Measured(NamedTuple):
    fit: Tensor  # the mean log-likelihood of each coordinate
    residuals: Tensor  # in units of their scale
    shares: Tensor  # of each normal in the precision
    pulls: Tensor  # the slope of a residual with respect to each normal's mean
    offsets: Tensor  # of each normal's mean from that of the product


class _Model(NamedTuple):
    """Each coordinate given its parents' features. A parameter that is 0 stays so."""

    values: Tensor
    for_mean: Tensor
    for_scale: Tensor

    def unpacked(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        means, log_precisions = parameters.tensor_split([2 * self.for_mean.shape[1]], 1)
        return means.unflatten(1, (2, -1)), log_precisions.unflatten(1, (2, -1))

    def measured(self, parameters: Tensor) -> _Measured:
        weights = self.unpacked(parameters)
        means = weights[0] @ self.for_mean
        mean, log_precision, shares = product_of_normals(means, weights[1] @ self.for_scale)
        z = (self.values - mean) * (root := (log_precision / 2).exp())
        fit = _log_likelihood(z, log_precision)
        return _Measured(fit, z, shares, shares * root[:, None], means - mean[:, None])

    def fitted(self, start: Tensor) -> tuple[Tensor, Tensor]:
        """A chance dependence would extrapolate badly, so those that gain little are dropped."""
        parameters, _, fisher = self.scored(start)
        slopes = start != 0
        for each in self.unpacked(slopes):
            each[..., 0] = False
        return self.scored(_pruned(parameters, fisher, slopes))[:2]

    def scored(self, parameters: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Damped Fisher scoring. Return each log-likelihood and Fisher matrix too."""
        now, damping = self.measured(parameters), torch.full_like(parameters[:, :1], 1e-2)
        free = parameters != 0
        for _ in range(SCORING_STEPS):
            fisher, score = self._slopes(now)
            fisher = fisher * (free[:, None] & free[..., None])
            trial = parameters + _solved(fisher, score * free[..., None], damping[..., None])
            new = self.measured(trial)
            better, settled = new.fit > now.fit, (new.fit - now.fit).abs() < LEAST_GAIN / 20
            parameters = trial.where(better[:, None], parameters)
            now = _Measured(
                *(
                    x.where(better.view(-1, *[1] * (x.ndim - 1)), y)
                    for x, y in zip(new, now, strict=True)
                )
            )
            damping = damping * torch.where(better, 0.25, 10.0)[:, None]
            if settled.all():
                break
        return parameters, now.fit, fisher

    def _slopes(self, now: _Measured) -> tuple[Tensor, Tensor]:
        """The Fisher matrix and the score, for each point on average."""

        def outer(factors: Tensor, design: Tensor) -> Tensor:
            return (factors[:, :, None] * design[:, None]).flatten(1, 2)

        z, of_scale = now.residuals, outer(now.shares, self.for_scale)
        parts = outer(now.pulls, self.for_mean), outer(now.pulls * now.offsets, self.for_scale)
        of_mean, last = torch.cat(parts, 1), slice(-of_scale.shape[1], None)
        force = (DEGREES + 1) * z / (DEGREES + z.square())
        fisher, score = of_mean @ of_mean.mT, of_mean @ force[..., None]
        fisher[:, last, last] += of_scale @ of_scale.mT / 2
        score[:, last] += of_scale @ (1 - force * z)[..., None] / 2
        return fisher / z.shape[1], score / z.shape[1]


def _pruned(parameters: Tensor, fisher: Tensor, optional: Tensor) -> Tensor:
    """Backward elimination by Wald's test. The others make up for each one that goes."""
    covariance = torch.linalg.inv_ex(fisher + 1e-9 * torch.eye(fisher.shape[1]).to(fisher)).inverse
    each, free = torch.arange(len(fisher), device=fisher.device), parameters != 0
    while True:
        variances = covariance.diagonal(dim1=1, dim2=2)
        losses = (parameters.square() / variances / 2).where(optional & free, torch.inf)
        least, worst = losses.min(1)
        if not (dropped := least < LEAST_GAIN).any():
            return parameters * free
        column = covariance[each, worst] * dropped[:, None]
        ratios = (column / variances[each, worst, None]).nan_to_num(0)
        parameters = parameters - ratios * parameters[each, worst, None]
        covariance = covariance - ratios[..., None] * column[:, None]
        free[each, worst] &= ~dropped


def _powers(residuals: Tensor) -> Tensor:
    """The pair for each coordinate that makes its residuals most nearly normal."""
    choices, below = residuals.new_tensor(POWERS), (residuals < 0).double()
    sides = torch.stack([below, 1 - below], 2) / residuals.shape[1]
    sums = []
    for power in choices:
        drawn_in, log_slopes = yeo_johnson(residuals, power.expand(len(residuals), 2))
        sums.append(torch.stack([drawn_in, drawn_in.square(), log_slopes], 1) @ sides)
    left, right = torch.stack(sums).unbind(3)
    mean, square, log_slope = (left[:, None] + right).flatten(0, 1).unbind(2)
    fits = log_slope - (square - mean.square()).log() / 2
    best = fits.argmax(0).where(fits.amax(0) > fits[-1] + LEAST_GAIN, len(fits) - 1)
    return torch.stack([choices[best // len(choices)], choices[best % len(choices)]], 1)
