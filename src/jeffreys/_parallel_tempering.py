"""Parallel tempering with nothing to tune."""

from collections.abc import Callable, Sized
from typing import cast

import torch
from torch.distributions import Distribution

from ._problems import problem_of
from ._run.arguments import Device, check_instance, check_memory
from ._run.printing import announce
from ._run.random import Random
from ._run.run import Run
from ._run.runtime import plain_autograd
from .explore._ladder import MIN_RUNGS
from .explore._options import TemperingOptions
from .explore._references import References, ReferenceSet
from .explore._scans import BLOCK
from .explore._search import OPEN_WALKERS
from .explore._tempering import Tempering
from .models._model import Model
from .potentials._bases import Base
from .potentials._energy import TargetEnergy
from .potentials._evaluator import EnergyFunction
from .potentials._potential import Potential, evaluator_of
from .potentials._setting import Setting


class ParallelTempering:
    """Non-reversible parallel tempering along U_t = (1 - t) U_0 + t U, with nothing to tune.

    On a `FiniteSum` or a `NoisyPotential` it is reSGLD, whose references are slightly biased.

    Args:
        potential: a `Potential`, or an energy function together with `dim`.
        base: a `Gaussian`, a `Uniform` or a torch distribution, for U_0. By default it is the
            prior of a `Posterior`, or else a search finds one.
        options: a `TemperingOptions`.
        device: where the chains live.
        dtype: what the energy receives; by default float64 if it accepts that, else float32.
            With the default, a GPU or a very wide run may use float32 where that is seen to do.

    Examples:
        >>> references = ParallelTempering(lambda x: x[:, 0] ** 2, 1).run(seed=0, progress=False)
        >>> round(references.ensemble().expectation(lambda x: x[:, 0] ** 2).value, 1)
        0.5
    """

    def __init__(
        self,
        potential: Potential | EnergyFunction,
        dim: int | None = None,
        *,
        base: Base | Distribution | None = None,
        options: TemperingOptions | None = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        self._setting = Setting.checked(evaluator_of(potential, dim), base, device, dtype)
        self._options = options or TemperingOptions()
        check_instance("the tempering options", self._options, TemperingOptions)

    @plain_autograd()
    def run(self, *, seed: int | None = None, progress: bool = True) -> References:
        """Search, tune and sample until the references are good enough."""
        run = self._setting.new_run(seed, progress)
        with run.running(self._setting.facts() | {"tempering": self._options}):
            found = temper(
                problem_of(self._setting.evaluator).tempering, self._setting, self._options, run
            )
        announce(found.report.warnings)
        return References(found)


def temper(
    kind: Callable[..., Tempering], setting: Setting, options: TemperingOptions, run: Run
) -> ReferenceSet:
    """A full run, whose references can be used as they are."""
    target, base = checked_ends(setting, options, run, random := run.random("tempering"))
    tempering = kind(target, options, run, random)
    basins = tempering.search(base)
    return tempering.references(base or cast(Model, basins.cover), basins)


def checked_ends(
    setting: Setting, options: TemperingOptions, run: Run, random: Random
) -> tuple[TargetEnergy, Model | None]:
    """Refuse before the search what cannot fit. Each size is the least that the run could need."""
    dim = setting.evaluator.space.dim
    rungs = MIN_RUNGS if options.ladder is None else len(cast(Sized, options.ladder))
    if options.chains:
        # A chain has a state at each rung, and a block of fresh ones from the base. A state is a
        # point, two gradients and two energies.
        check_memory("chains", options.chains, 8 * (3 * dim + 2) * (BLOCK + rungs), run.device)
    if not run.budget.limited:  # a budget keeps fewer
        check_memory("references", options.references, 8 * (dim + 1), run.device)
    target, base = setting.ends(run, random)
    if not (target.differentiable or run.budget.limited):  # each walker has a Hessian of its own
        check_memory("with no gradient, dim", dim, 8 * OPEN_WALKERS, run.device, squared=True)
    return target, base
