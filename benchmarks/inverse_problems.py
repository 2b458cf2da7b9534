"""Inverse problems: each makes a simulator of one point, its data, the noise and the prior."""

from typing import Any, NamedTuple

import numpy as np
from scipy import stats


class Inverse(NamedTuple):
    """`simulate` also takes a batch of points, so that a reference is quick to make."""

    simulate: Any
    data: np.ndarray
    noise: float
    prior: list


def darcy(modes, seed=0):
    """-(exp(u) p')' = 10 on (0, 1), with p = 0 at both ends. The pressure is read at 15 places."""
    cells, k = (np.arange(128) + 0.5) / 128, np.arange(1, modes + 1)[:, None]
    basis = 0.7 * 2**0.5 * np.cos(np.pi * (k - 1) * cells) / k

    def simulate(x):
        resistance = np.exp(-x @ basis)
        middle = (resistance * cells).sum(-1, keepdims=True) / resistance.sum(-1, keepdims=True)
        return (10 * resistance * (middle - cells) / 128).cumsum(-1)[..., 7:-1:8]

    rng = np.random.default_rng(seed)
    exact = simulate(rng.normal(size=modes))
    noise = 0.02 * exact.max()
    return Inverse(simulate, rng.normal(exact, noise), noise, [stats.norm()] * modes)


def spectrum(seed=0):
    """Six parameters of a damped wave, and the amplitudes of 21 templates."""
    rng, ell = np.random.default_rng(seed), np.linspace(0.02, 1, 120)
    k, phase, power = (rng.uniform(0, top, (21, 1)) for top in (9, 6, 2))
    templates = 0.05 * np.cos(np.pi * k * ell + phase) * ell**power

    def simulate(x):
        m, h, height, n, tau, b = np.moveaxis(x[..., :6, None], -2, 0)
        wave = 1 + b * np.cos(22 * ell * (m * h**3 / 0.103) ** 0.25)
        damping = 2 * tau * (1 - np.exp(-ell / 0.05)) + ell**2 * m * h**2 / 0.147
        return height * (ell / 0.3) ** (n - 1) * wave * np.exp(-damping) + x[..., 6:] @ templates

    truth = np.array([0.3, 0.7, 1.1, 0.96, 0.08, 0.4, *rng.normal(size=21)])
    boxes = [(0.1, 0.6), (0.5, 1), (0.5, 2), (0.8, 1.2), (0.01, 0.3), (0, 1)]
    return Inverse(simulate, rng.normal(simulate(truth), 0.02), 0.02, boxes + [stats.norm()] * 21)


def reflections(seed=0):
    """Three layers' thicknesses and speeds, from their echoes at four offsets. Cycles can skip."""
    times, offsets = np.linspace(0, 1.6, 160), np.array([0.1, 0.4, 0.7, 1.0])[:, None, None]

    def simulate(x):
        thickness, speed = x[..., None, :3, None], x[..., None, 3:, None]
        down = (2 * thickness / speed).cumsum(-2)
        mean_square = (2 * thickness * speed).cumsum(-2) / down
        phase = (np.pi * 12 * (times - np.sqrt(down**2 + offsets**2 / mean_square))) ** 2
        return ((1 - 2 * phase) * np.exp(-phase) * np.array([[1], [-0.7], [0.5]])).sum(-2)

    rng, boxes = np.random.default_rng(seed), [(0.15, 0.45)] * 3 + [(1.5, 2.5), (2, 3), (2.5, 4)]
    truth = np.array([rng.uniform(*ends) for ends in boxes])
    return Inverse(simulate, rng.normal(simulate(truth), 0.15), 0.15, boxes)
