"""A potential, its base, and where and in what precision they run: what every fit starts from."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch.distributions import Distribution

from .._run.arguments import Device, as_device, check_memory
from .._run.budget import NO_LIMITS, Limits
from .._run.random import Random
from .._run.run import Run
from ..models._model import Model
from ._bases import Base, check_base
from ._energy import TargetEnergy, first_probes, probed
from ._evaluator import Evaluator
from ._priors.base import base_on, fingerprint_of
from ._symmetries import check_not_adrift, check_symmetries

# The search diagonalises a float64 Hessian: it, its symmetric part, the eigenvectors, and two more
# of that size as workspace.
SEARCH_BYTES = 5 * 8


@dataclass(frozen=True)
class Setting:
    evaluator: Evaluator
    base: Base | Distribution | None
    device: torch.device
    dtype: torch.dtype | None

    @classmethod
    def checked(
        cls,
        evaluator: Evaluator,
        base: Base | Distribution | None,
        device: Device,
        dtype: torch.dtype | None,
    ) -> Self:
        check_base(base)
        if evaluator.space.description:
            evaluator.check_supports("symmetries")
        where = as_device(device)
        check_memory("dim", evaluator.space.dim, SEARCH_BYTES, where, squared=True)
        return cls(evaluator, base, where, dtype)

    def new_run(self, seed: int | None, progress: bool, limits: Limits = NO_LIMITS) -> Run:
        return start_run(self.evaluator, self.device, seed, progress, limits)

    def facts(self) -> dict[str, object]:
        """What a checkpoint, or another process, must agree with."""
        base = fingerprint_of(self.base) if isinstance(self.base, Distribution) else self.base
        return self.evaluator.facts() | {"base": base, "dtype": self.dtype}

    def ends(self, run: Run, random: Random) -> tuple[TargetEnergy, Model | None]:
        """The energy as the samplers see it, and the base if there is one yet."""
        space, base = self.evaluator.space, self.evaluator.prior
        if self.base is not None:
            space, base = base_on(self.base, space)
        base = base and base.to(run.device)
        target = probed(self.evaluator.within(run), space, self.dtype, run.device, base)
        run.recognise("start", target, probes := first_probes(space, base, run.device))
        check_symmetries(target, probes, typical=False)
        if base is None:
            check_not_adrift(target, probes)
        return target.within(run, random), base


def start_run(
    evaluator: Evaluator,
    device: torch.device,
    seed: int | None,
    progress: bool,
    limits: Limits = NO_LIMITS,
) -> Run:
    if limits.calls < math.inf:
        evaluator.check_supports("max_calls")
    run = Run(evaluator.potential, device, seed, progress)
    run.budget = evaluator.within(run).budget(limits)
    run.meter.limit = limits.calls
    return run
