"""From an energy to a generator."""

import os
from typing import Any

import torch
from torch.distributions import Distribution

from ._run.arguments import Device, check_instance
from ._run.printing import announce
from ._run.runtime import plain_autograd
from .distiller._algorithm import distil, distillation_for
from .distiller._generator import BoltzmannGenerator
from .distiller._options import StageOptions
from .potentials._bases import Base
from .potentials._evaluator import EnergyFunction
from .potentials._potential import Potential, evaluator_of
from .potentials._setting import Setting
from .tempering._given import adopt, fingerprint
from .tempering._given_samples import read_samples
from .tempering._options import TemperingOptions
from .tempering._parallel_tempering import temper
from .training._options import TrainingOptions, check_flow_size
from .training._proposal import proposal_trainer


@plain_autograd()
def fit(
    potential: Potential | EnergyFunction,
    dim: int | None = None,
    *,
    base: Base | Distribution | None = None,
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
        base: a `Gaussian`, a `Uniform` or any torch distribution that covers every mode. By
            default it is the prior of a `Posterior`, or else a search finds one.
        seed: makes the fit repeatable on the same machine and number of threads.
        device: where to run. The default is the CPU.
        dtype: what the energy receives and ensembles hold; by default float64 if the energy
            accepts that, else float32.
        progress: whether to show progress bars.
        max_calls: a hard cap on the points that this fit evaluates. It plans within it.
        checkpoint: a file that keeps the finished work. The same call resumes from it.
        references: your own samples, in place of tempering: `(n, dim)` of the target, chains,
            named columns, an ArviZ result, NumPy or text files, or a dict of any of these by t.
            They may be biased, but must show every mode. Rows of absurd energy are left out.
        tempering, training, stages: fix some of what is otherwise chosen automatically.
    """
    # All is checked now, so that a slip does not cost a tempering run.
    check_instance("training", training := training or TrainingOptions(), TrainingOptions)
    check_instance("stages", stages := stages or StageOptions(), StageOptions)
    check_instance("the tempering options", tempering or TemperingOptions(), TemperingOptions)
    evaluator = evaluator_of(potential, dim)
    distillation_for(evaluator).check(evaluator, stages)
    setting = Setting.checked(evaluator, base, device, dtype)
    check_flow_size(training, evaluator.space.dim, setting.device)
    samples = None if references is None else read_samples(references, evaluator.space.names)
    if samples and tempering:
        raise ValueError("references take the place of tempering, so its options have no use")

    run = setting.new_run(seed, progress, max_calls)
    options = {"tempering": tempering, "training": training, "stages": stages}
    call = (
        setting.facts()
        | options
        | {"max_calls": max_calls, "references": samples and fingerprint(samples)}
    )
    tempering = tempering or TemperingOptions()
    with run.running(
        call, checkpoint, {"flow": training.flow, "move": stages.move or tempering.move}
    ):
        if samples:
            random = run.random("references")
            found = adopt(samples, *setting.ends(run, random), run, random)
        else:
            one_stage = stages.ladder in (None, (0, 1))
            found = temper(
                setting, tempering, run, proposal_trainer(training, run) if one_stage else None
            )
        distilled = distil(found, training, stages, run)
    announce(distilled.report.warnings)
    return BoltzmannGenerator(*distilled)
