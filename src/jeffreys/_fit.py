"""From an energy to a generator."""

import torch

from ._arguments import Device, check_instance
from ._distiller.algorithm import Distiller
from ._distiller.rules import Rules
from ._generator import BoltzmannGenerator
from ._options import StageOptions, TemperingOptions, TrainingOptions
from ._potentials.bases import Base
from ._potentials.potential import EnergyFunction, Potential, as_potential
from ._tempering.sampler import ParallelTempering


def fit(
    potential: Potential | EnergyFunction,
    dim: int | None = None,
    *,
    base: Base | None = None,
    seed: int | None = None,
    device: Device = None,
    dtype: torch.dtype | None = None,
    progress: bool = True,
    tempering: TemperingOptions | None = None,
    training: TrainingOptions | None = None,
    stages: StageOptions | None = None,
) -> BoltzmannGenerator:
    """Run parallel tempering on exp(-energy), and distil it into a generator.

    Args:
        potential: a `Potential`, or a function from torch points `(n, dim)` to energies `(n,)`.
            A `FiniteSum` or a `NoisyPotential` is fitted with reSGLD and noisy estimates.
        dim: the number of coordinates; needed only with a bare function.
        base: a `Gaussian` or a `Uniform` that covers every mode. By default a search finds one.
        seed: makes the fit repeatable on the same machine and number of threads.
        device: where to run. The default is the CPU.
        dtype: what the energy receives and ensembles hold; by default float64 if the energy
            accepts that, else float32.
        progress: whether to show progress bars.
        tempering, training, stages: fix some of what is otherwise chosen automatically.
    """
    # Checked now, so that a slip does not cost a tempering run.
    check_instance("training", training or TrainingOptions(), TrainingOptions)
    check_instance("stages", stages or StageOptions(), StageOptions)
    potential = as_potential(potential, dim)
    Rules.choose(potential, stages or StageOptions())
    sampler = ParallelTempering(
        potential, dim, base=base, options=tempering, device=device, dtype=dtype
    )
    references = sampler.run(seed=seed, progress=progress)
    return Distiller(references, training=training, stages=stages).run(seed=seed, progress=progress)
