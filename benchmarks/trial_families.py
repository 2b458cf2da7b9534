"""Families of random densities whose normaliser, draws and averages are known exactly.

Each takes a NumPy generator and returns a `Density` in coordinates of about unit size.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import torch
from scipy import special, stats

LOG_TAU = math.log(math.tau)
FAMILIES = {}


@dataclass
class Density:
    """`log_prob` is normalised. `averages` maps a name to a function in [0, 1] and its mean.

    Attributes:
        turned: the coordinates that may be rotated into each other.
        reach: the least chance, over its modes, that a blind start meets that mode.
        priors: SciPy's, if some coordinates are discrete, which only a prior can declare.
    """

    dim: int
    log_prob: Callable
    draw: Callable
    averages: dict
    turned: slice = field(default_factory=lambda: slice(None))
    bounds: dict = field(default_factory=dict)
    periodic: dict = field(default_factory=dict)
    reach: float = 1.0
    priors: list = field(default_factory=list)


def family(make):
    FAMILIES[make.__name__] = make
    return make


def tensor(values):
    return torch.tensor(np.asarray(values), dtype=torch.float64)


def log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(math.log(low), math.log(high), size))


def whole(rng, low, high):
    """Small sizes are commoner, as they are in practice."""
    return int(log_uniform(rng, low, high + 1))


def rotation(rng, dim):
    return stats.ortho_group.rvs(dim, random_state=rng) if dim > 1 else np.ones((1, 1))


def shares(rng, count):
    """None is so small that losing it would pass the judge."""
    return 0.3 / count + 0.7 * rng.dirichlet(np.ones(count))


def log_normal(x, scale):
    return -0.5 * (x / scale) ** 2 - torch.as_tensor(scale).log() - LOG_TAU / 2


def mode_weights(log_parts, weights):
    """The mean of a component's responsibility is its weight."""
    return {
        f"weight {k}": (lambda u, k=k: log_parts(u).softmax(1)[:, k], float(weight))
        for k, weight in enumerate(weights)
    }


def normals(rng, weights, means, widths, **domain):
    """A mixture whose components have their own axes, up to three times as long as each other."""
    count, dim = means.shape
    roots = np.array(
        [rotation(rng, dim) * w * log_uniform(rng, 3**-0.5, 3**0.5, dim) for w in widths]
    )
    inverses, centres = tensor(np.linalg.inv(roots)), tensor(means)
    offsets = tensor(np.log(weights) - np.linalg.slogdet(roots)[1] - dim * LOG_TAU / 2)

    def log_parts(u):
        standard = (u - centres[:, None]) @ inverses.mT
        return offsets - standard.square().sum(2).T / 2

    def draw(n):
        which = rng.choice(count, n, p=weights)
        return means[which] + np.einsum("nij,nj->ni", roots[which], rng.normal(size=(n, dim)))

    reach = _reach(rng, log_parts, draw(4000), means, roots)
    averages = mode_weights(log_parts, weights)
    return Density(dim, lambda u: log_parts(u).logsumexp(1), draw, averages, reach=reach, **domain)


def _reach(rng, log_parts, draws, means, roots, starts=1000, steps=20):
    """The needle rule. A blind start is a draw of the normal with the target's own moments.

    It meets a mode if it lands where that component dominates, or if going uphill leads there.
    """
    count, dim = means.shape
    blind = stats.multivariate_normal(draws.mean(0), np.cov(draws.T), seed=rng)
    precisions = tensor(np.linalg.inv(roots @ roots.transpose(0, 2, 1)))
    pulls = (precisions @ tensor(means)[..., None])[..., 0]
    points, met = tensor(blind.rvs(starts).reshape(-1, dim)), torch.zeros(starts, count).bool()
    for _ in range(steps):  # the fixed-point ascent of a mixture of normals
        owners = log_parts(points).softmax(1)
        met |= owners > 0.5
        points = torch.linalg.solve(torch.einsum("nk,kij->nij", owners, precisions), owners @ pulls)
    chances = met.double().mean(0).tolist()
    for k in range(count):  # too small a chance to count, so it is found by importance sampling
        near = stats.multivariate_normal(means[k], 6 * roots[k] @ roots[k].T, seed=rng)
        points = near.rvs(starts).reshape(-1, dim)
        inside = (log_parts(tensor(points)).softmax(1)[:, k] > 0.5).numpy()
        landing = np.mean(inside * np.exp(blind.logpdf(points) - near.logpdf(points)))
        chances[k] = max(chances[k], landing)
    return min(chances)


@family
def unlike_widths(rng):
    dim, count = whole(rng, 1, 16), whole(rng, 2, 10)
    means = rng.normal(size=(count, dim)) * rng.uniform(2, 6) * max(1, count / 2**dim)
    return normals(rng, shares(rng, count), means, log_uniform(rng, 0.1, 1, count))


@family
def spike_on_slab(rng):
    dim, count = whole(rng, 1, 4), whole(rng, 2, 3)
    means = np.vstack([np.zeros(dim), rng.normal(size=(count - 1, dim))])
    return normals(rng, shares(rng, count), means, [1, *log_uniform(rng, 0.003, 0.1, count - 1)])


@family
def first_order(rng):
    """A narrow phase in the middle of a wide one. Half are boxed, where no mass is cut off."""
    dim, narrow = whole(rng, 4, 20), log_uniform(rng, 0.07, 0.3)
    means = np.vstack([np.zeros(dim), narrow * rng.normal(size=dim)])
    box = {"bounds": dict.fromkeys(range(dim), (-9, 9)), "turned": slice(0)}
    return normals(rng, shares(rng, 2), means, [1, narrow], **box if rng.random() < 0.5 else {})


@family
def curved_valley(rng):
    """Pairs of coordinates, of which the second follows a parabola or a wave in the first."""
    dim = whole(rng, 2, 8)
    pairs = whole(rng, 1, dim // 2)
    bends, waves = tensor(rng.uniform(0.3, 1.2, pairs)), tensor(rng.random(pairs) < 0.3)
    widths = tensor([*np.ones(dim - pairs), *log_uniform(rng, 0.1, 0.7, pairs)])

    def floor(u):
        first = u[:, :pairs]
        curve = bends * torch.lerp(first**2 - 1, 2 * (1.5 * first).sin(), waves)
        return torch.cat([torch.zeros_like(u[:, pairs:]), curve], 1)

    def draw(n):
        noise = tensor(rng.normal(size=(n, dim))) * widths
        return (noise + floor(noise)).numpy()

    averages = {
        "far end": (lambda u: u[:, 0] > 1.5, stats.norm.sf(1.5)),
        "above the floor": (lambda u: (u - floor(u))[:, -1] > 0, 0.5),
    }
    return Density(dim, lambda u: log_normal(u - floor(u), widths).sum(1), draw, averages)


@family
def heavy_tails(rng):
    """Student's t, in one block or in independent coordinates."""
    dim, freedom = whole(rng, 1, 10), log_uniform(rng, 1, 6)
    block = dim if rng.random() < 0.5 else 1
    constant = special.gammaln((freedom + block) / 2) - special.gammaln(freedom / 2)
    constant -= block / 2 * math.log(freedom * math.pi)

    def log_prob(u):
        squares = u.square().unflatten(1, (-1, block)).sum(2)
        return (constant - (freedom + block) / 2 * (squares / freedom).log1p()).sum(1)

    def draw(n):
        scales = np.sqrt(freedom / rng.chisquare(freedom, (n, dim // block)))
        return rng.normal(size=(n, dim)) * scales

    edge = stats.t.isf(0.05, freedom)
    averages = {
        "tail": (lambda u: u[:, 0].abs() > edge, 0.1),
        "side": (lambda u: u[:, -1] > 0, 0.5),
    }
    return Density(dim, log_prob, draw, averages)


@family
def funnel(rng):
    """Neal's. One in four has its neck turned away from the axes."""
    dim, depth = whole(rng, 2, 12), rng.uniform(0.5, 1.5)

    def log_prob(u):
        log_scale = depth * u[:, :1]
        standard = u[:, 1:] * (-log_scale).clamp(max=300).exp()
        return log_normal(u[:, 0], 1.0) + (log_normal(standard, 1.0) - log_scale).sum(1)

    def draw(n):
        u = rng.normal(size=(n, dim))
        return np.hstack([u[:, :1], u[:, 1:] * np.exp(depth * u[:, :1])])

    averages = {
        "neck": (lambda u: u[:, 0] < -1.5, stats.norm.cdf(-1.5)),
        "mouth": (lambda u: u[:, 0] > 1, stats.norm.sf(1)),
    }
    return Density(dim, log_prob, draw, averages, slice(int(rng.random() > 0.25), None))


@family
def mixed_model(rng):
    """Centred group means about an unknown mean, with a half-normal scale that may reach 0."""
    groups, prior = whole(rng, 3, 20), 3.0
    errors = log_uniform(rng, 0.3, 1.5, groups)
    seen = rng.normal() + rng.normal(size=groups) * np.hypot(log_uniform(rng, 0.1, 1.5), errors)
    # Given the scale, all is normal. So a fine grid over its logarithm is exact.
    scales = np.geomspace(1e-7, 12, 4000)
    variances = scales[:, None] ** 2 + errors**2
    precision, pull = (1 / variances).sum(1) + prior**-2, (seen / variances).sum(1)
    log_masses = stats.norm.logpdf(seen, 0, variances**0.5).sum(1) + stats.halfnorm.logpdf(scales)
    log_masses += (pull**2 / precision - np.log(precision * prior**2)) / 2 + np.log(scales)
    log_z = special.logsumexp(log_masses) + math.log(math.log(scales[1] / scales[0]))
    masses, data, noise = special.softmax(log_masses), tensor(seen), tensor(errors)

    def log_prob(u):
        scale, mean, effects = u[:, :1], u[:, 1:2], u[:, 2:]
        each = log_normal(effects - mean, scale) + log_normal(data - effects, noise)
        top = log_normal(scale, 1.0) + math.log(2) + log_normal(mean, prior)
        return top[:, 0] + each.sum(1) - log_z

    def draw(n):
        row = rng.choice(len(scales), n, p=masses)
        scale = scales[row, None]
        mean = rng.normal((pull / precision)[row], precision[row] ** -0.5)[:, None]
        variance = 1 / (scale**-2 + errors**-2)
        effects = rng.normal(variance * (mean / scale**2 + seen / errors**2), variance**0.5)
        return np.hstack([scale, mean, effects])

    positive = stats.norm.cdf(pull / precision**0.5)
    averages = {
        "small scale": (lambda u: (-4 * u[:, 0]).exp(), masses @ np.exp(-4 * scales)),
        "positive mean": (lambda u: u[:, 1] > 0, masses @ positive),
    }
    return Density(groups + 2, log_prob, draw, averages, slice(0), {0: (0, math.inf)})


@family
def bounded(rng):
    """A mixture of products of Beta and Gamma densities, some of which have a pole at a wall."""
    dim, count = whole(rng, 1, 8), whole(rng, 1, 3)
    closed, weights = rng.random(dim) < 0.6, shares(rng, count)
    a, b = log_uniform(rng, 0.6, 30, (2, count, dim))
    constants = np.where(closed, -special.betaln(a, b), a * np.log(b) - special.gammaln(a))
    offsets, is_closed = tensor(np.log(weights) + constants.sum(1)), torch.tensor(closed)
    powers, rates = tensor(a - 1).T, tensor(np.where(closed, b - 1, b)).T

    def log_parts(u):
        # A pole is cut off where rounding would put points on the wall. That loses 1e-6 at most.
        upper = torch.where(is_closed, (1 - u).clamp(min=1e-12).log(), -u)
        return offsets + u.clamp(min=1e-12).log() @ powers + upper @ rates

    def draw(n):
        k = rng.choice(count, n, p=weights)
        return np.where(closed, rng.beta(a[k], b[k]), rng.gamma(a[k], 1 / b[k]))

    first = stats.beta(a[:, 0], b[:, 0]) if closed[0] else stats.gamma(a[:, 0], scale=1 / b[:, 0])
    middle = float(first.median().mean())
    averages = {"low": (lambda u: u[:, 0] < middle, weights @ first.cdf(middle))}
    averages |= mode_weights(log_parts, weights) if count > 1 else {}
    bounds = {i: (0, 1 if closed[i] else math.inf) for i in range(dim)}
    return Density(dim, lambda u: log_parts(u).logsumexp(1), draw, averages, slice(0), bounds)


@family
def periodic(rng):
    """A mixture of von Mises densities, in which some angles follow the one before."""
    dim, count = whole(rng, 1, 6), whole(rng, 1, 4)
    weights, centres = shares(rng, count), rng.uniform(-math.pi, math.pi, (count, dim))
    stiffness = log_uniform(rng, 1, 50, (count, dim))
    coupling = np.eye(dim) - np.diag(rng.random(dim - 1) < 0.3, 1)
    offsets = tensor(np.log(weights) - np.log(math.tau * special.i0(stiffness)).sum(1))
    differences, means, kappas = tensor(coupling), tensor(centres), tensor(stiffness)

    def log_parts(u):
        return offsets + (kappas * ((u @ differences)[:, None] - means).cos()).sum(2)

    def draw(n):
        k = rng.choice(count, n, p=weights)
        angles = rng.vonmises(centres[k], stiffness[k]) @ np.linalg.inv(coupling)
        return (angles + math.pi) % math.tau - math.pi

    cosine = special.i1(stiffness[:, 0]) / special.i0(stiffness[:, 0]) * np.cos(centres[:, 0])
    averages = {"cosine": (lambda u: (1 + u[:, 0].cos()) / 2, (1 + weights @ cosine) / 2)}
    averages |= mode_weights(log_parts, weights) if count > 1 else {}
    periods = dict.fromkeys(range(dim), (-math.pi, math.pi))
    return Density(dim, lambda u: log_parts(u).logsumexp(1), draw, averages, slice(0), {}, periods)


@family
def shell(rng):
    """A ball within a thin shell, whose radius is log-normal."""
    dim, weights, width = whole(rng, 2, 16), shares(rng, 2), log_uniform(rng, 0.005, 0.06)
    radius = rng.uniform(2, 3) * (dim**0.5 + 1)
    centre = rng.normal(size=dim) * rng.uniform(0, 0.3) * radius / dim**0.5
    log_area = math.log(2) + dim / 2 * math.log(math.pi) - special.gammaln(dim / 2)

    def log_parts(u):
        log_r = u.square().sum(1).log() / 2
        around = log_normal(log_r - math.log(radius), width) - log_area - dim * log_r
        ball = log_normal(u - tensor(centre), 1.0).sum(1)
        return torch.stack([ball, around], 1) + tensor(np.log(weights))

    def draw(n):
        z = rng.normal(size=(n, dim))
        radii = radius * np.exp(width * rng.normal(size=(n, 1)))
        around = radii * z / np.linalg.norm(z, axis=1, keepdims=True)
        return np.where(rng.random((n, 1)) < weights[0], centre + z, around)

    return Density(dim, lambda u: log_parts(u).logsumexp(1), draw, mode_weights(log_parts, weights))


@family
def shaped_modes(rng):
    """Each is Student's t, or is bent along axes of its own."""
    dim, count = whole(rng, 2, 10), whole(rng, 2, 3)
    weights, means = shares(rng, count), rng.normal(size=(count, dim)) * rng.uniform(3, 6)
    turns, freedoms = [rotation(rng, dim) for _ in means], log_uniform(rng, 2, 8, count)
    bends = rng.uniform(0.3, 0.8, count) * (rng.random(count) < 0.6)
    widths = np.array([1, 0.4, *np.ones(dim - 2)])

    def log_part(u, k):
        z, nu = (u - tensor(means[k])) @ tensor(turns[k]), freedoms[k]
        if bends[k]:
            across = z[:, 1:2] - bends[k] * (z[:, :1] ** 2 - 1)
            return log_normal(torch.cat([z[:, :1], across, z[:, 2:]], 1), tensor(widths)).sum(1)
        level = special.gammaln((nu + dim) / 2) - special.gammaln(nu / 2)
        level -= dim / 2 * math.log(nu * math.pi)
        return level - (nu + dim) / 2 * (z.square().sum(1) / nu).log1p()

    def log_parts(u):
        return torch.stack([log_part(u, k) for k in range(count)], 1) + tensor(np.log(weights))

    def draw(n):
        k, z = rng.choice(count, n, p=weights), rng.normal(size=(n, dim))
        bent = z * widths + np.eye(dim)[1] * (bends[k] * (z[:, 0] ** 2 - 1))[:, None]
        heavy = z * np.sqrt(freedoms[k] / rng.chisquare(freedoms[k]))[:, None]
        own = np.where(bends[k, None] > 0, bent, heavy)
        return means[k] + np.einsum("nij,nj->ni", np.array(turns)[k], own)

    return Density(dim, lambda u: log_parts(u).logsumexp(1), draw, mode_weights(log_parts, weights))


@family
def regression(rng):
    """A conjugate posterior of the noise's scale and of coefficients, as of uncentred predictors.

    The first two are correlated by up to 1 - 1e-8.
    """
    count, freedom, gap = whole(rng, 2, 8), whole(rng, 8, 200), log_uniform(rng, 1e-8, 1e-2)
    correlations = np.eye(count)
    correlations[0, 1] = correlations[1, 0] = gap - 1
    root = np.linalg.cholesky(correlations)
    inverse = tensor(np.linalg.inv(root))
    level = math.log(2) + freedom / 2 * math.log(freedom / 2) - special.gammaln(freedom / 2)
    level -= np.log(np.diag(root)).sum()

    def log_prob(u):
        scale = u[:, 0]
        own = level - (freedom + 1) * scale.log() - freedom / 2 / scale**2
        return own + log_normal(u[:, 1:] @ inverse.T, scale[:, None]).sum(1)

    def draw(n):
        scale = np.sqrt(freedom / rng.chisquare(freedom, (n, 1)))
        return np.hstack([scale, scale * rng.normal(size=(n, count)) @ root.T])

    averages = {
        "along": (lambda u: u[:, 1] > 1, stats.t.sf(1, freedom)),
        "across": (lambda u: u[:, 1:] @ inverse[1] > 1, stats.t.sf(1, freedom)),
        "small scale": (lambda u: u[:, 0] < 1, stats.chi2.sf(freedom, freedom)),
    }
    return Density(count + 1, log_prob, draw, averages, slice(0), {0: (0, math.inf)})


@family
def discrete(rng):
    """A few counts or categories, which set the means of any continuous coordinates."""
    count, lines, size = whole(rng, 1, 3), int(rng.integers(0, 4)), whole(rng, 2, 8)
    priors = [
        stats.poisson(2) if rng.random() < 0.3 else stats.randint(0, size) for _ in range(count)
    ]
    table = shares(rng, size**count).reshape([size] * count)
    slopes, width = rng.normal(size=(count, lines)), log_uniform(rng, 0.2, 1)

    def log_prob(u):
        states = u[:, :count].round()
        own = tensor(np.log(table))[tuple(states.long().clamp(0, size - 1).T)]
        own = own + log_normal(u[:, count:] - states @ tensor(slopes), width).sum(1)
        return own.where(((states >= 0) & (states < size)).all(1), -torch.inf)

    def draw(n):
        flat = rng.choice(table.size, n, p=table.flatten())
        states = np.stack(np.unravel_index(flat, table.shape), 1)
        return np.hstack([states, rng.normal(states @ slopes, width)])

    averages = {"first state": (lambda u: u[:, 0] == 0, table[0].sum())}
    priors += [stats.norm(0, 3 * size)] * lines
    return Density(count + lines, log_prob, draw, averages, priors=priors)
