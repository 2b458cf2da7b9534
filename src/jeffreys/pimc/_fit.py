"""From a classical potential to a generator of ring polymers."""

import os
from dataclasses import replace

import torch

from .._arguments import Device, Numbers, check_instance, whole_number
from .._distiller.algorithm import Distiller
from .._job import Job
from .._options import StageOptions, TemperingOptions, TrainingOptions
from .._potentials.bases import Gaussian
from .._potentials.potential import EnergyFunction, Potential, as_potential
from .._printing import announce
from .._runtime import plain_autograd
from .._tempering.sampler import ParallelTempering
from ._generator import PathGenerator
from ._polymer import Classical, RingPolymer, System
from ._references import from_classical, from_generator


@plain_autograd()
def fit(
    potential: Potential | EnergyFunction,
    dim: int | None = None,
    *,
    beta: float,
    mass: Numbers = 1.0,
    modes: int = 8,
    base: Gaussian | None = None,
    seed: int | None = None,
    device: Device = None,
    dtype: torch.dtype | None = None,
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    tempering: TemperingOptions | None = None,
    training: TrainingOptions | None = None,
    stages: StageOptions | None = None,
) -> PathGenerator:
    """Fit exp(-beta H) for H = sum_i p_i^2 / (2 m_i) + V(x), with hbar = 1.

    The flows are trained on the polymer with `modes` beads, and then refined on their own output.

    Args:
        potential: the classical V, not multiplied by beta. Its coordinates must be unbounded.
        beta: the inverse temperature.
        mass: one number, or one for each coordinate.
        modes: how many of each coordinate's lowest normal modes the flows act on.
        base: a `Gaussian` that covers the classical exp(-beta V). By default a search finds one.
        dim, seed, device, dtype, progress, checkpoint, tempering, training, stages: as in
            `jeffreys.fit`.
    """
    system = System.declare(as_potential(potential, dim), beta, mass)
    modes, stages = whole_number("modes", modes), stages or StageOptions()
    check_instance("base", base or Gaussian(0, 1), Gaussian)
    check_instance("training", training := training or TrainingOptions(), TrainingOptions)
    check_instance("stages", stages, StageOptions)
    sampler = ParallelTempering(
        Classical(system), base=base, options=tempering, device=device, dtype=dtype
    )
    job = Job(system.potential, sampler._device, seed, progress)
    options = {"tempering": tempering, "training": training, "stages": stages}
    physics = {"beta": system.beta, "mass": system.mass.tolist(), "modes": modes}
    with job.running(checkpoint, training.flow, base=base, dtype=dtype, **physics, **options):
        classical = sampler._run(job)
        system = replace(system, differentiable=classical._path.target.differentiable)
        references = from_classical(classical, RingPolymer(system, modes), sampler._options, job)
        first = Distiller(references, training=training, stages=stages)._run(job)
        second = Distiller(
            from_generator(first, system, job),
            training=training,
            stages=replace(stages, ladder=first.ladder),
        )._run(job, first._stages)

    generator = PathGenerator(second._path, second._stages, second.report, first.report)
    # What the first run misses, the second cannot see.
    inherited = (text for text in first.report.warnings if text not in second.report.warnings)
    warnings = (
        *second.report.warnings,
        *(f"In the first run: {text}" for text in inherited),
        *generator._mode_warnings(),
    )
    generator.report = replace(second.report, warnings=warnings, **job.meter.read()._asdict())
    announce(warnings)
    return generator
