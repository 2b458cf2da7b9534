"""A space as a torch constraint that `biject_to` and `transform_to` accept."""

import math
from collections.abc import Sequence
from itertools import groupby

import torch
from torch import Tensor
from torch.distributions import Transform, biject_to, constraints, transform_to
from torch.distributions.constraints import Constraint

from ._custom import CustomSpace
from ._images import Embedded
from ._space import LOG_SQRT_TAU, Space


def support_of(space: Space) -> Constraint:
    if isinstance(space, CustomSpace):
        return _Within(space)
    if space.layout.is_array:
        entry = constraints.interval(-math.pi, math.pi) if space.has_angles else constraints.real
        return constraints.independent(entry, len(space.layout.shape))
    if isinstance(space, Embedded) and space.blocks:
        return _Within(space)
    ranges = space.bounds | space.periods
    ends = [ranges.get(k, (-math.inf, math.inf)) for k in range(len(space.names))]
    return box_support(*space.box.low.new_tensor(ends).T)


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


class _Within(Constraint):
    """The points of a space with constrained variables, or with a user's own coordinates."""

    def __init__(self, space: Space) -> None:
        self.space, self.event_dim = space, len(space.layout.shape)

    def check(self, value: Tensor) -> Tensor:
        return self.space.on(value.device).contains(self.space.layout.flat(value))


class _Onto(Transform):
    """The space's own map. An angle is cut open, as an interval, since torch has no circles."""

    domain, bijective = constraints.real_vector, True

    def __init__(self, support: _Within) -> None:
        super().__init__()
        self.codomain, self.space = support, support.space

    def _call(self, x: Tensor) -> Tensor:
        return self._mapped(x)[0]

    def _inverse(self, y: Tensor) -> Tensor:
        space = self.space.on(y.device)
        z = space.inverse(space.layout.flat(y).double())[0]
        opened = math.sqrt(2) * torch.erfinv(z * space.periodic / math.pi)
        return opened.where(space.periodic, z).to(y.dtype)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return self._mapped(x)[1]

    def forward_shape(self, shape: Sequence[int]) -> torch.Size:
        return torch.Size([*shape[:-1], *self.space.layout.shape])

    def inverse_shape(self, shape: Sequence[int]) -> torch.Size:
        return torch.Size([*shape[: -self.codomain.event_dim], self.space.dim])

    def _mapped(self, x: Tensor) -> tuple[Tensor, Tensor]:
        space, z = self.space.on(x.device), x.double()
        points, log_det = space((math.pi * torch.erf(z / math.sqrt(2))).where(space.periodic, z))
        log_det = log_det + (space.periodic * (LOG_SQRT_TAU - z.square() / 2)).sum(-1)
        return space.layout.in_shape(space.round_inside(points, x.dtype)), log_det.to(x.dtype)


biject_to.register(_Within, _Onto)
transform_to.register(_Within, _Onto)
# The registries go by the exact class.
biject_to.register(_Mixed, lambda mixed: biject_to(mixed.plain()))
transform_to.register(_Mixed, lambda mixed: transform_to(mixed.plain()))
