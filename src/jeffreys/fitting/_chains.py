"""Chains at the target. Tempering's cold rung is small, and these go on from it more cheaply."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._run.budget import Budget
from .._run.random import Random
from ..models._sample import HELD_OUT_SHARE, Sample
from ..moves._local import local_move, run_until_mixed
from ..moves._tuned import TunedMove
from ..potentials._path import Path

CHAINS, FEWEST_CHAINS, CHAINS_SHARE = 256, 16, 0.002  # fewer cannot show a shape; of a budget
CALLS, SHARE = 400, 0.05  # of each chain; of a budget, for them all
SHORT = 0.3  # of those calls, where a model already fits, so that the chains start well
MIXING_CALLS = 60  # of each at most, for each coordinate, if they mix slowly
SEEDED_EVERY = 4  # chains; more would skew the weights of the modes in the first references


@dataclass(frozen=True)
class LocalChains:
    budget: Budget
    random: Random

    @property
    def count(self) -> int:
        """A multiple of eight, so that whole chains are held out."""
        return 8 * self.budget.count(CHAINS // 8, CHAINS_SHARE / 8, least=FEWEST_CHAINS // 8)

    @property
    def are_affordable(self) -> bool:
        """Whether a cap has calls left for one more short run, and for the training after it."""
        return self.budget.left(1 - 4 * SHARE) > 0

    def starts(self, points: Tensor, seeds: Tensor | None) -> Tensor:
        """Some are the search's walkers, in case tempering has lost a basin."""
        starts = points[torch.arange(self.count, device=points.device) * len(points) // self.count]
        if seeds is not None:
            seeded = starts[: round((1 - HELD_OUT_SHARE) * len(starts)) : SEEDED_EVERY]
            seeded.copy_(seeds[: len(seeded)])
        return starts

    @staticmethod
    def ends(references: Sample, starts: Tensor) -> Tensor:
        """Of the chains that set out from these starts."""
        return references.points.unflatten(0, (len(starts), -1))[:, -1]

    def run(self, path: Path, starts: Tensor, short: bool) -> tuple[Sample, TunedMove]:
        move, density, part = local_move(None, path.target), path.rungs(1), SHORT if short else 1
        calls, most = (
            self.budget.count(wanted, part * SHARE, len(starts))
            for wanted in (round(part * CALLS), MIXING_CALLS * starts.shape[1])
        )
        first = TunedMove.fitted(move, move.init(starts[None], density), density, self.random)
        first = first.with_step(first.tuning.step / 2)
        tuned, seen = run_until_mixed(first, starts[None], density, calls, most, self.random)
        path.target.check()
        return Sample(seen.points[0], seen.target_energy[0]), tuned
