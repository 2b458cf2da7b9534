"""The references that the flows draw most rarely. They show what a sample's errors leave out."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._storage.codec import record
from ..ensemble._draws import Unreached
from ..ensemble._weights import log_total, running_total
from ..potentials._energy import TargetEnergy

KEPT = 512  # of the heaviest. Lighter ones are outweighed by all but the smallest samples
UNSEEN_DRAWS = 3  # a region that was owed more would have had one, 19 times in 20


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
