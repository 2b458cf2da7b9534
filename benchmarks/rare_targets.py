"""Rare events with exact probabilities, and a barrier with an exact profile."""

import math

import numpy as np
import torch
from scipy import integrate, stats

import jeffreys as jf


def normal(dim):
    return jf.Potential(lambda x: x.square().sum(1) / 2, dim)


def many_well():
    target = jf.targets.ManyWell()
    return jf.Potential(target.energy, target.dim)


def two_parts(x):
    return torch.maximum(x[:, 0] / 5.5, -x[:, 1] / 5.6)


# The potential, the score, its level, and the probability.
TAILS = {
    "half-space, 100D": (normal(100), lambda x: x.sum(1) / 10, 6, stats.norm.sf(6)),
    "outside a sphere, 20D": (normal(20), lambda x: x.square().sum(1), 100, stats.chi2.sf(100, 20)),
    "two parts, 10D": (normal(10), two_parts, 1, stats.norm.sf([5.5, 5.6]).sum()),
    "small ball, 6D": (
        normal(6),
        lambda x: -(x - 1).norm(dim=1),
        -0.05,
        stats.ncx2.cdf(0.05**2, 6, 6),
    ),
    "sixteen wells, 32D": (many_well(), lambda x: -x[:, ::2].amax(1), 0, 1.192e-13),
}


def along_barrier(a):
    return 40 * (a**2 - 1) ** 2 + 3 * a


def barrier(x):
    return along_barrier(x[:, 0]) + (x[:, 1:] - (2 * x[:, :1]).sin()).square().sum(1)


def barrier_profile(limits, bins):
    edges = np.linspace(*limits, bins + 1)
    masses = [
        integrate.quad(lambda a: math.exp(-along_barrier(a)), *edges[k : k + 2], epsabs=0)[0]
        for k in range(bins)
    ]
    return torch.tensor(np.log(max(masses)) - np.log(masses))
