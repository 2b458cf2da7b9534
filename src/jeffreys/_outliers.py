"""The references that the flows draw most rarely. They show what a sample's errors leave out."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ._ensemble import Ensemble, Unreached
from ._potentials.path import Path
from ._stages import Stage, flow_log_prob
from ._weights import log_total

KEPT, HELD_OUT_SHARE = 512, 1 / 8
UNSEEN_DRAWS = 3  # a region that was owed more would have had one, 19 times in 20


class Outliers(NamedTuple):
    points: Tensor  # in the user's coordinates
    log_weights: Tensor  # that each would have as a flow-only draw, falling
    shares: Tensor  # of the target's mass

    def to(self, device: torch.device) -> "Outliers":
        return Outliers(*(field.to(device) for field in self))

    def beyond(self, ensemble: Ensemble) -> Unreached:
        """The heaviest count first, until the draws that they were owed could not all be absent."""
        top = ensemble.log_weights.max()
        rows = self.log_weights > top
        log_sum = top + log_total(ensemble.log_weights, top)
        owed = self.shares[rows] * (log_sum - self.log_weights[rows]).exp()
        credible = (1 + (UNSEEN_DRAWS - owed.cumsum(0)) / owed).clamp(0, 1)
        return Unreached(self.points[rows], credible * self.shares[rows])


def find_outliers(
    path: Path, stages: Sequence[Stage], points: Tensor, energies: Tensor
) -> Outliers:
    """Held-out references are few, and the rest flatter the flows, so each kind counts for half."""
    n, log_weights = len(points), -energies - flow_log_prob(path, stages, points)
    top = log_weights.nan_to_num(torch.inf, torch.inf).topk(min(KEPT, n))
    held_out = top.indices >= (1 - HELD_OUT_SHARE) * n
    shares = torch.where(held_out, HELD_OUT_SHARE, 1 - HELD_OUT_SHARE).double().reciprocal() / (
        2 * n
    )
    return Outliers(path.target.user_points(points[top.indices]), top.values, shares)
