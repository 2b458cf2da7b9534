"""Inverse problems, each with a reference that uses neither its descents nor an emulator."""

from collections import deque
from typing import Any, NamedTuple

import inner_loops
import numpy as np
import torch
from scipy import stats

import jeffreys as jf
from jeffreys.models._model import Normal
from jeffreys.potentials._path import Path
from jeffreys.smc._annealing import Annealing


class Inverse(NamedTuple):
    """`reference` gives an ensemble of the posterior, or of its first few parameters."""

    simulate: Any
    data: np.ndarray
    noise: float
    prior: list
    reference: Any


def fitted(log_likelihood, prior, **options):
    posterior = jf.Posterior.from_numpy(log_likelihood, prior, vectorized=True)
    return jf.fit(posterior, seed=0, progress=False, **options).sample(20_000, seed=0)


def darcy(modes, seed=0):
    """-(exp(u) p')' = 10 on (0, 1), with p = 0 at both ends. The pressure is read at 15 places."""
    cells, k = (np.arange(128) + 0.5) / 128, np.arange(1, modes + 1)[:, None]
    basis = 0.7 * 2**0.5 * np.cos(np.pi * (k - 1) * cells) / k
    before = 10 / 128 * (np.arange(128)[:, None] < np.arange(8, 128, 8))

    def simulate(x, library=np):
        waves, places, sums = map(library.asarray, (basis, cells, before))
        resistance = library.exp(-x @ waves)
        middle = (resistance @ places / resistance.sum(-1))[..., None]
        return middle * (resistance @ sums) - resistance @ (places[:, None] * sums)

    rng = np.random.default_rng(seed)
    exact = simulate(rng.normal(size=modes))
    data = rng.normal(exact, noise := 0.02 * exact.max())

    def energy(x):
        z = torch.cat([x, (simulate(x, torch) - torch.tensor(data)) / noise], 1)
        return (z.square() + np.log(2 * np.pi)).sum(1) / 2 + len(data) * np.log(noise)

    @torch.no_grad()
    def reference():
        """By annealing from the prior, with the gradient."""
        (path, run), zeros = inner_loops.path_on("cpu", modes, energy), torch.zeros(modes).double()
        path = Path(Normal(zeros, zeros + 1, zeros > 0), path.target)
        annealing = Annealing(jf.moves.HMC(12), 0.9, 1, 3, 60, min(8192, 512 * modes), batches=32)
        ((_, found),) = deque(annealing.pilot(path, run.random("reference")), maxlen=1)
        names = [f"x{k}" for k in range(modes)]
        return jf.Ensemble(found.sample.points, found.log_weights.flatten(), names, batches=32)

    return Inverse(simulate, data, noise, [stats.norm()] * modes, reference)


def spectrum(seed=0):
    """Six parameters of a damped wave, and the amplitudes of 21 templates."""
    rng, ell, noise = np.random.default_rng(seed), np.linspace(0.02, 1, 120), 0.02
    k, phase, power = (rng.uniform(0, top, (21, 1)) for top in (9, 6, 2))
    templates = 0.05 * np.cos(np.pi * k * ell + phase) * ell**power

    def signal(x):
        m, h, height, n, tau, b = np.moveaxis(x[..., :6, None], -2, 0)
        wave = 1 + b * np.cos(22 * ell * (m * h**3 / 0.103) ** 0.25)
        damping = 2 * tau * (1 - np.exp(-ell / 0.05)) + ell**2 * m * h**2 / 0.147
        return height * (ell / 0.3) ** (n - 1) * wave * np.exp(-damping)

    def simulate(x):
        return signal(x) + x[6:] @ templates

    truth = np.array([0.3, 0.7, 1.1, 0.96, 0.08, 0.4, *rng.normal(size=21)])
    boxes = [(0.1, 0.6), (0.5, 1), (0.5, 2), (0.8, 1.2), (0.01, 0.3), (0, 1)]
    data = rng.normal(simulate(truth), noise)

    def reference():
        """The amplitudes integrate out."""
        rest = stats.multivariate_normal(data, templates.T @ templates + noise**2 * np.eye(120))
        return fitted(lambda x: np.atleast_1d(rest.logpdf(signal(x))), boxes)

    return Inverse(simulate, data, noise, boxes + [stats.norm()] * 21, reference)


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
    data = rng.normal(simulate(truth), noise := 0.15)

    def reference():
        """From near the truth."""
        near = np.clip(truth * rng.normal(1, 1e-4, (500, 6)), *np.transpose(boxes))
        density = stats.norm(data, noise)
        return fitted(lambda x: density.logpdf(simulate(x)).sum((1, 2)), boxes, references=near)

    return Inverse(simulate, data, noise, boxes, reference)
