"""What the weights of a sample can show to be wrong with it."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from .._run.printing import listed
from .._storage.codec import record
from ..ensemble._draws import HEAVY, Draws, Unreached
from ..ensemble._ensemble import Ensemble
from ..ensemble._estimate import BEYOND_CHANCE, Estimate, is_biased
from ..ensemble._weights import AT_ONCE, heaviest, log_total, running_total
from ..potentials._energy import TargetEnergy

NOTABLE_LOG_Z = 0.05  # 5% of Z
DEGENERATE_ESS = 0.02  # below it, too few draws carry weight to trust an error
NOTABLE_SHARE, NOTABLE_WEIGHT = 5e-3, 100  # of all the weight, and times the mean, for one draw
UNEVEN_BATCHES = 0.5  # the ESS of their totals. Below it, a few batches decide the error

REFIT = "Go on from here with jf.fit(potential, start=generator)."
UNWEIGHED = (
    "The fit saw mass that its model neglects, and could not weigh all of it. Estimates may be off "
    "by far more than their errors. Refit with thorough=True, or with more calls."
)
NOT_CONVERGED = (
    "The fit has not converged within {limit}. Whole modes may be missing, so log Z is only a "
    "lower bound, and averages may be far off. Raise {limit}."
)
KEPT = 512  # of the heaviest. Lighter ones are outweighed by all but the smallest samples
UNSEEN_DRAWS = 3  # a region that was owed more would have had one, 19 times in 20


def weight_warnings(
    ensemble: Ensemble, draws: Draws, chained: bool, resampled: bool
) -> Iterator[str]:
    """`chained` draws went through several flows alone, and `resampled` ones share ancestors."""
    if len(neglected := neglected_rows(draws)):
        where = listed([f"{x:.4g}" for x in draws.points[neglected[0]].flatten().tolist()])
        yield (
            f"The draws met mass that the fit missed, at ({where}): {len(neglected)} of them "
            f"hold {float(ensemble.weights[neglected].sum()):.1%} of the weight, so estimates may "
            f"be off by more than their errors. {'Leave flow_only off.' if chained else REFIT}"
        )
    elif ensemble.ess < DEGENERATE_ESS:
        advice = "Leave flow_only off." if chained else REFIT
        yield f"The ESS is only {ensemble.ess:.2%}, so errors may be far too small. {advice}"
    elif resampled and draws.batch_ess() < UNEVEN_BATCHES:
        # Resampling resets the ESS, but the batches' totals remember.
        yield (
            "Independent batches of draws disagree widely about Z, so estimates may be off by "
            "more than their errors. Draw more, or pass more moves."
        )
    else:
        yield from heavy_tail_warnings(ensemble)


def neglected_rows(draws: Draws) -> Tensor:
    """Those that alone hold a notable share of the weight, and far outweigh all the usual ones."""
    log_weights = draws.log_weights
    rows = heaviest(log_weights, int(1 / NOTABLE_SHARE))
    shift = log_weights[rows[0]]
    total = shift + log_total(log_weights, shift)
    usual = (log_weights[:: math.ceil(len(log_weights) / AT_ONCE)] - total).exp().quantile(0.99)
    least = (NOTABLE_WEIGHT * usual).clamp(min=NOTABLE_SHARE)
    return rows[(log_weights[rows] - total).exp() > least]


def heavy_tail_warnings(ensemble: Ensemble) -> Iterator[str]:
    """A heavy tail that starts from next to nothing does no harm, so its height is judged too."""
    share = math.exp(-log_total(ensemble.log_weights, ensemble.log_weights.max()))
    if share > max(NOTABLE_SHARE, NOTABLE_WEIGHT / len(ensemble)) and ensemble.pareto_k > HEAVY:
        yield (
            f"The weights have a heavy tail (Pareto k = {ensemble.pareto_k:.2f}), and one is "
            f"{share * len(ensemble):,.0f} times their mean, so estimates may be off by more than "
            f"their errors. {REFIT}"
        )


def exceeds(first: Estimate, second: Estimate, errors: float, notable: float) -> bool:
    """Whether one estimate lies above another by this many standard errors, and notably."""
    return bool(
        first.value - second.value > max(errors * math.hypot(first.error, second.error), notable)
    )


def falls_short(log_z: Estimate, opinion: Estimate | None) -> bool:
    """Exact weights are unbiased for Z, so they can fall short but can hardly overshoot."""
    if opinion is None or is_biased(opinion):
        return False
    # An error of log Z is a relative error of Z, so a large one leaves room for any Z below.
    spread = 3.5 * math.hypot(opinion.error, log_z.error)
    margin = -math.log(max(1 - spread, 1 / BEYOND_CHANCE)) if spread < math.inf else math.inf
    return bool(opinion.value - log_z.value > max(margin, NOTABLE_LOG_Z))


def disagreements(log_z: Estimate, opinions: Mapping[str, Estimate | None]) -> Iterator[str]:
    for route, opinion in opinions.items():
        if falls_short(log_z, opinion):
            yield (
                f"{route} gives log Z = {opinion}, but the generator gives {log_z}, so it misses "
                "mass that the fit could not find. Refit with thorough=True, or with more calls."
            )
            return


def pooling_disagreement(pooled: Estimate, own: Estimate) -> Iterator[str]:
    if any(exceeds(*pair, errors=4, notable=0.02) for pair in ((pooled, own), (own, pooled))):
        yield (
            f"The pooled rungs give log Z = {pooled} and the generator alone gives {own}, so "
            "one of them misses a mode. Draw more, and compare with an unpooled sample."
        )


@record("outliers")
class Outliers(NamedTuple):
    points: Tensor  # in the user's coordinates
    log_weights: Tensor  # that each would have as a flow-only draw, falling
    shares: Tensor  # of the target's mass

    def to(self, device: torch.device) -> "Outliers":
        return Outliers(*(field.to(device) for field in self))

    def beyond(self, drawn: Tensor) -> Unreached:
        """Those that outweigh the log-weights `drawn`.

        The heaviest count first, until the draws that they were owed could not all be absent.
        """
        top = drawn.max()
        rows = self.log_weights > top
        log_sum = top + log_total(drawn, top)
        owed = self.shares[rows] * (log_sum - self.log_weights[rows]).exp()
        credible = (1 + (UNSEEN_DRAWS - running_total(owed, 0)) / owed).clamp(0, 1)
        # The draws stand for a part of that mass already: as much as their own weights would give.
        lacking = -(top - self.log_weights[rows]).expm1()
        return Unreached(self.points[rows], credible * lacking * self.shares[rows])


def find_outliers(target: TargetEnergy, points: Tensor, log_weights: Tensor) -> Outliers:
    """Among references that no model was trained on."""
    top = log_weights.nan_to_num(torch.inf, torch.inf).topk(min(KEPT, len(points)))
    shares = torch.full_like(top.values, 1 / len(points))
    return Outliers(target.user_points(points[top.indices]), top.values, shares)
