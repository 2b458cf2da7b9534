"""A box as a torch constraint that `biject_to` and `transform_to` accept."""

from itertools import groupby

from torch import Tensor
from torch.distributions import biject_to, constraints, transform_to
from torch.distributions.constraints import Constraint


def box_support(low: Tensor, high: Tensor) -> Constraint:
    """The vectors between these ends, of which any may be infinite. A circle is its period."""
    if low.isinf().all() and high.isinf().all():
        return constraints.real_vector
    closed = low.isfinite().all() and high.isfinite().all()
    return constraints.independent((constraints.interval if closed else _Mixed)(low, high), 1)


class _Mixed(constraints.cat):
    """Runs of coordinates of one kind, since torch maps an interval with an infinite end to NaN.

    It has an interval's two attributes as well, for code that reads the ends of a support.
    """

    def __init__(self, low: Tensor, high: Tensor) -> None:
        self.lower_bound, self.upper_bound = low, high
        kinds = zip(low.isfinite().tolist(), high.isfinite().tolist(), strict=True)
        lengths = [len(list(run)) for _, run in groupby(kinds)]
        super().__init__(list(map(_run, low.split(lengths), high.split(lengths))), -1, lengths)

    def __repr__(self) -> str:
        return f"Box(lower_bound={self.lower_bound}, upper_bound={self.upper_bound})"

    def plain(self) -> Constraint:
        return constraints.cat(self.cseq, self.dim, self.lengths)


def _run(low: Tensor, high: Tensor) -> Constraint:
    if low[0].isinf():
        return constraints.real if high[0].isinf() else constraints.less_than(high)
    return constraints.greater_than(low) if high[0].isinf() else constraints.interval(low, high)


# The registries go by the exact class.
biject_to.register(_Mixed, lambda mixed: biject_to(mixed.plain()))
transform_to.register(_Mixed, lambda mixed: transform_to(mixed.plain()))
