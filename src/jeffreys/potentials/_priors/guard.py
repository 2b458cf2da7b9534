"""Checks, at no call of the likelihood, that a prior's draws, density and support agree."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..._run.arguments import CPU
from ..._run.random import Random
from ...ensemble._weights import effective_fraction, log_mean_exp
from ...spaces._box import Box
from .factor import Factor
from .tails import Tails

DRAWS, JOINT_DRAWS = 8192, 2048  # more would see smaller faults, but slow every start
FALSE_ALARM = 1e-9  # the chance that a sound prior is refused
ERRORS = 6.5  # standard errors, for about that chance
MASS_TOLERANCE = 1e-3  # it enters log Z directly
ROUNDED_SHARE = 1e-3  # of the draws, which may lie where numbers cannot tell them apart
PANELS, TAIL_PANELS = 64, 48  # of the quadrature; each tail panel is twice the last
# Nodes and weights of a rule that takes in a panel's ends, so that no jump can hide beside one.
LOBATTO = (-1, -((3 / 7) ** 0.5), 0, (3 / 7) ** 0.5, 1), (0.1, 49 / 90, 32 / 45, 49 / 90, 0.1)
REFINEMENTS, REFINED = 40, 32  # rounds, and panels halved in each: enough for jumps and poles
WALK_STEPS = 8  # enough for draws of the wrong density to drift
LARGEST = 1e150  # of a free coordinate, so that its square is finite


def guard(factor: Factor, box: Box, tails: Tails, random: Random) -> Tensor:
    """Refuse the factor by name, or return sound draws of it in free coordinates."""

    def log_density(points: Tensor) -> Tensor:
        x, more = tails.split(box, points)
        values = factor.log_densities(x) + (more.sum(1, keepdim=True) if factor.joint else more)
        return values.where(values < torch.inf, -torch.inf)

    x = factor.draw(JOINT_DRAWS if factor.joint else DRAWS, int(random.integers(2**62, 1)))
    if ((x < box.low) | (x > box.high))[:, ~box.periodic].any() or x.isnan().any():
        refuse(factor, "some of its draws are NaN, or lie outside its support")
    points = tails.redrawn(box, box.inverse(x)[0], random)
    resolved = (points >= tails.limits[0]) & (points <= tails.limits[1])
    unusable = resolved & ~box.periodic & ((x == box.low) | (x == box.high)) | ~(
        points.abs() < LARGEST
    )
    if unusable.double().mean(0).max() > ROUNDED_SHARE:
        refuse(factor, "some of its mass lies where float64 cannot resolve it")
    check = _check_joint if factor.joint else _check_each
    check(factor, box, log_density, points.clamp(-LARGEST, LARGEST), random)
    return points


def refuse(factor: Factor, fault: str) -> None:
    raise ValueError(f"{factor.label} cannot be used: {fault}. Results would be wrong with it.")


def _check_each(
    factor: Factor, box: Box, log_density: Callable[[Tensor], Tensor], points: Tensor, _: Random
) -> None:
    """Integrate between quantiles of the draws. Each stretch must hold its share of them."""
    ordered = points.sort(0).values
    ranks = torch.linspace(0, len(points) - 1, PANELS + 1, device=CPU).round().long()
    inner, doubling = ordered[ranks], 2 ** torch.arange(TAIL_PANELS).to(points)[:, None] / PANELS
    below = inner[0] - (inner[1] - inner[0]) * doubling.flip(0)
    edges = torch.cat([below, inner, inner[-1] + (inner[-1] - inner[-2]) * doubling])
    edges = torch.where(box.periodic, edges.clamp(-math.pi, math.pi), edges)
    masses, doubt = _integrals(log_density, edges)
    total = masses.sum(0)
    fine = (total - 1).abs() < MASS_TOLERANCE + doubt.clamp(max=10 * MASS_TOLERANCE)
    if not fine.all():
        mass = float(total[~fine][0])
        refuse(factor, f"its density integrates to {mass:.4g} over its support, and not to 1")
    shares = masses.cumsum(0)[TAIL_PANELS - 1 : TAIL_PANELS + PANELS]
    gap = float((shares - ranks[:, None] / len(points)).abs().max())
    if gap > math.sqrt(math.log(2 / FALSE_ALARM) / (2 * len(points))):  # the DKW inequality
        refuse(
            factor,
            f"its draws do not follow its density, since their distributions differ by {gap:.0%}",
        )


def _integrals(log_density: Callable[[Tensor], Tensor], edges: Tensor) -> tuple[Tensor, Tensor]:
    """The mass between each two edges, for each column, and the error of their sum."""
    nodes, weights = edges.new_tensor(LOBATTO)

    def measured(start: Tensor, end: Tensor) -> tuple[Tensor, Tensor]:
        middle = (start + end) / 2
        a, b = torch.stack([start, start, middle]), torch.stack([end, middle, end])
        points = torch.lerp(a, b, (nodes[:, None, None, None] + 1) / 2)
        values = log_density(points.flatten(0, 2)).view_as(points) + ((b - a) / 2).log()
        whole, left, right = torch.tensordot(weights, values.exp(), 1)
        return left + right, (left + right - whole).abs()

    start, end = edges[:-1], edges[1:]
    panel = torch.arange(len(start), device=CPU)[:, None].expand_as(start)
    mass, error = measured(start, end)
    for _ in range(REFINEMENTS):
        if error.sum(0).max() < MASS_TOLERANCE / 30:
            break
        worst, rest = error.argsort(0, descending=True).tensor_split([REFINED])
        a, b, p = (x.gather(0, worst) for x in (start, end, panel))
        halves = torch.cat([a, (a + b) / 2]), torch.cat([(a + b) / 2, b])
        new = (*halves, p.repeat(2, 1), *measured(*halves))
        old = (x.gather(0, rest) for x in (start, end, panel, mass, error))
        start, end, panel, mass, error = map(torch.cat, zip(old, new, strict=True))
    return torch.zeros_like(edges[1:]).scatter_add(0, panel, mass), error.sum(0)


def _check_joint(
    factor: Factor,
    box: Box,
    log_density: Callable[[Tensor], Tensor],
    points: Tensor,
    random: Random,
) -> None:
    """True draws are unchanged by a Metropolis walk, and a bridge to a normal gives the mass."""
    (n, dim), start = points.shape, log_density(points)[:, 0]
    if start.isinf().double().mean() > ROUNDED_SHARE:
        refuse(factor, "it has no density at some of its own draws")
    points, start = points[start.isfinite()], start[start.isfinite()]
    n, walked, density = len(points), points, start
    for _ in range(WALK_STEPS):
        jumps = (points[random.permutation(n)] - points[random.permutation(n)]) / math.sqrt(dim)
        proposed = log_density(proposal := box.wrap_angles(walked + jumps * random.uniform(n, 1)))[
            :, 0
        ]
        taken = random.uniform(n).log() < proposed - density
        walked, density = proposal.where(taken[:, None], walked), proposed.where(taken, density)
    before, after = torch.column_stack([points, start]), torch.column_stack([walked, density])
    centre = before.median(0).values
    spread = (before - centre).abs().median(0).values
    before, after = (((x - centre) / spread).nan_to_num(0).div(2).tanh() for x in (before, after))
    change = torch.cat([after - before, after.abs() - before.abs()], 1)
    if (change.mean(0).abs() > ERRORS * change.std(0) / math.sqrt(n) + MASS_TOLERANCE).any():
        refuse(factor, "its draws do not follow its density")

    fitted, tested = points.tensor_split(2)
    root, singular = torch.linalg.cholesky_ex(fitted.T.cov())
    if singular:
        refuse(factor, "its draws lie in a subspace, where it has no density")
    normal = torch.distributions.MultivariateNormal(
        fitted.mean(0), scale_tril=root, validate_args=False
    )
    draws = normal.mean + random.normal(n, dim) @ root.T
    outside = (box.periodic & (draws.abs() > math.pi)).any(1)
    up = (log_density(draws)[:, 0].masked_fill(outside, -torch.inf) - normal.log_prob(draws)) / 2
    down = (normal.log_prob(tested) - start[len(fitted) :]) / 2
    log_mass = float(log_mean_exp(up) - log_mean_exp(down))
    error = math.sqrt(sum(float(1 / effective_fraction(x) - 1) / len(x) for x in (up, down)))
    # A larger error is itself unreliable, so it shows nothing.
    if error < 0.1 and abs(log_mass) > ERRORS * error + MASS_TOLERANCE:
        refuse(factor, f"its density integrates to about {math.exp(log_mass):.3g}, and not to 1")
