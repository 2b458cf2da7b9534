"""Sweeps of 30 values against exact answers, beside separate fits and tempering with pymbar."""

import argparse
import importlib.util
import math
import time

import numpy as np
import torch
from scipy import integrate, stats

import jeffreys as jf

COUNT, SEPARATE = 30, 2  # values; those of them that are also fitted alone, to price them all


def ising():
    return (
        (lambda beta: jf.targets.Ising(8, beta)),
        (0.2, 0.6),
        lambda beta: jf.targets.Ising(8, beta).log_z,
    )


def normal():
    return (
        jf.Potential(lambda x: x.square().sum(1) / 2, 10),
        (0.2, 5),
        lambda t: 5 * math.log(math.tau * t),
    )


def first_order():
    def radial(squares):
        parts = (-squares / (2 * s**2) - 5 * math.log(math.tau * s**2) for s in (0.1, 0.01))
        return math.log(2) - torch.logaddexp(*parts)

    def exact(t):
        """Over all of space, less what the wide phase has beyond the box."""
        radii = torch.logspace(-4, 0.5, 4001, dtype=torch.float64)
        whole = (
            2
            * math.pi**5
            / 24
            * integrate.simpson(radii**9 * (-radial(radii**2) / t).exp(), x=radii)
        )
        wide = (0.5 * (math.tau * 0.01) ** -5) ** (1 / t) * (math.tau * 0.01 * t) ** 5
        return math.log(whole - wide * (1 - math.erf(5 / math.sqrt(2 * t)) ** 10))

    potential = jf.Potential(lambda x: radial(x.square().sum(1)), 10, bounds=[(-0.5, 0.5)] * 10)
    return potential, (0.5, 1.5), exact


def prior_width():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(30, 4))
    y = x @ [1, -0.5, 0, 0.3] + rng.normal(size=30)

    def log_likelihood(b):
        return -(torch.tensor(y) - b @ torch.tensor(x).T).square().sum(1) / 2 - 15 * math.log(
            math.tau
        )

    def exact(width):
        return stats.multivariate_normal(cov=np.eye(30) + width**2 * x @ x.T).logpdf(y)

    return (
        (lambda width: jf.Posterior(log_likelihood, jf.Gaussian([0] * 4, width))),
        (0.05, 20),
        exact,
    )


PROBLEMS = {each.__name__: each for each in (normal, first_order, prior_width, ising)}


def tempering_with_mbar(family, values, calls, seed):
    """Replica exchange over the values, by MALA. MBAR gives log Z only up to a constant."""
    from pymbar import MBAR

    potentials, generator = list(map(family, values)), torch.Generator().manual_seed(seed)
    chains, kept, started = 8, [], time.process_time()
    scans = (calls - 20_000 * len(values)) // (2 * chains * len(values))

    def energies(x):
        return torch.stack([each.energy(row) for each, row in zip(potentials, x, strict=True)])

    def with_force(x):
        values = energies(x := x.detach().requires_grad_())
        return values.detach(), torch.autograd.grad(values.sum(), x)[0]

    def chances(*shape):
        return torch.rand(shape, generator=generator).log()

    x = torch.randn(len(values), chains, 8, 8, generator=generator, dtype=torch.float64)
    steps, (here, force) = torch.full((len(values), 1, 1, 1), 0.2).double(), with_force(x)
    for scan in range(scans):
        noise = torch.randn(x.shape, generator=generator, dtype=torch.float64)
        there, pull = with_force(y := x - steps**2 / 2 * force + steps * noise)
        back = (x - y + steps**2 / 2 * pull) / steps
        taken = chances(*here.shape) < here - there + (noise**2 - back**2).sum((2, 3)) / 2
        x, force = (new.where(taken[..., None, None], old) for new, old in ((y, x), (pull, force)))
        here = there.where(taken, here)
        if scan < scans // 5:
            steps = steps * (0.1 * (taken.double().mean(1) - 0.57)).exp().view_as(steps)
        own = torch.arange(len(values))
        other = (own + 1 - 2 * ((own + scan) % 2)).clamp(0, len(values) - 1)
        there, pull = with_force(x[other])
        gain, chance = here - there, chances(*here.shape)[own.minimum(other)]
        taken = chance < gain + gain[other]
        x, force = (
            new.where(taken[..., None, None], old) for new, old in ((x[other], x), (pull, force))
        )
        here = there.where(taken, here)
        kept += [x] * (scan >= scans // 5)
    points = torch.stack(kept[:: max(1, len(kept) * chains * len(values) // 20_000)], 1).flatten(
        0, 2
    )
    table = torch.stack([each.energy(points) for each in potentials]).numpy()
    return -MBAR(
        table, [len(points) // len(values)] * len(values)
    ).f_k, time.process_time() - started


def row(name, seeds):
    family, ends, exact = PROBLEMS[name]()
    values = (np.geomspace if ends[1] > 10 * ends[0] else np.linspace)(*ends, COUNT)
    heated, truth = isinstance(family, jf.Potential), np.array(list(map(exact, values)))
    errors, ratios, calls, started = [], [], 0, time.process_time()
    for seed in range(seeds):
        found = (jf.temperature_sweep if heated else jf.sweep)(
            family, values, seed=seed, progress=False
        )
        errors.append(found.log_z.value.numpy() - truth)
        ratios.append(errors[-1] / found.log_z.error.numpy())
        calls += found.calls / seeds
    seconds, alone, started = (time.process_time() - started) / seeds, 0, time.process_time()
    for value in values[COUNT // 4 :: COUNT // SEPARATE]:
        own = jf.sweeps._sweep.AtTemperature(family, value) if heated else family(value)
        before, generator = own.calls, jf.fit(own, seed=0, progress=False)
        generator.sample(round(found.at(value).ess * len(found.at(value))), seed=0)
        alone += (own.calls - before) * COUNT / SEPARATE
    shares = calls / alone, seconds / (time.process_time() - started) * SEPARATE / COUNT
    print(
        f"| {name} | {len(found.anchors)} | {calls / 1e6:.1f} M | {seconds:.0f} s | "
        f"{np.abs(errors).max():.3f} | {np.abs(ratios).max():.1f} | "
        f"{np.sqrt(np.mean(np.square(ratios))):.2f} | {shares[0]:.2f} | {shares[1]:.2f} |",
        flush=True,
    )
    if name == "ising" and importlib.util.find_spec("pymbar"):
        theirs, seconds = tempering_with_mbar(family, values, round(calls), 0)
        ours, theirs = (np.sqrt(np.mean((x - x[0]) ** 2)) for x in (errors[0], theirs - truth))
        print(
            f"\nThe rms error of log Z above the first value is {ours:.4f}. "
            f"Tempering with pymbar has {theirs:.4f} at equal calls, in {seconds:.0f} s."
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--seeds", type=int, default=4, help="but the Ising model has one")
    parser.add_argument("--quick", action="store_true", help="only show that it runs")
    arguments = parser.parse_args()
    print(
        "| problem | fits | calls | time | worst error | in stated errors | rms of those | "
        "calls over 30 fits' | time over theirs |\n" + "|---" * 9 + "|"
    )
    for name in ["normal"] if arguments.quick else arguments.problems:
        row(name, 1 if arguments.quick or name == "ising" else arguments.seeds)
