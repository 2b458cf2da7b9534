"""reSGLD: what tempering and its search do differently when the energy is only estimated."""

from dataclasses import dataclass, replace
from typing import cast

import torch
from torch import Tensor

from .._run.random import Random
from .._run.run import Run
from ..diagnostics._references import energy_warnings
from ..explore._basins import Basins
from ..explore._options import TemperingOptions
from ..explore._references import ReferenceSet
from ..explore._replica_exchange import SwapRule
from ..explore._scans import Chains
from ..explore._tempering import Progress, Tempering
from ..explore._walkers import Walking
from ..moves._mala import MALA
from ..moves._move import Density, Info, Move, Tuning
from ..potentials._energy import TargetEnergy
from ..potentials._path import Path, State, Tempered
from ._estimates import FiniteSumEnergy, anchored, estimates_of, spread_over
from ._sgld import LEG, SGLD, UNADJUSTED

TRIALS = 8  # estimates from which a variance is measured
CHEAP_SWAP = 16  # mini-batches


@dataclass(frozen=True)
class ExactSwaps(SwapRule):
    full: TargetEnergy

    def prepare(self, state: State) -> State:
        return state._replace(target_energy=self.full.value(state.points))


@dataclass(frozen=True)
class CorrectedSwaps(SwapRule):
    """Taking off half the variance of the log-ratio makes a swap exact for normal noise."""

    variance: Tensor | float  # (rungs - 1, 1): of each pair's difference in energy

    def log_ratio(self, gap: Tensor, spacing: Tensor) -> Tensor:
        return super().log_ratio(gap, spacing) - 0.5 * spacing.square() * self.variance


class RemeasuredMALA(MALA):
    """A walker would stick at a lucky estimate, so a move is judged against a fresh one."""

    def step(
        self, state: State, density: Density, tuning: Tuning, random: Random
    ) -> tuple[State, Info]:
        path = cast(Tempered, density).path
        with (target := estimates_of(path.target)).same_noise():
            fresh = path.state(state.points)
            if not target.shares_noise:
                doubt = (fresh.target_energy - state.target_energy).abs().nan_to_num(0, 0)
                fresh = fresh._replace(target_energy=fresh.target_energy + doubt)
            return super().step(fresh, density, tuning, random)


class NoisyWalking(Walking):
    move, exact = RemeasuredMALA(), False

    def level(self, energies: Tensor) -> tuple[Tensor, Tensor]:
        finite = torch.where(energies.isfinite(), energies, torch.nan)
        level = finite.nanmean(1, keepdim=True)
        noise = (finite - level).square().nanmean(1).sqrt()
        return level[:, 0].nan_to_num(torch.inf, torch.inf), noise.nan_to_num(0)


class ReSGLD(Tempering):
    walking = NoisyWalking()
    economy = 4  # SGLD is slower to forget its start, and its bias makes more references idle

    def __init__(
        self, target: TargetEnergy, options: TemperingOptions, run: Run, random: Random
    ) -> None:
        self._full, self._estimates = target, estimates_of(target)
        if not target.differentiable:
            raise ValueError(
                f"a {target.evaluator.kind} is sampled by its gradient, but autograd cannot pass "
                "this one. Write it in torch, without detaching, or fit the full energy as a "
                "Potential."
            )
        if options.swaps == "exact" and not self._estimates.shares_noise:
            raise ValueError("swaps='exact' needs the exact energy, which a NoisyPotential lacks")
        refuse_move(options.move)
        cheap = self._estimates.shares_noise and self._estimates.saving <= CHEAP_SWAP
        self._swaps = options.swaps or ("exact" if cheap else "corrected")
        super().__init__(self._estimates, options, run, random)

    def chosen_move(self) -> Move:
        """An exact swap is expensive, so it is worth several steps."""
        return SGLD(min(LEG, round(self._estimates.saving)) if self._swaps == "exact" else 1)

    def prepare(self, before: Progress) -> tuple[Chains, Tensor | None]:
        """Move the anchors to where the chains are, and measure the swaps' noise."""
        chains, anchors = super().prepare(before)
        points, chains.caveat = chains.replicas.state.points, UNADJUSTED
        if self._estimates.shares_noise and self.options.anchors:
            t = chains.ladder[:, None].expand(points.shape[:2]).flatten()
            anchors = spread_over(
                points.flatten(0, 1), t, self.options.anchors, self.path.base, self.random
            )
            chains.path = anchored(self.path, anchors)
            chains.replicas = chains.replicas._replace(state=chains.path.state(points))
        if self._swaps == "corrected":
            differences = torch.stack(
                [chains.path.target.value(points).diff(dim=0) for _ in range(TRIALS)]
            )
            chains.swaps = CorrectedSwaps(
                differences.var(0).nanmedian(1, keepdim=True).values.nan_to_num(0)
            )
        elif self._swaps == "exact":
            chains.swaps = ExactSwaps(self._full)
        return chains, anchors

    def warnings(self, points: Tensor, energies: Tensor) -> tuple[str, ...]:
        return energy_warnings(self.target, points, energies, is_noisy=True)

    def finish(self, done: Progress, basins: Basins, name: str) -> ReferenceSet:
        found = super().finish(done, basins, name)
        if isinstance(self._full, FiniteSumEnergy) and done.extra is not None:
            self._full.estimates = self._full.estimates.anchored(done.extra, self.path.base)
        return replace(found, path=Path(self.path.base, self._full))


def refuse_move(move: Move | None) -> None:
    if move is not None:
        raise ValueError(
            "move= needs an exact energy for its Metropolis test. A noisy one is moved by "
            "stochastic gradients; to choose a move, fit the full energy as a Potential."
        )
