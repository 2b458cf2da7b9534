"""The evidence from draws that another sampler has made, and what can be wrong with those."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .._fit import fit
from .._run.printing import announce
from .._run.runtime import plain_autograd
from .._tables.samples import as_rows, read_samples
from ..ensemble._ensemble import Ensemble
from ..ensemble._estimate import Estimate
from ..generator._generator import sampling_calls
from ..potentials._potential import Potential, evaluator_of
from ..spaces._space import Space

DRAWS, FEWEST_DRAWS, CALLS = 20_000, 1024, 2e5  # at most and at least; of them all, if annealed
BLOCKS = 8  # of consecutive rows: each half of four chains
UNMIXED = 1.1  # R-hat. The usual 1.01 is for means, and the evidence needs far less
NOTABLE_GAP, SURE = 0.05, 3.0  # between two distribution functions; times its scale by chance
LEVELS = 64  # quantiles of the user's draws, at which those are compared


@plain_autograd()
def evidence(
    posterior: Potential, draws: Any, *, seed: int | None = None, max_calls: int | None = None
) -> Estimate:
    """log Z from MCMC draws that you already have, such as a NUTS trace.

    A model is fitted where the draws lie, and its own weighted draws give log Z. So your draws may
    be correlated or biased, but a mode that they never came near is not looked for. It warns if
    they have not mixed, or if they disagree with the weighted draws.

    Args:
        posterior: a `Posterior`, or any other `Potential`.
        draws: in any form that `fit` takes as `references`.
        max_calls: a hard cap on the points that are evaluated.

    Examples:
        >>> import torch
        >>> normal = Potential(lambda x: x.square().sum(1) / 2, 2)
        >>> draws = torch.randn(1000, 2, generator=torch.Generator().manual_seed(0))
        >>> round(evidence(normal, draws, seed=0).value, 2)  # log(2 pi)
        1.84
    """
    if not isinstance(posterior, Potential):
        raise TypeError(f"posterior must be a Posterior or a Potential, got {posterior!r}")
    space, before = evaluator_of(posterior).space, posterior.calls
    samples = read_samples(as_rows(draws, space.layout), space.names)
    generator = fit(posterior, references=samples, seed=seed, max_calls=max_calls, progress=False)
    n = max(FEWEST_DRAWS, min(DRAWS, int(CALLS / (generator.report.calls_per_draw or 1))))
    while (
        max_calls and n > 1 and sampling_calls(generator, n) > max_calls + before - posterior.calls
    ):
        n //= 2
    ensemble = generator.sample(n, seed=seed) if n >= FEWEST_DRAWS // 8 else None
    announce(draw_warnings(samples[1], space, ensemble))
    # With few draws left, the fit's own last check has had more.
    return ensemble.log_z if ensemble and n >= FEWEST_DRAWS else generator.report.log_z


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
