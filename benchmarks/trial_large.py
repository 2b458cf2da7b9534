"""Families of 20 to 1,000 dimensions for the trial ground, with exact answers.

They are not rotated or moved, since their structure is what a fit has to find.
"""

import math

import numpy as np
import torch
from scipy import special, stats
from trial_families import Density, log_normal, log_uniform, mode_weights, shares, tensor, whole

SIZES = 50, 1000


def latent_normal(rng, design, effects_of, log_prior, count):
    """y = X beta + effects + noise, with two half-normal scales: of the effects, and of the noise.

    `design` gives the effects from unit normals. Given the scales all is normal, and in the axes of
    the design it is diagonal but for beta. So a grid over the scales is exact.
    """
    rows, prior = len(design), 5.0
    covariates = np.column_stack([np.ones(rows), rng.normal(size=(rows, rng.integers(0, 4)))])
    y = covariates @ rng.normal(size=covariates.shape[1]) + log_uniform(rng, 0.3, 1.5) * rng.normal(
        size=rows
    )
    y += design @ rng.normal(size=count) * log_uniform(rng, 0.03, 1)
    axes, singular, _ = np.linalg.svd(design, full_matrices=False)
    both = np.column_stack([covariates, y])
    inside = axes.T @ both
    rest = both - axes @ inside
    products, outside = inside[:, :, None] * inside[:, None], rest.T @ rest

    def log_masses(log_spreads, log_noises):
        table = []
        for noise in np.exp(log_noises):
            variances = np.exp(2 * log_spreads)[:, None] * singular**2 + noise**2
            sums = np.tensordot(1 / variances, products, 1) + outside / noise**2
            sums[:, :-1, :-1] += np.eye(covariates.shape[1]) / prior**2
            roots = np.linalg.cholesky(sums).diagonal(axis1=1, axis2=2)
            logs = np.log(variances).sum(1) + 2 * (rows - len(singular)) * math.log(noise)
            logs += 2 * np.log(prior * roots[:, :-1]).sum(1) + rows * math.log(math.tau)
            table.append(-(logs + roots[:, -1] ** 2) / 2)
        priors = (stats.halfnorm.logpdf(np.exp(x)) + x for x in (log_spreads, log_noises))
        return np.array(table).T + np.add.outer(*priors)

    grids = [np.linspace(-13, 2, 120)] * 2
    for _ in range(2):  # closing in on where the mass is
        table = log_masses(*grids)
        kept = [np.flatnonzero(table.max(1 - k) > table.max() - 25) for k in (0, 1)]
        grids = [
            np.linspace(x[max(k[0] - 1, 0)], x[min(k[-1] + 1, len(x) - 1)], 240)
            for x, k in zip(grids, kept, strict=True)
        ]
    table = log_masses(*grids)
    log_z = special.logsumexp(table) + sum(math.log(x[1] - x[0]) for x in grids)
    masses, x, data = special.softmax(table), tensor(covariates), tensor(y)

    def log_prob(u):
        spread, noise, beta, latent = u.split([1, 1, x.shape[1], count], 1)
        fitted = beta @ x.T + effects_of(latent, spread)
        top = (log_normal(u[:, :2], 1.0) + math.log(2)).sum(1) + log_normal(beta, prior).sum(1)
        return (
            top + log_prior(latent, spread).sum(1) + log_normal(data - fitted, noise).sum(1) - log_z
        )

    averages = {}
    for k, name in enumerate(["spread", "noise"]):
        own, scales = masses.sum(1 - k), np.exp(grids[k])
        middle = own @ scales
        averages[name] = (
            lambda u, k=k, m=middle: (-u[:, k] / m).exp(),
            own @ np.exp(-scales / middle),
        )
    bounds = dict.fromkeys([0, 1], (0, math.inf))
    return Density(2 + x.shape[1] + count, log_prob, None, averages, slice(0), bounds)


def groups(rng, count=None):
    """Group effects on unequal numbers of rows, written centred or not."""
    count = count or whole(rng, *SIZES)
    group = np.repeat(np.arange(count), rng.geometric(1 / log_uniform(rng, 2, 6), count))
    design, index = np.eye(count)[group], torch.tensor(group)
    if rng.random() < 0.7:
        return latent_normal(rng, design, lambda z, s: z[:, index], log_normal, count)
    return latent_normal(
        rng, design, lambda z, s: s * z[:, index], lambda z, s: log_normal(z, 1.0), count
    )


def path(rng, count=None):
    """A random walk or an autoregression, seen through noise."""
    count, memory = count or whole(rng, *SIZES), rng.choice([1, rng.uniform(0.5, 0.99)])

    def log_prior(z, spread):
        return log_normal(torch.cat([z[:, :1], z[:, 1:] - memory * z[:, :-1]], 1), spread)

    design = np.linalg.inv(np.eye(count) - memory * np.eye(count, k=-1))
    return latent_normal(rng, design, lambda z, s: z, log_prior, count)


def two_modes(rng, count=None):
    """Normals of unlike widths, on either side of a point near the origin."""
    dim, weights = count or whole(rng, *SIZES), shares(rng, 2)
    way = rng.normal(size=dim) * log_uniform(rng, 0.7, 3)
    means = tensor([way, -way * rng.uniform(0.5, 1.5)] + 0.3 * rng.normal(size=(2, dim)))
    widths = tensor(log_uniform(rng, 0.5, 1.2, (2, 1)) * log_uniform(rng, 0.8, 1.25, (2, dim)))
    return upright_normals(weights, means, widths)


def like_widths(rng, count=None):
    """Three to six normals, within a tenth of one width, scattered about the origin."""
    dim, weights = count or whole(rng, 20, 300), shares(rng, rng.integers(3, 7))
    means = tensor(rng.normal(size=(len(weights), dim)) * rng.uniform(1.5, 3))
    return upright_normals(weights, means, tensor(rng.uniform(0.9, 1.1, (len(weights), 1))))


def upright_normals(weights, means, widths):
    def log_parts(u):
        return log_normal(u[:, None] - means, widths).sum(2) + tensor(weights).log()

    averages = mode_weights(log_parts, weights)
    return Density(means.shape[1], lambda u: log_parts(u).logsumexp(1), None, averages)


LARGE_FAMILIES = {each.__name__: each for each in (groups, path, two_modes, like_widths)}
