"""The replica-exchange scan. All rungs and chains are one tensor, `(rungs, chains, dim)`."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._moves.langevin import Move
from .._potentials.path import Path, State
from .._random import Random

UNBORN, RISING, FALLING = 0, 1, 2  # where a replica is on its trip from the base and back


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


class SwapRule(NamedTuple):
    """How swaps treat an estimated energy. The default takes it at face value."""

    exact: bool = False  # evaluate it in full instead
    noise_variance: Tensor | float = 0.0  # (rungs - 1, 1): of each pair's difference in energy


PLAIN_SWAPS = SwapRule()


def scan(
    replicas: Replicas,
    fresh: State,
    ladder: Tensor,
    move: Move,
    parity: Tensor | int,
    path: Path,
    random: Random,
    swaps: SwapRule = PLAIN_SWAPS,
) -> tuple[Replicas, ScanInfo]:
    """Put fresh base draws on rung 0, move the other rungs, then swap the even or the odd pairs.

    Alternating the parity makes a replica keep its direction until a swap fails, so it crosses
    the ladder in linear time rather than by diffusion (Syed et al., 2022).
    """
    moved, acceptance = move(replicas.state.map(lambda x: x[1:]), ladder[1:, None], path, random)
    state = fresh.map(lambda first, rest: torch.cat([first[None], rest]), moved)
    if swaps.exact:
        state = state._replace(target_energy=path.target.exact.value(state.points))
    gap = state.gap
    chance = swap_chance(gap, ladder, swaps.noise_variance)
    origin = swap_origins(chance, parity, random)

    heading = replicas.heading.gather(0, origin)
    round_trips = (heading[0] == FALLING).sum()
    heading[-1] = torch.where(heading[-1] == UNBORN, UNBORN, FALLING)
    heading[0] = RISING
    info = ScanInfo(acceptance, chance, gap[:-1].isfinite(), round_trips)
    return Replicas(reorder(state, origin), heading), info


def swap_chance(gap: Tensor, ladder: Tensor, noise_variance: Tensor | float = 0.0) -> Tensor:
    """The Metropolis chance of exchanging each rung's point with that of the rung above.

    Taking off half the variance of the log-ratio makes it exact for normal noise.
    """
    spacing = ladder.diff()[:, None]
    log_ratio = spacing * gap.diff(dim=0) - 0.5 * spacing.square() * noise_variance
    return log_ratio.clamp(max=0).exp().nan_to_num(0)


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
