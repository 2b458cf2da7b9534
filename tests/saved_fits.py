"""The small fits behind the files in tests/data, written with released names only.

To add the files of a new format version, run this module with that release installed:

    python tests/saved_fits.py tests/data/version-N
"""

import itertools
import json
import math
import sys
import warnings
from pathlib import Path

import torch
from nflows.transforms import LULinear
from scipy import stats

import jeffreys as jf

DATA = torch.linspace(-1, 1, 6)
LOG_SQRT_TAU = 0.5 * math.log(math.tau)
SMALL = {
    "seed": 0,
    "progress": False,
    "tempering": jf.TemperingOptions(references=256, chains=8, max_scans=64),
    "training": jf.TrainingOptions(max_steps=12, bins=4, hidden=2),
}
TWO_STAGES = jf.StageOptions(ladder=[0.3, 1], moves=1)
UNTUNED = {"training": None, "tempering": None}
ONE_STAGE = jf.StageOptions(ladder=[1], moves=1)


def bowl(x):
    return 0.5 * x.square().sum(1)


def unchanged(values):
    return values


# Each returns a potential, its exact log Z, and the options of its fit. `watch` sees every call.


def searched(watch=unchanged):
    def energy(x):
        return watch(2 * (x[:, 0] - 3) ** 2 + x[:, 1] + 0 * x[:, 2] + 0 * x[:, 3])

    ranges = {"bounds": {1: (0, None), 2: (0, 2)}, "periodic": {3: (0, 3)}}
    return jf.Potential(energy, 4, **ranges), math.log(6 * math.sqrt(math.pi / 2)), {}


def no_gradient(watch=unchanged):
    potential = jf.Potential(lambda x: watch(4 * bowl(x.detach())), 1)
    options = {"base": jf.Uniform(-6, 6), "stages": TWO_STAGES, "max_calls": 20_000}
    return potential, LOG_SQRT_TAU - math.log(2), options


def single_precision(watch=unchanged):
    matrix = torch.eye(2, dtype=torch.float32)
    potential = jf.Potential(lambda x: watch(bowl(x @ matrix)), 2)
    return potential, 2 * LOG_SQRT_TAU, {"base": jf.Gaussian(0, 2)}


def posterior(watch=unchanged):
    prior = {"rate": stats.expon(), "level": torch.distributions.Normal(0, 1)}
    potential = jf.Posterior(lambda x: watch(-x[:, 0] - 1.5 * x[:, 1] ** 2).detach(), prior)
    return potential, math.log(1 / 4), {"max_calls": 4000}


def custom_flow(watch=unchanged):
    options = {
        "references": jf.Gaussian([0, 0], 1).sample(200, seed=0),
        "tempering": None,
        "training": jf.TrainingOptions(max_steps=12, flow=LULinear),
        "max_calls": 4000,
    }
    return jf.Potential(lambda x: watch(bowl(x)), 2), 2 * LOG_SQRT_TAU, options


def finite_sum(watch=unchanged, stages=ONE_STAGE):
    terms = jf.FiniteSum(lambda x, index: watch((x - DATA[index]) ** 2), 1, size=6, batch_size=3)
    return terms, 0.5 * math.log(math.pi) - 7 / 15, {"base": jf.Gaussian(0, 2), "stages": stages}


def surrogate(watch=unchanged):
    return finite_sum(watch, jf.StageOptions(ladder=[1], weights="surrogate"))


def noisy(watch=unchanged):
    noise = torch.Generator().manual_seed(0)
    potential = jf.NoisyPotential(
        lambda x: watch(bowl(x) + 0.1 * x[:, 0] * torch.randn(len(x), generator=noise)), 1
    )
    return potential, LOG_SQRT_TAU, {"stages": ONE_STAGE}


def path_integral(watch=unchanged):
    # Eight beads in a unit well at beta = 2.
    frequencies = (8 * torch.sin(math.pi * torch.arange(8) / 8)).square() + 1
    log_z = -float((frequencies.sqrt() / 4).log().sum())
    return jf.Potential(lambda x: watch(bowl(x)), 1), log_z, {"beta": 2, "modes": 2}


def mixture(watch=unchanged):
    prior = [torch.distributions.Normal(0, 1)] * 2
    return jf.Posterior(lambda x: watch(-3 * bowl(x)), prior), math.log(1 / 4), UNTUNED


def annealed(watch=unchanged):
    def valley(x):
        return watch(bowl(x[:, :1]) + bowl(3 * (x[:, 1:] - x[:, :1] ** 2)))

    options = {"stages": jf.StageOptions(min_cess=0.95)}
    return jf.Potential(valley, 2), 2 * LOG_SQRT_TAU - math.log(3), options


def funnel(watch=unchanged):
    def energy(x):
        return watch(x[:, 0] ** 2 / 8 + x[:, 0] + bowl(x[:, 1:] / x[:, :1].exp()))

    return jf.Potential(energy, 2), 2 * LOG_SQRT_TAU + math.log(2), UNTUNED


def pair(watch=unchanged):
    def spring(x):
        return watch(bowl(x[:, 0] - x[:, 1]))

    potential = jf.Potential(spring, space=jf.spaces.Particles(2, 2))
    return potential, 2 * LOG_SQRT_TAU - math.log(2), UNTUNED


def lattice(watch=unchanged):
    potential = jf.Potential(lambda x: watch(bowl(x.flatten(1))), space=jf.spaces.Lattice((2, 2)))
    return potential, 4 * LOG_SQRT_TAU, {"base": jf.Gaussian(0, 2)}


def hierarchy(watch=unchanged):
    def energy(x):
        return watch(2 * x[:, 0] ** 2 + 33 * x[:, 0] + bowl(x[:, 1:] / x[:, :1].exp()))

    return jf.Potential(energy, 34), 34 * LOG_SQRT_TAU - math.log(2), UNTUNED


def labelled(watch=unchanged):
    def energy(x):
        return watch(bowl(x.sort(1).values - 12 * torch.arange(3)))

    return jf.Potential(energy, 3), 3 * LOG_SQRT_TAU + math.log(6), UNTUNED


KINDS = [searched, no_gradient, single_precision, posterior, custom_flow]
KINDS += [finite_sum, surrogate, noisy, path_integral, mixture, annealed, funnel, pair, lattice]
KINDS += [hierarchy, labelled]
FINISHED = [searched, no_gradient, posterior, custom_flow, surrogate, path_integral, mixture]
FINISHED += [hierarchy]
# The share of the unbroken fit's calls after which each was interrupted.
INTERRUPTED = [(searched, 0.3), (searched, 0.8), (searched, 0.99), (posterior, 0.7)]
INTERRUPTED += [(posterior, 0.95), (custom_flow, 0.6), (finite_sum, 0.9), (path_integral, 0.9)]
INTERRUPTED += [(mixture, 0.9), (lattice, 0.9), (no_gradient, 0.9)]


def fit(kind, watch=unchanged, **more):
    potential, _, options = kind(watch)
    return (jf.pimc.fit if "beta" in options else jf.fit)(potential, **SMALL | options | more)


def draws(generator, n):
    beads = {"beads": 8} if isinstance(generator, jf.pimc.PathGenerator) else {}
    return generator.sample(n, seed=1, **beads)


def main(folder):
    def interrupt(last):
        counter = itertools.count()

        def watch(values):
            if next(counter) == last:
                raise KeyboardInterrupt
            return values

        return watch

    facts, batches = {}, {}
    for kind in KINDS:
        name, seen = kind.__name__, []
        checkpoint = folder / f"{name}.checkpoint" if kind in FINISHED else None
        generator = fit(
            kind, lambda values, seen=seen: seen.append(1) or values, checkpoint=checkpoint
        )
        batches[kind] = len(seen)
        generator.save(folder / f"{name}.generator")
        points = draws(generator, 3).points
        report = generator.report
        facts[name] = {
            "points": points.tolist(),
            "log_prob": generator.log_prob(points).tolist(),
            "ladder": generator.ladder,
            "log_z": [report.log_z.value, report.tempering.log_z.value],
            "calls": [report.calls, report.tempering.calls],
            "steps": [stage.steps for stage in report.stages],
            "warnings": len(report.warnings),
        }
    for kind, share in INTERRUPTED:
        file = folder / f"{kind.__name__}-{share}.checkpoint"
        try:
            fit(kind, interrupt(int(share * batches[kind])), checkpoint=file)
        except KeyboardInterrupt:
            continue
        raise RuntimeError(f"{file} was not interrupted")
    (folder / "facts.json").write_text(json.dumps(facts) + "\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore", jf.SamplingWarning)
    main(Path(sys.argv[1]))
