"""How good a flow is, judged by its weights on points that it was not trained on."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._storage.codec import record
from ..ensemble._weights import effective_fraction, log_mean_exp, truncated

UNEXPLAINED = 20.0  # times the usual weight. Below it, ordinary draws weigh a region well enough
MISSED_WEIGHT = 1e3  # the same. Above it, thousands of draws may have none in the region
NOTABLE_MISS = 0.003  # of the mass: a few times the error of log Z from 100,000 good draws
UNRELIABLE_CESS = 0.1  # below it, a few thousand draws no longer measure their own spread
HOPELESS_GAP = 3.0  # log-normal weights this far apart have a CESS of 5%


@record("score")
class Score(NamedTuple):
    """A flow's weights on held-out source points (`cess`) and on held-out references.

    Both estimate the same number. Only the second sees a mode that the flow misses.
    """

    cess: float
    reference_cess: float
    missed: float  # the share of references that the flow all but never draws
    gap: float  # between the median log-weights of references and of draws

    @property
    def two_way_cess(self) -> float:
        total = self.cess + self.reference_cess
        return 2 * self.cess * self.reference_cess / total if total else 0.0

    @property
    def misses(self) -> bool:
        return self.missed > NOTABLE_MISS

    @property
    def cost(self) -> float:
        """What selection minimises. The gap ranks flows too poor for their CESS to be measured."""
        cess = self.two_way_cess
        beyond = max(0.0, self.gap - HOPELESS_GAP) if cess < UNRELIABLE_CESS else 0.0
        return -math.log(max(cess, 1e-9)) + beyond

    def warnings(self, subject: str) -> Iterator[str]:
        if self.misses:
            yield (
                f"{subject} all but never draws {self.missed:.1%} of the held-out references. "
                "Estimates may lack that much mass, and their errors will not show it. Use more "
                "references, more steps or shorter stages."
            )
        elif self.two_way_cess < UNRELIABLE_CESS:
            yield (
                f"{subject} has a CESS of only {self.two_way_cess:.1%}. A few draws carry most of "
                "the weight, so errors may be too small. Use more steps or shorter stages."
            )


UNSCORED = Score(0.0, 0.0, 1.0, math.inf)


def score_weights(drawn: Tensor, seen: Tensor) -> Score:
    """From the log-weights of fresh draws, and those that held-out references would have."""
    if drawn.isnan().any() or seen.isnan().any() or not drawn.isfinite().any():
        return UNSCORED
    log_z = log_mean_exp(drawn)
    relative = (seen - log_z).exp()
    # Weights are capped at sqrt(n), so that one outlier does not decide between two flows.
    cess = effective_fraction(truncated(drawn))
    reference_cess = 1 / relative.clamp(max=math.sqrt(len(seen))).mean().clamp(min=1)
    missed = (relative > MISSED_WEIGHT).double().mean()
    gap = seen.median() - drawn[drawn.isfinite()].median()
    return Score(*torch.stack([cess, reference_cess, missed, gap]).tolist())
