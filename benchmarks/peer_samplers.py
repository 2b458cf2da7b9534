"""Each sampler of the comparison, with its defaults, on a target with a uniform prior on a box."""

import importlib
import io
import math
import tempfile
import warnings
from contextlib import redirect_stdout
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from isolated import Stopwatch, peak_memory
from scipy import stats

import jeffreys as jf

BOXES = {
    "Mixture3D": (-12, 12),
    "GMM40": (-50, 50),
    "Rosenbrock": (-1.6, 6.5),
    "Rastrigin": (-6, 6),
    "ManyWell": (-5, 5),
}
DRAWS, DEAR_CALLS, DEAR_DRAWS = 100_000, 40_000, 10_000
POCOMC_SAMPLES, NAUTILUS_SAMPLES, MORE = 4096, 10_000, 1.25  # their defaults; a run's extension


class Counted:
    """A target's energy that counts its points, and apart from them those that need a gradient."""

    def __init__(self, name):
        self.target, self.box = getattr(jf.targets, name)(), BOXES[name]
        self.dim, self.calls, self.gradients = self.target.dim, 0, 0
        self.log_volume = self.dim * math.log(self.box[1] - self.box[0])

    def energy(self, x):
        self.calls += len(x)
        self.gradients += len(x) * x.requires_grad
        return self.target.energy(x)

    def log_likelihood(self, x):
        return -self.energy(torch.from_numpy(x)).numpy()


class Result(NamedTuple):
    log_z: float
    points: np.ndarray
    weights: np.ndarray
    draw_more: object  # a function that returns how many effective samples it has added


def _fitted(energy, counted, seed, draws, **options):
    base = jf.Uniform(*counted.box)
    generator = jf.fit(energy, counted.dim, base=base, seed=seed, progress=False, **options)
    ensemble = generator.sample(draws, seed=seed)

    def draw_more():
        # Resampling resets the ESS, so samples are valued by the errors that they give.
        more = generator.sample(draws, seed=seed + 1)
        if len(generator.ladder) == 2:
            return draws * more.ess
        means, squares = (more.expectation(lambda x, power=power: x**power) for power in (1, 2))
        return float(((squares.value - means.value**2) / means.error**2).median())

    return Result(ensemble.log_z.value, *ensemble.to_numpy(), draw_more)


def jeffreys(counted, seed):
    return _fitted(counted.energy, counted, seed, DRAWS)


def capped(counted, seed, max_calls=DEAR_CALLS, draws=DEAR_DRAWS):
    def no_gradient(x):
        return counted.energy(x.detach())

    return _fitted(no_gradient, counted, seed, draws, max_calls=max_calls)


def at_equal_calls(counted, seed, calls):
    """The fit and the draws together, in the same proportion."""
    draws = calls * DEAR_DRAWS // (DEAR_CALLS + DEAR_DRAWS)
    return capped(counted, seed, calls - draws, draws)


def plain_smc(counted, seed):
    identities = jf.TrainingOptions(max_steps=0)
    return _fitted(counted.energy, counted, seed, DRAWS // 5, training=identities)


def tempering(counted, seed):
    sampler = jf.ParallelTempering(counted.energy, counted.dim, base=jf.Uniform(*counted.box))
    references = sampler.run(seed=seed, progress=False)
    return Result(references.log_z.value, *references.ensemble().to_numpy(), None)


def pocomc(counted, seed):
    from pocomc import Prior, Sampler

    low, high = counted.box
    sampler = Sampler(
        Prior(counted.dim * [stats.uniform(low, high - low)]),
        counted.log_likelihood,
        vectorize=True,
        pytorch_threads=torch.get_num_threads(),
        random_state=seed,
    )
    sampler.run(progress=False)

    def effective():
        return 1 / np.square(sampler.posterior()[1]).sum()

    def draw_more():
        before = effective()
        with tempfile.TemporaryDirectory() as folder, redirect_stdout(io.StringIO()):
            sampler.save_state(state := Path(folder) / "run.state")
            more = round(MORE * POCOMC_SAMPLES)
            sampler.run(n_total=more, n_evidence=0, progress=False, resume_state_path=state)
        return effective() - before

    return Result(sampler.evidence()[0] + counted.log_volume, *sampler.posterior()[:2], draw_more)


def nautilus(counted, seed):
    from nautilus import Sampler

    low, high = counted.box
    sampler = Sampler(
        lambda cube: low + (high - low) * cube,
        counted.log_likelihood,
        n_dim=counted.dim,
        vectorized=True,
        seed=seed,
    )
    sampler.run()

    def draw_more():
        before = sampler.n_eff
        sampler.run(n_eff=MORE * max(before, NAUTILUS_SAMPLES))
        return sampler.n_eff - before

    points, log_weights, _ = sampler.posterior()
    return Result(sampler.log_z + counted.log_volume, points, np.exp(log_weights), draw_more)


SAMPLERS = {
    "jeffreys": jeffreys,
    "pocoMC": pocomc,
    "nautilus": nautilus,
    "jeffreys, 50,000 calls": capped,
    "jeffreys, pocoMC's calls": at_equal_calls,
    "tempering alone": tempering,
    "plain SMC": plain_smc,
}


def measure(name, target, seed, pocomc_calls):
    """Yield what is known once the run has finished, and then its rate of further samples."""
    warnings.simplefilter("ignore", jf.SamplingWarning)
    sampler, counted = SAMPLERS[name], Counted(target)
    if sampler in (pocomc, nautilus):
        importlib.import_module(sampler.__name__)  # so that the import is not timed
    watch = Stopwatch()
    result = sampler(counted, seed, *[pocomc_calls] * (sampler is at_equal_calls))
    seconds, exact = watch.read(), counted.target
    modes = exact.modes(torch.from_numpy(result.points)).double().numpy()
    masses = result.weights @ modes / result.weights.sum()
    yield {
        "seconds": seconds,
        "calls": counted.calls,
        "gradients": counted.gradients,
        "bytes": peak_memory(),
        "log Z": float(abs(result.log_z - exact.log_z)),
        "modes": float(np.abs(masses - exact.mode_weights.numpy()).max()),
    }
    if result.draw_more:
        watch = Stopwatch()
        yield {"rate": float(result.draw_more()) / watch.read()}
