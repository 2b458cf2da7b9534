"""What can be wrong with another sampler's draws, as weighted draws of ours show it."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..ensemble._ensemble import Ensemble
from ..spaces._space import Space

BLOCKS = 8  # of consecutive rows: each half of four chains
UNMIXED = 1.1  # R-hat. The usual 1.01 is for means, and the evidence needs far less
NOTABLE_GAP, SURE = 0.05, 3.0  # between two distribution functions; times its scale by chance
LEVELS = 64  # quantiles of the user's draws, at which those are compared


def draw_warnings(rows: Tensor, space: Space, ensemble: Ensemble | None) -> Iterator[str]:
    """`rows` are chain after chain. A cap may leave no calls for an ensemble."""
    columns, rows = space.layout.informative, rows[: len(rows) - len(rows) % BLOCKS]
    theirs, ordered = rows[:, columns].T.contiguous(), rows[:, columns].T.sort().values.contiguous()
    ranks = torch.searchsorted(ordered, theirs).double().unflatten(1, (BLOCKS, -1))
    between = (ranks.mean(2).var(1) / ranks.var(2).mean(1)).nan_to_num(0, 1e6)
    if (r_hat := (1 + between.max()).sqrt()) > max(UNMIXED, (1 + 40 / len(rows)) ** 0.5):
        name = space.names[columns[int(between.argmax())]]
        yield (
            f"The draws have not mixed: R-hat is {r_hat:.2f} for {name!r}. Log Z covers the places "
            "that they reached, and may lack others. jf.fit(posterior) searches for those."
        )
        return
    if ensemble is None:
        return
    edges = ordered[:, torch.linspace(0, len(rows) - 1, LEVELS).long()].contiguous()
    ours = space.layout.flat(ensemble.points)[:, columns].T.double().contiguous()
    shares = []
    for points, weights in ((theirs, theirs.new_full((), 1 / len(rows))), (ours, ensemble.weights)):
        bins = torch.searchsorted(edges, points)
        counts = edges.new_zeros(len(edges), LEVELS + 1).scatter_add(
            1, bins, weights.expand_as(bins)
        )
        shares.append(counts.cumsum(1))
    gaps = (shares[0] - shares[1]).abs().amax(1)
    # Blocks that differ by more than chance show how few of the draws are independent.
    chance = (between / BLOCKS).clamp(min=1 / len(rows)) + 4 / (ensemble.ess * len(ensemble))
    if (excess := gaps - (SURE * chance.sqrt()).clamp(min=NOTABLE_GAP)).max() > 0:
        worst = int(excess.argmax())
        yield (
            f"The draws miss or misplace {gaps[worst]:.0%} of the mass along "
            f"{space.names[columns[worst]]!r}. Log Z counts the mass that was met near them, "
            "but there may be more. jf.fit(posterior) searches for it."
        )
