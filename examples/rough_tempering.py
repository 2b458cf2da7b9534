"""The paper's deliberately rough references: tempering with long Langevin steps and no test."""

import math

import torch

LADDERS = 500  # run side by side for speed, where the paper runs one for longer
BURN_IN = 1000


def rough_references(target, n, *, levels, hottest, move, step, thin, swap_every, seed):
    """`n` points from the coldest of `levels` copies of exp(-b U), with b rising from `hottest`."""
    generator = torch.Generator().manual_seed(seed)
    b = torch.logspace(math.log10(hottest), 0, levels, dtype=torch.float64)[:, None]
    x = torch.randn(levels, LADDERS, 2, generator=generator, dtype=torch.float64)

    def gradient(points):
        points = points.flatten(0, 1).requires_grad_()
        return torch.autograd.grad(target.energy(points).sum(), points)[0].view_as(x)

    kept = []
    for count in range(1, BURN_IN + thin * math.ceil(n / LADDERS) + 1):
        noise = (2 * step / b[..., None]).sqrt() * torch.randn(x.shape, generator=generator)
        drift = step * gradient(x)
        if move == "tamed":
            drift = drift / (1 + drift.abs())
        elif move == "heun":
            drift = (drift + step * gradient(x - drift + noise)) / 2
        x = x - drift + noise

        if count % swap_every == 0:
            hot = torch.arange(count // swap_every % 2, levels - 1, 2)
            energy = target.energy(x.flatten(0, 1)).view(levels, LADDERS)
            chance = ((b[hot + 1] - b[hot]) * (energy[hot + 1] - energy[hot])).exp()
            swap = (torch.rand(chance.shape, generator=generator) < chance)[..., None]
            x[hot], x[hot + 1] = x[hot + 1].where(swap, x[hot]), x[hot].where(swap, x[hot + 1])
        if count > BURN_IN and (count - BURN_IN) % thin == 0:
            kept.append(x[-1].clone())
    return torch.stack(kept, 1).flatten(0, 1)[:n]
