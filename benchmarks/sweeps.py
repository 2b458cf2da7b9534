"""Sweeps of 30 values against exact answers, beside separate fits and tempering with pymbar."""

import argparse
import math
import time

import numpy as np
import torch
from scipy import integrate, stats

import jeffreys as jf

COUNT, SEPARATE = 30, 2  # values; those of them that are also fitted alone, to price them all
DEAR = "ising", "discs"
CHAINS, WEIGHED = 8, 60_000  # of tempering, at each value; its points that go to MBAR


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


def discs():
    """Seven of Lennard-Jones, as in the example. They have no exact answer."""
    first, second = torch.triu_indices(7, 7, 1)
    pairs = (torch.eye(7)[first] - torch.eye(7)[second]).double()

    def energy(x):
        sixth = (pairs @ x.permute(2, 1, 0).contiguous()).square().sum(0) ** -3
        beyond = ((x - x.mean(1, keepdim=True)).square().sum(2) - 2.2**2).relu()
        return 4 * (sixth * (sixth - 1)).sum(0) + beyond.square().sum(1)

    return jf.Potential(energy, space=jf.spaces.Particles(7, 2)), (0.11, 0.2), None


PROBLEMS = {each.__name__: each for each in (normal, first_order, prior_width, ising, discs)}


def tempering_with_mbar(family, values, starts, calls, seed):
    """Replica exchange over the values, by MALA. MBAR gives log Z only up to a constant.

    `starts` has a few points for each value. A swap of two temperatures takes no call.
    """
    from pymbar import MBAR

    heated, generator = isinstance(family, jf.Potential), torch.Generator().manual_seed(seed)
    potentials, heats = [] if heated else list(map(family, values)), torch.tensor(values)[:, None]
    kept, started, own = [], time.process_time(), torch.arange(len(values))
    affordable = calls if heated else (calls - WEIGHED * len(values)) // 2
    scans = affordable // starts.shape[:2].numel()

    def energies(x):
        if heated:
            return family.energy(x.flatten(0, 1)).view(len(x), -1) / heats
        return torch.stack([each.energy(row) for each, row in zip(potentials, x, strict=True)])

    def with_force(x):
        values = energies(x := x.detach().requires_grad_())
        return x.detach(), values.detach(), torch.autograd.grad(values.sum(), x)[0]

    def chances():
        return torch.rand(starts.shape[:2], generator=generator).log()

    def chosen(taken, new, old):
        shapes = [taken[..., None, None], taken, taken[..., None, None]]
        return tuple(map(torch.where, shapes, new, old))

    steps, state = torch.full((len(values), 1, 1, 1), 0.05).double(), with_force(starts)
    for scan in range(scans):
        (x, here, force), noise = state, torch.randn(starts.shape, generator=generator).double()
        y, there, pull = new = with_force(x - steps**2 / 2 * force + steps * noise)
        back = (x - y + steps**2 / 2 * pull) / steps
        taken = chances() < here - there + (noise**2 - back**2).sum((2, 3)) / 2
        x, here, force = state = chosen(taken, new, state)
        if scan < scans // 5:
            steps = steps * (0.1 * (taken.double().mean(1) - 0.57)).exp().view_as(steps)
        other = (own + 1 - 2 * ((own + scan) % 2)).clamp(0, len(values) - 1)
        if heated:
            ratio = heats[other] / heats
            new = x[other], here[other] * ratio, force[other] * ratio[..., None, None]
        else:
            new = with_force(x[other])
        gain = here - new[1]
        state = chosen(chances()[own.minimum(other)] < gain + gain[other], new, state)
        kept += [state[0]] * (scan >= scans // 5 and scan % math.ceil(affordable / WEIGHED) == 0)
    points = torch.stack(kept, 1).flatten(0, 2)
    table = energies(points.expand(len(values), *points.shape)).numpy()
    found = MBAR(table, [len(points) // len(values)] * len(values), initialize="BAR")
    return -found.f_k, time.process_time() - started


def beside_mbar(family, values, found, truth):
    """With no exact answer, our error is the stated one, and theirs is their distance from us."""
    ours = found.log_z - found.log_z[0]
    starts = torch.stack([found.at(value).resample(CHAINS, seed=0) for value in values])
    runs = [tempering_with_mbar(family, values, starts, found.calls, seed) for seed in range(2)]
    exact = ours.value.numpy() if truth is None else truth - truth[0]
    own = ours.error.numpy() if truth is None else ours.value.numpy() - exact
    own, theirs = (np.sqrt(np.mean(np.square(x))) for x in (own, [x - exact for x, _ in runs]))
    print(
        f"\nThe rms error of log Z above the first value is {own:.4f}. "
        f"Tempering with pymbar has {theirs:.4f} at equal calls, in {runs[0][1]:.0f} s.\n",
        flush=True,
    )


def row(name, seeds):
    family, ends, exact = PROBLEMS[name]()
    values = (np.geomspace if ends[1] > 10 * ends[0] else np.linspace)(*ends, COUNT)
    heated, truth = isinstance(family, jf.Potential), exact and np.array(list(map(exact, values)))
    sweep, started = jf.temperature_sweep if heated else jf.sweep, time.process_time()
    runs = [sweep(family, values, seed=seed, progress=False) for seed in range(seeds)]
    seconds, calls = (time.process_time() - started) / seeds, np.mean([x.calls for x in runs])
    alone, started, found = 0, time.process_time(), runs[-1]
    for value in values[COUNT // 4 :: COUNT // SEPARATE]:
        own = jf.sweeps._sweep.AtTemperature(family, value) if heated else family(value)
        before, generator = own.calls, jf.fit(own, seed=0, progress=False)
        generator.sample(round(found.at(value).ess * len(found.at(value))), seed=0)
        alone += (own.calls - before) * COUNT / SEPARATE
    shares = calls / alone, seconds / (time.process_time() - started) * SEPARATE / COUNT
    accuracy = "- | - | -"
    if exact:
        errors = np.array([x.log_z.value.numpy() - truth for x in runs])
        ratios = np.abs(errors) / [x.log_z.error.numpy() for x in runs]
        rms = np.sqrt(np.mean(ratios**2))
        accuracy = f"{np.abs(errors).max():.3f} | {ratios.max():.1f} | {rms:.2f}"
    print(
        f"| {name} | {len(found.anchors)} | {calls / 1e6:.1f} M | {seconds:.0f} s | {accuracy} | "
        f"{shares[0]:.2f} | {shares[1]:.2f} |",
        flush=True,
    )
    if name in DEAR:
        beside_mbar(family, values, found, truth)


def more_data(seed):
    """Two decays and a background, whose posterior is a curved ridge."""
    rng = np.random.default_rng(seed)
    times = torch.tensor(rng.uniform(0, 4, 55))
    seen = (-times).exp() + 2 * (-2.5 * times).exp() + torch.tensor(rng.normal(0, 0.05, 55))

    def posterior(count):
        def log_likelihood(x):
            sizes, rates = x[:, :2, None].exp(), x[:, 2:4, None].exp().cumsum(1)
            curve = (sizes * (-rates * times[:count]).exp()).sum(1) + x[:, 4:5] / 10
            log_noise = x[:, 5:] - 3
            return -(((curve - seen[:count]) / log_noise.exp()).square() / 2 + log_noise).sum(1)

        return jf.Posterior(log_likelihood, jf.Gaussian([0] * 6, 1))

    options = {"seed": seed, "progress": False}
    first = jf.fit(posterior(50), **options)
    fresh, continued = (jf.fit(posterior(55), start=x, **options).report for x in (None, first))
    print(
        f"\nAfter a tenth more data, start= takes {continued.calls / fresh.calls:.2f} of a fresh "
        f"fit's calls. Models: {fresh.stages[0].flow} and {continued.stages[0].flow}. "
        f"log Z: {fresh.log_z} and {continued.log_z}.",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="*", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--seeds", type=int, default=4, help="but the two dear problems have one")
    parser.add_argument("--starts", type=int, default=2, help="seeds of the trial of start=")
    parser.add_argument("--quick", action="store_true", help="only show that it runs")
    arguments = parser.parse_args()
    print(
        "| problem | fits | calls | time | worst error | in stated errors | rms of those | "
        "calls over 30 fits' | time over theirs |\n" + "|---" * 9 + "|"
    )
    for name in ["normal"] if arguments.quick else arguments.problems:
        row(name, 1 if arguments.quick or name in DEAR else arguments.seeds)
    for seed in range(0 if arguments.quick else arguments.starts):
        more_data(seed)
