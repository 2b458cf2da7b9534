"""Clusters and lattices, each fitted with its symmetries and then with none declared.

Times are this process's CPU time, so run it with OMP_NUM_THREADS=1.
"""

import argparse
import math
import time
import warnings

import scipy.linalg
import torch

import jeffreys as jf
from jeffreys.targets import DW4, LJ13, Ising, Phi4

# The potential, the shape of its points, its log Z, and the draws to make. That of Ising is exact,
# and the others are from long runs of other samplers.
TARGETS = {
    "DW-4": (DW4(), (4, 2), 29.6672, 100_000),
    "LJ-13": (LJ13(), (13, 3), 59.91, 40_000),
    "phi4-8": (Phi4(8, 6.008), (8, 8), 15.986, 20_000),
    "phi4-14": (Phi4(14, 5.113), (14, 14), 62.28, 20_000),
    "phi4-tilted": (Phi4(8, 4.5, field=0.03), (8, 8), None, 20_000),
    "Ising-8": (Ising(8), (8, 8), Ising(8).log_z, 20_000),
    "Ising-16": (Ising(16), (16, 16), Ising(16).log_z, 20_000),
}
QUICK = {
    "DW-4": (DW4(), (4, 2), 29.6672, 2000),
    "Ising-3": (Ising(3), (3, 3), Ising(3).log_z, 2000),
}


def with_no_symmetry(target, shape):
    """A potential of flat points, and the map to the target's. A cluster is centred by hand."""
    basis = torch.eye(shape[0], dtype=torch.float64)
    if isinstance(target, DW4 | LJ13):
        basis = torch.from_numpy(scipy.linalg.helmert(shape[0]).T)

    def shaped(z):
        return basis @ z.view(len(z), -1, shape[1])

    return jf.Potential(lambda z: target.energy(shaped(z)), basis.shape[1] * shape[1]), shaped


def in_minority_phase(fields):
    return fields.sum((1, 2)) < 0


def minority_by_hmc(target, shape, seed, chains=256, moves=2500, leapfrogs=10, step=0.08):
    """Plain HMC, with a change of sign offered after each move. It shares no code with `fit`."""
    stream = torch.Generator().manual_seed(seed)

    def noise(draw, *size):
        return draw(chains, *size, generator=stream, dtype=torch.float64)

    def force(x):
        return -torch.autograd.grad(target.energy(x := x.detach().requires_grad_()).sum(), x)[0]

    def metropolis(x, y, log_return=0):
        taken = noise(torch.rand).log() < target.energy(x) - target.energy(y) + log_return
        return y.where(taken[:, None, None], x)

    x, seen = 0.3 * noise(torch.randn, *shape), []
    for _ in range(moves):
        y, first = x, noise(torch.randn, *shape)
        momentum = first - step / 2 * force(y)
        for _ in range(leapfrogs):
            momentum = momentum + step * force(y)
            y = y + step * momentum
        momentum = momentum + step / 2 * force(y)
        x = metropolis(x, y, (first.square() - momentum.square()).sum((1, 2)) / 2)
        seen.append(in_minority_phase(x := metropolis(x, -x)))
    shares = torch.stack(seen[moves // 5 :]).double().mean(0)
    return jf.Estimate(float(shares.mean()), float(shares.std()) / math.sqrt(chains))


def row(name, target, shape, log_z, draws, declared, seed, options):
    potential, shaped = (target, lambda x: x) if declared else with_no_symmetry(target, shape)
    started = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jf.SamplingWarning)
        generator = jf.fit(potential, seed=seed, progress=False, **options)
        fitted, report = time.process_time(), generator.report
        ensemble = generator.sample(draws, seed=seed)
    sampled, found = time.process_time(), ensemble.log_z
    if log_z is None:
        result = f"minority {ensemble.expectation(lambda x: in_minority_phase(shaped(x)))}"
    else:
        result = jf.Estimate(found.value - log_z, found.error)
    cells = [
        name,
        "yes" if declared else "no",
        f"{fitted - started:.0f} s",
        f"{report.calls / 1e6:.1f} M",
        f"{report.flow_only_ess:.1%}",
        report.calls_per_draw,
        f"{draws:,} in {sampled - fitted:.0f} s",
        result,
        ensemble.expectation(lambda x: target.energy(shaped(x))),
        sum(each.category is jf.SamplingWarning for each in caught),
    ]
    return f"| {' | '.join(map(str, cells))} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--targets", nargs="+", choices=TARGETS, default=list(TARGETS))
    parser.add_argument("--declared", nargs="+", choices=["yes", "no"], default=["yes", "no"])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", action="store_true", help="two small targets, trained briefly")
    arguments = parser.parse_args()
    chosen = QUICK if arguments.quick else {name: TARGETS[name] for name in arguments.targets}
    options = {"training": jf.TrainingOptions(max_steps=100)} if arguments.quick else {}
    print(
        "| target | symmetries | fit | its calls | flow-only ESS | calls a draw | draws "
        "| log Z - reference | mean energy | warnings |"
    )
    print("|---" * 10 + "|")
    for name, case in chosen.items():
        for declared in arguments.declared:
            print(row(name, *case, declared == "yes", arguments.seed, options), flush=True)
    if "phi4-tilted" in chosen:
        share = minority_by_hmc(*TARGETS["phi4-tilted"][:2], arguments.seed)
        print(f"\nHMC with changes of sign gives the minority phase {share}.")
