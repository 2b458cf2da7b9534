"""Which coordinates set which others' means and scales, from the energy's own derivatives.

The gradient a short way to each side along x_i gives a row of the Hessian, which says what shifts
x_i. It also gives the gradient of the curvature along x_i, which says what scales it.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..potentials._energy import TargetEnergy

APART = 0.3  # of a conditional width. Less would leave only rounding in a float32 energy
SCALE_PARENTS, MEAN_PARENTS = 4, 8  # at most; the time of a fit grows with their square
LEAST_SCALING, LEAST_SHIFT = 0.005, 0.01  # in log-precision and in widths; each costs 5e-5 nats
NORMAL = 0.01  # a skew below this is rounding
COUPLED = 1e-3  # summed squares of partial correlations, above which a layer is refused
UNCOUPLED = 1e-8  # the same, for rounding
HUB, GREAT_HUB = 3, 8  # children of a scale: that make a funnel; that make it hard in any company
LEAST_SHARE, FEW = 0.25, 8  # that a layer takes of those that are left, until only a few are
LEAST_GAIN = 0.02  # nats, for which a layer is worth its time


class Family(NamedTuple):
    """The coordinates of a layer, and their parents. The index `dim` stands for a constant."""

    rows: Tensor
    scale_parents: Tensor
    mean_parents: Tensor


class Dependence(NamedTuple):
    """Entry (i, j) is how much j acts on i, at the probe where that is most."""

    scalings: Tensor  # of the log-precision, over j's whole spread
    shifts: Tensor  # of the mean, in i's own widths, over j's whole spread
    couplings: Tensor  # squared partial correlations
    skews: Tensor  # (i,): how far i's own conditional is from normal


def dependence(
    target: TargetEnergy, probes: Tensor, rows: Tensor, widths: Tensor, spreads: Tensor
) -> Dependence:
    """Among these `rows`, at a cost of two calls for each of them at each probe."""
    found, steps, spreads = None, APART * widths[rows, None], spreads[rows]
    for probe in probes:
        offsets = probe.new_zeros(len(rows), len(probe)).scatter(1, rows[:, None], steps)
        with target.forgiving():
            centre, above, below = (
                target.value_and_gradient(probe + x)[1][:, rows]
                for x in (0 * offsets[:1], offsets, -offsets)
            )
        hessian, third = (above - below) / (2 * steps), (above + below - 2 * centre) / steps**2
        # At a kink or on a flat stretch the curvature says nothing, and the spread stands in.
        own = hessian.diagonal().abs().maximum(spreads**-2)[:, None]
        here = Dependence(
            (third / own * spreads).abs().fill_diagonal_(0),
            (hessian / own.sqrt() * spreads).abs().fill_diagonal_(0),
            (hessian.square() / own / own.T).clamp(max=1).fill_diagonal_(0),
            third.diagonal().abs() / own[:, 0] ** 1.5,
        )
        found = Dependence(*map(torch.maximum, found, here)) if found else here
    assert found
    return Dependence(*(x.nan_to_num(0, 0) for x in found))


def most_children(target: TargetEnergy, probe: Tensor, units: Tensor) -> int:
    """That one coordinate scales, and that are normal and independent given it."""
    rows = torch.arange(len(units), device=units.device)
    found = dependence(target, probe[None], rows, units, units)
    children = (found.scalings > LEAST_SCALING) & (found.skews < NORMAL)[:, None]
    own = rows[children[:, children.sum(0).argmax()]]
    order = own[(found.couplings[own] > 0).sum(1).argsort(stable=True)]
    return int(_apart(found.couplings, order, UNCOUPLED).sum())


def next_family(found: Dependence, rows: Tensor, dim: int) -> Family | None:
    """Leaves first: those that few others depend on, and that are normal given the rest."""
    scaled = found.scalings.amax(1) > LEAST_SCALING
    children = _strongest(found.shifts, MEAN_PARENTS, LEAST_SHIFT).flatten()
    counts = children.bincount(minlength=len(rows) + 1)[:-1]
    # A skew of 0.5, as a scale's own conditional has, counts like twelve times the children.
    order = (counts.log1p() + 5 * found.skews.clamp(max=0.5)).argsort(stable=True)
    order, limit = order[scaled[order]], COUPLED
    least = LEAST_SHARE * len(order) * (len(order) > FEW)
    while (taken := _apart(found.couplings, order, limit)).sum() < least:
        limit *= 2
    scalings, shifts = (x[taken] * ~taken for x in (found.scalings, found.shifts))
    # A scale moves a normal's mean only by the shares, and any other term would spoil its neck.
    shifts = shifts * ~((scalings > LEAST_SCALING) & (found.skews[taken, None] < NORMAL))
    gains = scalings.topk(min(SCALE_PARENTS, len(rows))).values.square().sum(1) / 4
    if not gains.sum() > LEAST_GAIN:
        return None
    places = torch.cat([rows, rows.new_full((1,), dim)])
    parents = (
        torch.cat([places[-1:].expand(len(x), 1), places[_strongest(x, most, least)]], 1)
        for x, most, least in (
            (scalings, SCALE_PARENTS, LEAST_SCALING),
            (shifts, MEAN_PARENTS, LEAST_SHIFT),
        )
    )
    return Family(rows[taken], *parents)


def _strongest(effects: Tensor, most: int, least: float) -> Tensor:
    """Each row's columns, padded with the number of columns."""
    top = effects.topk(min(most, effects.shape[1]))
    kept = top.values > least
    return top.indices.where(kept, effects.shape[1])[:, kept.any(0)]


def _apart(couplings: Tensor, order: Tensor, limit: float) -> Tensor:
    """Take each in turn, unless it is coupled to those that are taken."""
    table = couplings.maximum(couplings.T).cpu().numpy()
    totals = 0 * table[0]
    for row in order.tolist():
        if totals[row] < limit:
            totals += table[row]
            totals[row] = math.inf
    return torch.as_tensor(totals == math.inf, device=couplings.device)
