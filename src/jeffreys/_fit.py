"""From an energy to a generator."""

import os
from typing import Any

import torch

from ._arguments import Device, check_instance
from ._distiller.algorithm import Distiller
from ._distiller.rules import Rules
from ._generator import BoltzmannGenerator
from ._job import Job
from ._options import StageOptions, TemperingOptions, TrainingOptions
from ._potentials.bases import Base
from ._potentials.potential import EnergyFunction, Potential, as_potential
from ._printing import announce
from ._runtime import plain_autograd
from ._tempering.given import adopt, fingerprint, read_samples
from ._tempering.sampler import ParallelTempering
from ._training.guide import teacher


@plain_autograd()
def fit(
    potential: Potential | EnergyFunction,
    dim: int | None = None,
    *,
    base: Base | None = None,
    seed: int | None = None,
    device: Device = None,
    dtype: torch.dtype | None = None,
    progress: bool = True,
    max_calls: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    references: Any = None,
    tempering: TemperingOptions | None = None,
    training: TrainingOptions | None = None,
    stages: StageOptions | None = None,
) -> BoltzmannGenerator:
    """Run parallel tempering on exp(-energy), and distil it into a generator.

    Under `torchrun`, the processes share the work, and each gets the whole result.

    Args:
        potential: a `Potential`, or a function from torch points `(n, dim)` to energies `(n,)`.
            A `FiniteSum` or a `NoisyPotential` is fitted with reSGLD and noisy estimates.
        dim: the number of coordinates; needed only with a bare function.
        base: a `Gaussian` or a `Uniform` that covers every mode. By default it is the prior of
            a `Posterior`, or else a search finds one.
        seed: makes the fit repeatable on the same machine and number of threads.
        device: where to run. The default is the CPU.
        dtype: what the energy receives and ensembles hold; by default float64 if the energy
            accepts that, else float32.
        progress: whether to show progress bars.
        max_calls: a hard cap on the points that this fit evaluates. It plans within it.
        checkpoint: a file that keeps the finished work. The same call resumes from it.
        references: your own samples, in place of tempering: `(n, dim)` of the target, a dict of
            them by t, or a .npy or .npz file. They may be biased, but must show every mode.
        tempering, training, stages: fix some of what is otherwise chosen automatically.
    """
    # All is checked now, so that a slip does not cost a tempering run.
    check_instance("training", training := training or TrainingOptions(), TrainingOptions)
    check_instance("stages", stages := stages or StageOptions(), StageOptions)
    potential = as_potential(potential, dim)
    Rules.choose(potential, stages)
    sampler = ParallelTempering(potential, base=base, options=tempering, device=device, dtype=dtype)
    samples = None if references is None else read_samples(references, potential.dim)
    if samples and tempering:
        raise ValueError("references take the place of tempering, so its options have no use")

    job = Job(potential, sampler._device, seed, progress, max_calls)
    options = {"tempering": tempering, "training": training, "stages": stages}
    given = samples and fingerprint(samples)
    with job.running(
        checkpoint, training.flow, base=base, dtype=dtype, references=given, **options
    ):
        if samples:
            random = job.random("references")
            found = adopt(samples, *sampler._ends(job, random), job, random)
        else:
            found = sampler._run(job, teacher(potential, training, stages, job))
        generator = Distiller(found, training=training, stages=stages)._run(job)
    announce(generator.report.warnings)
    return generator
