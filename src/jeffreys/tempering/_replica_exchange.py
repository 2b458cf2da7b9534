"""The replica-exchange scan. All rungs and chains are one tensor, `(rungs, chains, dim)`."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._run.random import Random
from .._storage.codec import record
from ..moves._tuned import TunedMove
from ..potentials._path import Path, State

UNBORN, RISING, FALLING = 0, 1, 2  # where a replica is on its trip from the base and back


@record("replicas")
class Replicas(NamedTuple):
    state: State
    heading: Tensor  # (rungs, chains)

    @classmethod
    def start(cls, state: State) -> "Replicas":
        return cls(state, torch.full_like(state.base_energy, UNBORN, dtype=torch.long))


class ScanInfo(NamedTuple):
    acceptance: Tensor  # (rungs - 1, chains): the chance of each move
    swap_chance: Tensor  # (rungs - 1, chains): of each pair, whether it was its turn or not
    swappable: Tensor  # (rungs - 1, chains): false where a base draw fell beyond a wall
    round_trips: Tensor  # ()


class SwapRule:
    """The Metropolis test of exchanging the points of neighbouring rungs."""

    def prepare(self, state: State) -> State:
        """The state whose energies the test uses."""
        return state

    def log_ratio(self, gap: Tensor, spacing: Tensor) -> Tensor:
        return spacing * gap.diff(dim=0)

    def chance(self, gap: Tensor, ladder: Tensor) -> Tensor:
        """That of each rung with the one above, given the gaps U - U_0."""
        return self.log_ratio(gap, ladder.diff()[:, None]).clamp(max=0).exp().nan_to_num(0)


PLAIN_SWAPS = SwapRule()


def scan(
    replicas: Replicas,
    fresh: State,
    ladder: Tensor,
    move: TunedMove,
    parity: Tensor | int,
    path: Path,
    random: Random,
    swaps: SwapRule = PLAIN_SWAPS,
) -> tuple[Replicas, ScanInfo]:
    """Put fresh base draws on rung 0, move the other rungs, then swap the even or the odd pairs.

    Alternating the parity makes a replica keep its direction until a swap fails, so it crosses
    the ladder in linear time rather than by diffusion (Syed et al., 2022).
    """
    moved, moving = move(replicas.state.map(lambda x: x[1:]), path.rungs(ladder[1:, None]), random)
    state = swaps.prepare(fresh.map(lambda first, rest: torch.cat([first[None], rest]), moved))
    chance = swaps.chance(gap := state.gap, ladder)
    origin = swap_origins(chance, parity, random)

    heading = replicas.heading.gather(0, origin)
    round_trips = (heading[0] == FALLING).sum()
    heading[-1] = torch.where(heading[-1] == UNBORN, UNBORN, FALLING)
    heading[0] = RISING
    info = ScanInfo(moving.acceptance, chance, gap[:-1].isfinite(), round_trips)
    return Replicas(reorder(state, origin), heading), info


def swap_origins(chance: Tensor, parity: Tensor | int, random: Random) -> Tensor:
    """The rung that each rung takes its point from."""
    rungs = torch.arange(len(chance) + 1, device=chance.device)[:, None]
    swapped = ((random.uniform(*chance.shape) < chance) & (rungs[:-1] % 2 == parity)).long()
    edge = torch.zeros_like(swapped[:1])
    return rungs + torch.cat([swapped, edge]) - torch.cat([edge, swapped])


def reorder(state: State, origin: Tensor) -> State:
    chains = origin.shape[1]
    rows = (origin * chains + torch.arange(chains, device=origin.device)).flatten()
    return state.map(lambda field: field.flatten(0, 1).index_select(0, rows).view(field.shape))
