"""What the weights of a sample can show to be wrong with it."""

import math
from collections.abc import Iterator

from ..ensemble._draws import Draws
from ..ensemble._ensemble import Ensemble
from ..ensemble._estimate import Estimate, is_biased
from ..ensemble._weights import log_total

NOTABLE_LOG_Z = 0.05  # 5% of Z
DEGENERATE_ESS = 0.02  # below it, too few draws carry weight to trust an error
HEAVY, NOTABLE_SHARE, NOTABLE_WEIGHT = 0.7, 5e-4, 100  # Pareto k; of all weight; times the mean
UNEVEN_BATCHES, JUDGED_BATCH_SIZE = 0.5, 32  # smaller batches are uneven by chance


def weight_warnings(ensemble: Ensemble, draws: Draws, chained: bool) -> Iterator[str]:
    if ensemble.ess < DEGENERATE_ESS:
        advice = "Leave flow_only off." if chained else "Refit with shorter stages."
        yield f"The ESS is only {ensemble.ess:.2%}, so errors may be far too small. {advice}"
    elif len(ensemble) >= JUDGED_BATCH_SIZE * draws.batches and draws.batch_ess() < UNEVEN_BATCHES:
        # Resampling resets the ESS, but the batches' totals remember.
        yield (
            "Independent batches of draws disagree widely about Z, so estimates may be off by "
            "more than their errors. Draw more, pass more moves, or refit with fewer stages."
        )
    else:
        yield from heavy_tail_warnings(ensemble)


def heavy_tail_warnings(ensemble: Ensemble) -> Iterator[str]:
    """A heavy tail that starts from next to nothing does no harm, so its height is judged too."""
    share = math.exp(-log_total(ensemble.log_weights, ensemble.log_weights.max()))
    if share > max(NOTABLE_SHARE, NOTABLE_WEIGHT / len(ensemble)) and ensemble.pareto_k > HEAVY:
        yield (
            f"The weights have a heavy tail (Pareto k = {ensemble.pareto_k:.2f}), and one is "
            f"{share * len(ensemble):,.0f} times their mean, so estimates may be off by more than "
            "their errors. Look for a funnel or a heavy tail, and change coordinates to remove it: "
            "write a hierarchical model in its non-centred form."
        )


def exceeds(first: Estimate, second: Estimate, errors: float, notable: float) -> bool:
    """Whether one estimate lies above another by this many standard errors, and notably."""
    return bool(
        first.value - second.value > max(errors * math.hypot(first.error, second.error), notable)
    )


def tempering_disagreement(tempering: Estimate, flows: Estimate) -> Iterator[str]:
    """Exact weights are unbiased for Z, so they can fall short but can hardly overshoot."""
    if not is_biased(tempering) and exceeds(tempering, flows, errors=3.5, notable=NOTABLE_LOG_Z):
        yield (
            f"Tempering gives log Z = {tempering} and the flows give {flows}. The "
            "flows miss mass, or tempering has not settled. Raise max_scans or max_calls."
        )


def pooling_disagreement(pooled: Estimate, own: Estimate) -> Iterator[str]:
    if any(exceeds(*pair, errors=4, notable=0.02) for pair in ((pooled, own), (own, pooled))):
        yield (
            f"The pooled rungs give log Z = {pooled} and the generator alone gives {own}, so "
            "one of them misses a mode. Draw more, and compare with an unpooled sample."
        )
