"""From an energy to a generator."""

import os
from functools import partial
from typing import Any, cast

import torch
from torch.distributions import Distribution

from ._run.arguments import Device, check_instance
from ._run.options import check_switch
from ._run.printing import announce
from ._run.run import Run
from ._run.runtime import plain_autograd
from .distiller._algorithm import distil, distillation_for
from .distiller._generator import BoltzmannGenerator
from .distiller._options import StageOptions
from .distiller._single_stage import chooses_one_stage
from .distiller._symmetric_stage import single_stage_for
from .potentials._base_energy import BaseEnergy
from .potentials._bases import Base
from .potentials._evaluator import EnergyFunction
from .potentials._path import Path
from .potentials._potential import Potential, evaluator_of
from .potentials._setting import Setting
from .tempering._given import adopt, fingerprint
from .tempering._given_samples import as_rows, read_samples
from .tempering._options import TemperingOptions
from .tempering._parallel_tempering import set_up
from .tempering._references import ReferenceSet
from .tempering._tempering import FULL, Effort
from .training._mixture_fit import MixtureFit, fit_mixture
from .training._options import TrainingOptions, check_flow_size

# Tempering, by how much the search has left unexplained. Its work is to find what the search
# missed, and the more modes or the stranger the shape, the likelier that is. A cap cuts the search
# short, so then it always gets the most.
GOOD_MIXTURE = 0.5  # CESS
ONE_NORMAL = Effort(rough=True, chains=8, longest=16, short_rounds=0)
SEVERAL_NORMALS = Effort(rough=True, chains=16, longest=64, short_rounds=1)
UNEXPLAINED = Effort(rough=True, chains=32, longest=128, short_rounds=2)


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
    thorough: bool = False,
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
        thorough: search eight times as hard for modes, and temper until the chains have mixed.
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
    space = evaluator.space
    check_flow_size(training, space.dim, setting.device)
    samples = None
    if references is not None:
        samples = read_samples(as_rows(references, space.layout), space.names)
    if samples and tempering:
        raise ValueError("references take the place of tempering, so its options have no use")

    run = setting.new_run(seed, progress, max_calls)
    options = {"tempering": tempering, "training": training, "stages": stages}
    call = (
        setting.facts()
        | options
        | {
            "max_calls": max_calls,
            "thorough": check_switch("thorough", thorough) or None,
            "references": samples and fingerprint(samples),
        }
    )
    tempering = tempering or TemperingOptions()
    move = stages.move or tempering.move
    with run.running(call, checkpoint, {"flow": training.flow, "move": move, "space": space}):
        single = chooses_one_stage(evaluator, training, stages)
        mixture = None
        if samples:
            random = run.random("references")
            found = adopt(samples, *setting.ends(run, random), run, random)
        else:
            found, mixture = _explore(
                setting, tempering, training if single else None, thorough, run
            )
        kind = partial(single_stage_for(found.path.target.space), mixture=mixture)
        distilled = distil(found, training, stages, run, kind=kind if single else None)
    announce(distilled.report.warnings)
    return BoltzmannGenerator(*distilled)


def _explore(
    setting: Setting,
    options: TemperingOptions,
    training: TrainingOptions | None,
    thorough: bool,
    run: Run,
) -> tuple[ReferenceSet, MixtureFit | None]:
    """Search, try a mixture, and temper. With no `training`, every rung needs references."""
    tempering, base = set_up(setting, options, run)
    with run.recording(run.budget.limited):
        basins = tempering.search(base, thorough)
        path = Path(base or cast(BaseEnergy, basins.cover), tempering.target)
        heavy, mixture, effort = basins.heavy(), None, FULL
        if training and path.target.space.symmetries:
            effort = UNEXPLAINED  # a normal for each basin would show only the copies that it met
        elif training and heavy.labels is not None and heavy.scales is not None:
            walkers, random = (heavy.points, heavy.labels, heavy.scales), tempering.random
            work = partial(fit_mixture, path, *walkers, training.enough_cess, run.budget, random)
            mixture, effort = run.step("mixture", work, random), UNEXPLAINED
            if mixture and mixture.cess > GOOD_MIXTURE and not run.budget.capped:
                effort = ONE_NORMAL if mixture.is_plain and mixture.basins == 1 else SEVERAL_NORMALS
        if (
            thorough
            or options.ladder is not None
            or options.references != TemperingOptions.references
        ):
            effort = FULL
        return tempering.references(path.base, basins, effort), mixture
