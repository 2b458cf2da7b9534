"""From an energy to a generator."""

import os
from typing import Any

import torch
from torch.distributions import Distribution

from ._problems import problem_of
from ._run.arguments import Device, check_instance
from ._run.budget import Limits
from ._run.options import check_switch
from ._run.printing import announce
from ._run.runtime import plain_autograd
from .explore._options import TemperingOptions
from .flows._options import TrainingOptions, check_flow_size
from .generator._fitting import run_fit
from .generator._generator import BoltzmannGenerator, earlier_fit
from .potentials._bases import Base
from .potentials._evaluator import EnergyFunction
from .potentials._potential import Potential, evaluator_of
from .potentials._setting import Setting
from .smc._options import StageOptions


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
    max_time: float | None = None,
    thorough: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    references: Any = None,
    start: BoltzmannGenerator | None = None,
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
            accepts that, else float32. With the default, a GPU or a very wide run may also temper
            in float32, if a trial shows that this changes no energy that matters.
        progress: whether to show progress bars.
        max_calls: a hard cap on the points that this fit evaluates. It plans within it.
        max_time: seconds in which to make the best generator that it can. The result then
            depends on the machine's speed, and so a seed does not repeat it.
        thorough: search eight times as hard for modes, and temper for longer.
        checkpoint: a file that keeps the finished work. The same call resumes from it, and one
            with a larger `max_calls` or `max_time` goes on. Both count all the calls together.
        references: your own samples, in place of tempering: `(n, dim)` of the target, chains,
            named columns, an ArviZ result, NumPy or text files, or a dict of any of these by t.
            They may be biased, but must show every mode.
        start: an earlier fit on the same space, of this potential or a nearby one. Its model is
            tried first, and the search is a quarter as long unless `thorough` is set.
        tempering, training, stages: fix some of what is otherwise chosen automatically.
    """
    # All is checked now, so that a slip does not cost a tempering run.
    check_instance("training", training := training or TrainingOptions(), TrainingOptions)
    check_instance("stages", stages := stages or StageOptions(), StageOptions)
    check_instance("the tempering options", tempering or TemperingOptions(), TemperingOptions)
    evaluator = evaluator_of(potential, dim)
    problem_of(evaluator).rules.check(evaluator, stages)
    setting = Setting.checked(evaluator, base, device, dtype)
    check_flow_size(training, evaluator.space.dim, setting.device)
    if references is not None and tempering:
        raise ValueError("references take the place of tempering, so its options have no use")
    if check_switch("thorough", thorough) and references is not None:
        announce(["thorough=True has no effect with references, since nothing is searched."])
    earlier = None if start is None else earlier_fit(start, setting)
    facts = {"thorough": thorough or None, "start": start and start.report.log_z.value}
    distilled = run_fit(
        setting,
        seed,
        progress,
        limits=Limits.checked(max_calls, max_time, evaluator.least_calls),
        references=references,
        earlier=earlier,
        thorough=thorough,
        checkpoint=checkpoint,
        facts=facts,
        tempering=tempering,
        training=training,
        stages=stages,
    )
    return BoltzmannGenerator(*distilled)
