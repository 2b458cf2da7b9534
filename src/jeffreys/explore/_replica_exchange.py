"""The replica-exchange scan. All rungs and chains are one tensor, `(rungs, chains, dim)`."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._run.random import Random
from .._storage.codec import record
from ..moves._move import Move, Tuning
from ..potentials._path import Path, State, Tempered

UNBORN, RISING, FALLING = 0, 1, 2  # where a replica is on its trip from the base and back


@record("replicas")
class Replicas(NamedTuple):
    state: State
    heading: Tensor  # (rungs, chains)

    @classmethod
    def start(cls, state: State) -> "Replicas":
        return cls(state, torch.full_like(state.base_energy, UNBORN, dtype=torch.long))


class ScanInfo(NamedTuple):
    """What a scan saw. Rates are worked out from it later, for many scans at once."""

    acceptance: Tensor  # (rungs - 1, chains): the chance of each move
    log_ratio: Tensor  # (rungs - 1, chains): of each pair's swap, whether it was its turn or not
    gap: Tensor  # (rungs, chains): before the swaps
    arrived: Tensor  # (chains,): the headings that reached the base


class SwapRule:
    """The Metropolis test of exchanging the points of neighbouring rungs."""

    def prepare(self, state: State) -> State:
        """The state whose energies the test uses."""
        return state

    def log_ratio(self, gap: Tensor, spacing: Tensor) -> Tensor:
        """That of each rung with the one above, given the gaps U - U_0."""
        return spacing * gap.diff(dim=0)


PLAIN_SWAPS = SwapRule()


@dataclass(frozen=True)
class Scan:
    """Put fresh base draws on rung 0, move the other rungs, then swap the even or the odd pairs.

    Alternating the parity makes a replica keep its direction until a swap fails, so it crosses
    the ladder in linear time rather than by diffusion (Syed et al., 2022).
    """

    path: Path
    ladder: Tensor
    chains: int
    move: Move
    random: Random
    swaps: SwapRule = PLAIN_SWAPS

    def __call__(
        self, replicas: Replicas, fresh: State, thresholds: Tensor, tuning: Tuning
    ) -> tuple[Replicas, ScanInfo]:
        upper = replicas.state.map(lambda x: x[1:])
        moved, moving = self.move.step(upper, self._density, tuning, self.random)
        state = fresh.map(lambda first, rest: torch.cat([first[None], rest]), moved)
        replicas, seen = self.swap(Replicas(state, replicas.heading), thresholds)
        return replicas, ScanInfo(moving.acceptance, *seen)

    def swap(self, replicas: Replicas, thresholds: Tensor) -> tuple[Replicas, list[Tensor]]:
        state = self.swaps.prepare(replicas.state)
        log_ratio = self.swaps.log_ratio(gap := state.gap, self._spacing)
        # A rung takes its point from the one above if their pair swaps, and so too from below.
        shifts = pad((log_ratio > thresholds) * self.chains, (0, 0, 1, 1)).diff(dim=0)
        rows = self._places + shifts.flatten()

        def reordered(field: Tensor) -> Tensor:
            return field.flatten(0, 1).index_select(0, rows).view(field.shape)

        heading = reordered(replicas.heading)
        replicas = Replicas(state.map(reordered), self._turns.gather(1, heading))
        return replicas, [log_ratio, gap, heading[0]]

    def thresholds(self, first: int, count: int) -> Tensor:
        """For so many scans, the log-ratio above which each pair swaps. Every other one rests."""
        pairs, device = len(self.ladder) - 1, self.ladder.device
        scans = torch.arange(first, first + count, device=device)[:, None, None]
        resting = (scans + torch.arange(pairs, device=device)[:, None]) % 2 == 1
        return self.random.uniform(count, pairs, self.chains).log().masked_fill(resting, torch.inf)

    @cached_property
    def _density(self) -> Tempered:
        return self.path.rungs(self.ladder[1:, None])

    @cached_property
    def _spacing(self) -> Tensor:
        return self.ladder.diff()[:, None]

    @cached_property
    def _places(self) -> Tensor:
        return torch.arange(len(self.ladder) * self.chains, device=self.ladder.device)

    @cached_property
    def _turns(self) -> Tensor:
        """On each rung, what each heading becomes."""
        between = [[UNBORN, RISING, FALLING]] * (len(self.ladder) - 2)
        return self._places.new_tensor([[RISING] * 3, *between, [UNBORN, FALLING, FALLING]])


def totals_of(infos: Sequence[ScanInfo]) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Each rung's sums of acceptance, of the chance of a swap, and of swaps that no wall forbade.

    Then the round trips.
    """
    acceptance, log_ratio, gap, arrived = map(torch.stack, zip(*infos, strict=True))
    chances = acceptance, log_ratio.clamp(max=0).exp().nan_to_num(0), gap[:, :-1].isfinite()
    moves, swaps, swappable = (x.sum((0, 2)).double() for x in chances)
    return moves, swaps, swappable, (arrived == FALLING).sum()
