"""From weighted draws to a tail probability, the curve below it, and any doubts."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..ensemble._draws import HEAVY
from ..ensemble._ensemble import Ensemble, draws_of, layout_of
from ..ensemble._estimate import Estimate, estimate_from, lower_bound, without_error
from ..ensemble._weights import pareto_k, running_total
from ..potentials._energy import TargetEnergy
from ._adaptation import Drawn
from ._score import Score

BATCHES = 512  # of independent draws, so that the errors are themselves good to 3%
CURVE_POINTS, CURVE_START = 100, 0.1  # enough for a smooth plot; a quantile, so it starts near 1
MEASURED = 100  # draws above a level, for its probability to mean something
AMPLE = 2000  # effective points. With more, a heavy tail of weights carries too little to matter
UNRELIABLE = 0.3  # a relative error that rests on about ten effective points
FAR_APART = 30.0  # the levels' own rough estimate is seldom too high by a factor of 5


class Curve(NamedTuple):
    """P(score > s) at each of the levels s."""

    levels: Tensor
    probability: Estimate


@dataclass(frozen=True, repr=False)
class TailProbability(Estimate):
    """An estimate of P(score > level). If the event was not reached, it is NaN, and not `seen`.

    Attributes:
        draws: weighted points from within the event, or `None` if it was not reached.
        curve: `levels` and their `probability`, up to the level or as far as the run got.
        furthest: the highest score seen.
        calls: the points at which the score was called.
        warnings: the text of each `SamplingWarning` that the run gave.
    """

    level: float = math.nan
    draws: Ensemble | None = field(default=None, compare=False)
    curve: Curve = field(kw_only=True, compare=False)
    furthest: float = math.nan
    calls: int = 0
    warnings: tuple[str, ...] = ()

    def __repr__(self) -> str:
        if self.seen:
            return super().__repr__()
        return f"not reached: the furthest score was {self.furthest:.6g}, in {self.calls:,} calls"


def summarised(
    drawn: Drawn, level: float, log_z: Estimate, rough: float, score: Score, target: TargetEnergy
) -> TailProbability:
    """`log_z` is the target's, and `rough` is a cautious log-probability from the levels."""
    top = level if len(drawn.rows) else _highest_measured(drawn.scores)
    unreached = TailProbability(
        math.nan,
        math.inf,
        seen=False,
        level=level,
        curve=(curve := _curve(drawn, top, log_z)),
        furthest=score.highest,
        calls=score.calls,
    )
    if not len(drawn.rows):
        said = (
            f"The event was {unreached!r}. It may be impossible, or need more calls, or need a "
            "score that rises more steadily toward it."
        )
        return replace(unreached, warnings=(said,))
    found, share = curve.probability[-1], len(drawn.rows) / len(drawn.scores)
    log_weights = drawn.log_weights[drawn.rows] + math.log(share)
    draws = Ensemble(
        target.user_points(drawn.points),
        log_weights,
        target.evaluator.space.layout,
        batches=drawn.event_batches or BATCHES,
        log_z=Estimate(math.log(found.value) + log_z.value, found.error / found.value),
    )
    doubts = tuple(_doubts(drawn, found, rough))
    return replace(
        unreached, value=found.value, error=found.error, seen=True, draws=draws, warnings=doubts
    )


def doubted(found: TailProbability, knows_z: bool) -> TailProbability:
    """The event may have more mass. That leaves a lower bound, if the target has no more."""
    if not found.draws:
        return found
    least = math.exp(lower_bound(Estimate(math.log(found.value), found.error / found.value)).value)
    draws = replace(draws_of(found.draws), converged=False)
    return replace(
        found,
        value=least if knows_z else found.value,
        error=math.inf,
        bound=int(knows_z),
        curve=found.curve._replace(probability=without_error(found.curve.probability)),
        draws=Ensemble(
            draws.points,
            draws.log_weights,
            layout_of(found.draws),
            log_z=lower_bound(found.draws.log_z),
            _draws=draws,
        ),
    )


def _doubts(drawn: Drawn, found: Estimate, rough: float) -> Iterator[str]:
    if found.error > UNRELIABLE * found.value:
        yield "The probability's error is so large that it is itself unreliable. Allow more calls."
    elif (
        drawn.effective_size < AMPLE and (shape := pareto_k(drawn.log_weights[drawn.rows])) > HEAVY
    ):
        yield (
            f"The event's weights have a heavy tail (Pareto k = {shape:.2f}), so its probability "
            "may be off by more than its error."
        )
    if rough - math.log(found.value) > math.log(FAR_APART):
        yield (
            f"The levels gave a rough probability of {math.exp(rough):.1g}, far above that of the "
            "draws, which may miss a part of the event."
        )


def _curve(drawn: Drawn, top: float, log_z: Estimate) -> Curve:
    scores, weights = drawn.scores, (drawn.log_weights - log_z.value).exp()
    ordered, order = scores.sort()
    totals = running_total(weights[order].where(ordered.isfinite(), 0))
    low = float(ordered[torch.searchsorted(totals, CURVE_START * totals[-1])])
    count = CURVE_POINTS if -math.inf < low < top else 1
    levels = torch.linspace(low if count > 1 else top, top, count, dtype=torch.float64).to(scores)
    batches = min(drawn.batches or BATCHES, len(scores))
    parts = zip(scores.tensor_split(batches), weights.tensor_split(batches), strict=True)
    means = torch.stack([(x > levels[:, None]).double() @ w / len(w) for x, w in parts])
    values = means.mean(0)
    errors = values * ((means / values).var(0) / batches + log_z.error**2).sqrt()
    seen = values > 0
    return Curve(
        levels.cpu(), estimate_from(values.clamp(max=1), errors.where(seen, torch.inf), seen=seen)
    )


def _highest_measured(scores: Tensor) -> float:
    return float(scores.topk(min(MEASURED, len(scores))).values[-1])
