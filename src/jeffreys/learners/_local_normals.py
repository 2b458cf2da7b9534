"""A normal for the basin around each of some points."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._run.budget import POOL, Budget
from .._run.random import Random
from ..explore._bfgs import slopes_and_hessians
from ..models._mixture import LIGHTEST, Mixture, centred, rolled, root_of, unrolled
from ..models._model import Normal, Sample
from ..moves._local import local_move, run_chains
from ..moves._move import Tuning
from ..moves._random_walk import DIFFERENCES
from ..moves._tuned import TunedMove
from ..potentials._energy import TargetEnergy
from ..potentials._path import Path

CHAINS, CHAINS_PER_BASIN, CHAIN_CALLS = 32, 8, 120  # in all, and at least; enough to show a shape
NEARLY_LINEAR = 0.2  # of the variance of the gradients or the energies, which a normal may miss
WIDTH_STEPS, FIRST_WIDTH, MOST_GROWTH = 5, 1e-4, 30.0  # from below, so as not to step over a spike


def widths_at(target: TargetEnergy, sample: Sample, units: Tensor) -> Tensor:
    """How far each coordinate of each point can move before the energy changes by about 1."""
    (points, energies), widths = sample, FIRST_WIDTH * units.expand_as(sample.points)
    longest = torch.where(target.space.periodic, math.pi, units / FIRST_WIDTH)
    for _ in range(WIDTH_STEPS):
        steps = torch.stack([widths, -widths]).diag_embed()
        around = target.value(target.space.wrap_angles(points[:, None] + steps))
        changes = (around - energies[:, None]).abs()
        change = changes.where(changes.isfinite(), torch.nan).nanmean(0).nan_to_num(torch.inf)
        widths = (widths * change.rsqrt().clamp(1 / MOST_GROWTH, MOST_GROWTH)).minimum(longest)
    return widths


def chain_sizes(target: TargetEnergy, basins: int, budget: Budget, share: float) -> tuple[int, int]:
    """The chains for each basin, and the calls of each, within this share of a budget."""
    in_all = target.evaluator.run.widened(max(CHAINS, 2 * target.space.dim))
    wanted = max(CHAINS_PER_BASIN, math.ceil(in_all / basins))
    chains = budget.count(wanted, share, basins * CHAIN_CALLS, 2)
    # A budget shortens the chains, so that there are still enough to fill a pool.
    filling = math.ceil(POOL * budget.limited / basins)
    chains = max(chains, budget.count(filling, share, basins * CHAIN_CALLS / 5))
    return chains, budget.length(CHAIN_CALLS, share, basins * chains)


def local_normals(
    target: TargetEnergy, starts: Tensor, widths: Tensor, calls: int, random: Random
) -> tuple[Mixture, Sample]:
    """From short chains, `(basins, chains, dim)`. Return the states `(basins, n, ...)` too.

    The shares are those that the basins would have if they were normal.
    """
    (count, chains, dim), periodic = starts.shape, target.space.periodic
    density = Path(Normal(starts[0, 0], widths[0], periodic), target).rungs(1)
    factor, laplace = widths[:, None], None
    if not target.differentiable:  # a random walk's factor is a list of steps
        steps = random.normal(count, DIFFERENCES, dim)
        if (dim + 1) ** 2 <= 4 * chains * calls:
            laplace = _from_slopes(*slopes_and_hessians(target, starts[:, 0], widths))
            steps = (steps @ root_of(laplace.covariances).mT).where(
                laplace.sound[:, None, None], steps
            )
        factor = factor * steps
    first = TunedMove(local_move(None, target), Tuning(torch.full_like(widths[:, :1], 0.5), factor))
    state = run_chains(first, starts, density, calls, random)[1]
    seen = Sample(state.points, state.target_energy)
    means, offsets = centred(seen.points, periodic)
    roots = root_of(offsets.mT @ offsets / offsets.shape[1] + 1e-6 * widths.square().diag_embed())
    levels = seen.energies.median(1).values

    # Gradients fix a normal from very few points, wherever those lie: g = precision (x - mean).
    origins = starts[:, 0] if laplace else means
    implied = laplace or _regressed(
        offsets / widths[:, None], state.target_gradient * widths[:, None]
    )
    centres = rolled(origins, widths * implied.means.where(implied.sound[:, None], 0), periodic)
    implied_roots = widths[..., None] * root_of(implied.covariances)
    standard = torch.linalg.solve_triangular(
        implied_roots, unrolled(seen.points - centres[:, None], periodic).mT, upper=False
    )
    rises, floors = standard.square().sum(1) / 2, target.value(centres)
    # It must hold where the chains went, and at its own centre.
    sound = (
        implied.sound & ((seen.energies - rises).var(1) < NEARLY_LINEAR * dim) & (floors <= levels)
    )
    roots = implied_roots.where(sound[:, None, None], roots)
    volumes = roots.diagonal(dim1=1, dim2=2).log().sum(1)
    log_shares = (volumes - floors.where(sound, levels - dim / 2)).nan_to_num(-1e300, -1e300)
    log_shares = log_shares.clamp(min=log_shares.max() - LIGHTEST)
    circles = periodic if target.space.has_angles else None
    return Mixture(log_shares, centres.where(sound[:, None], means), roots, circles), seen


class _Implied(NamedTuple):
    """Normals from gradients, in units of the widths, and which of them are usable."""

    means: Tensor
    covariances: Tensor
    sound: Tensor


def _from_slopes(slopes: Tensor, hessians: Tensor) -> _Implied:
    covariances = torch.linalg.inv_ex(hessians).inverse
    means = -(slopes[:, None] @ covariances)[:, 0]
    sound = (torch.linalg.cholesky_ex(covariances).info == 0) & means.isfinite().all(1)
    return _Implied(means, covariances, sound)


def _regressed(x: Tensor, g: Tensor) -> _Implied:
    """By a line through the gradients `g` at the offsets `x`."""
    x_mean, g_mean = x.mean(1, keepdim=True), g.mean(1, keepdim=True)
    x, g = x - x_mean, g - g_mean
    slopes = torch.linalg.solve_ex(x.mT @ x + 1e-12 * torch.eye(x.shape[2]).to(x), x.mT @ g).result
    misfit = (g - x @ slopes).square().sum((1, 2)) / g.square().sum((1, 2))
    means, covariances, sound = _from_slopes(g_mean[:, 0], (slopes + slopes.mT) / 2)
    return _Implied(x_mean[:, 0] + means, covariances, sound & (misfit < NEARLY_LINEAR))
