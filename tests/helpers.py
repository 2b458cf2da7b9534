import math
from dataclasses import replace

import pytest
import torch

import jeffreys as jf
from jeffreys._run.random import Random
from jeffreys.ensemble._ensemble import draws_of
from jeffreys.moves._move import Tuning
from jeffreys.moves._tuned import TunedMove
from jeffreys.potentials._energy import pull_back
from jeffreys.potentials._evaluator import Evaluator
from jeffreys.potentials._path import Path
from jeffreys.potentials._potential import evaluator_of
from jeffreys.potentials._priors.base import base_on

CPU = torch.device("cpu")
LOG_SQRT_TAU = 0.5 * math.log(math.tau)
SIGMAS = 4.5  # a true error bar fails this once in 150,000 comparisons
TWO_MODES = jf.targets.GaussianMixture(
    [[-3, 0], [3, 1]], [[[0.3, 0.1], [0.1, 0.2]], [[0.5, 0], [0, 0.1]]], [0.3, 0.7]
)
THREE_STAGES = jf.StageOptions(ladder=[0.03, 0.2, 1])
SHORT = jf.TemperingOptions(references=8192)


def with_slow(cases, *slow):
    """The cases of a parametrised test, with these left to `make test-all`."""
    return [pytest.param(case, marks=[pytest.mark.slow] * (case in slow)) for case in cases]


def quick_fit(potential, dim=None, *, steps=150, seed=0, **options):
    options = {"training": jf.TrainingOptions(max_steps=steps), "tempering": SHORT} | options
    return jf.fit(potential, dim, seed=seed, progress=False, **options)


def assert_agrees(estimate, truth, max_error):
    """Within the stated error, which is itself small enough for that to mean something."""
    value, error, truth = (
        torch.as_tensor(x, dtype=torch.float64) for x in (estimate.value, estimate.error, truth)
    )
    assert (error <= max_error).all(), estimate
    assert ((value - truth).abs() <= SIGMAS * error + 1e-6).all(), (estimate, truth)


def unbounded(ensemble, truth):
    """The estimate of log Z behind what may be only a bound, which must hold."""
    assert not ensemble.log_z.bound or ensemble.log_z.value <= truth + 1e-6, ensemble.log_z
    return replace(draws_of(ensemble), converged=True).log_z()


def mean_of(values):
    """The estimate from independent, equally weighted values along the first axis."""
    values = values.double()
    return jf.Estimate(values.mean(0), values.std(0) / math.sqrt(len(values)))


def rng(seed=0, device=CPU):
    return Random(seed, "test", device)


def make_path(potential, base, device=CPU):
    evaluator = potential if isinstance(potential, Evaluator) else evaluator_of(potential)
    space, energy = base_on(base, evaluator.space)
    return Path(energy.to(device), pull_back(evaluator, space, device, random=rng(device=device)))


def tuned(move, step, factor):
    return TunedMove(move, Tuning(step, factor))


def bowl(x):
    return 0.5 * x.square().sum(1)


def ways_in(report):
    """What it says of how its inner loops ran."""
    return next(note for note in report.notes if note.startswith("Inner loops"))
