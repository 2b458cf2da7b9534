"""From finite bead counts to the quantum limit."""

from collections.abc import Sequence

import torch
from scipy import special

from .._run.arguments import check_instance, whole_number
from .._run.printing import announce
from .._run.runtime import cpu_by_default
from ..ensemble._estimate import Estimate, estimate_from

MISFIT_CHANCE = 1e-4  # of a false alarm


@cpu_by_default()
def extrapolate(beads: Sequence[int], estimates: Sequence[Estimate]) -> Estimate:
    """Fit a + b / N^2 by weighted least squares, and return a with its standard error.

    The error leaves out the next term, in 1 / N^4. With three or more bead counts, a warning says
    if that term shows. The estimates must be independent, so give each draw its own seed.

    Args:
        beads: the N of each estimate. A count may repeat.

    Examples:
        >>> extrapolate([10, 20], [Estimate(1.04, 0.003), Estimate(1.01, 0.003)])
        1.0000 +/- 0.0041
    """
    counts = [whole_number("beads", count) for count in beads]
    if len(counts) != len(estimates) or len(set(counts)) < 2:
        raise ValueError(
            "extrapolate needs an estimate for each bead count, and two or more different counts; "
            f"got {len(estimates)} estimates for {counts}"
        )
    for estimate in estimates:
        check_instance("each estimate", estimate, Estimate)
    values, errors = (
        torch.stack([torch.as_tensor(getattr(e, part), dtype=torch.float64) for e in estimates])
        for part in ("value", "error")
    )
    if not (errors > 0).all():
        raise ValueError("each estimate needs an error that is positive")

    is_known = errors.isfinite().all(0)  # if not, the estimates count alike, and give no error
    weights = errors.where(is_known, 1) ** -2
    x = values.new_tensor(counts).view(-1, *[1] * (values.ndim - 1)) ** -2
    x_mean, mean = ((weights * part).sum(0) / weights.sum(0) for part in (x, values))
    leverage = (weights * (x - x_mean).square()).sum(0)
    slope = (weights * (x - x_mean) * (values - mean)).sum(0) / leverage
    limit, error = mean - slope * x_mean, (1 / weights.sum(0) + x_mean**2 / leverage).sqrt()

    misfit = (weights * (values - limit - slope * x).square()).sum(0).where(is_known, 0).max()
    if len(counts) > 2 and special.chdtrc(len(counts) - 2, float(misfit)) < MISFIT_CHANCE:
        announce(
            [
                "The estimates do not lie on a line in 1 / N^2, so the limit may be off by more "
                f"than its error. Leave out {min(counts)} beads, or add larger counts."
            ]
        )
    return estimate_from(limit, error.where(is_known, torch.inf))
