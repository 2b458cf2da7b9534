"""A discrete prior, as the quantile of a unit normal. That is a map from a line too, with steps."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..._run.arguments import CPU
from ..._run.random import Random
from ...spaces._charts import Quantiles
from ...spaces._space import LOG_SQRT_TAU
from .constrained import ChartFactor

MOST_NUMBERS = 2**21  # in the table of all the entries' values
NEGLIGIBLE, FAR = -600.0, 2**16  # a log-probability; values, since data may lead into a far tail
LOST = 1e-5  # of the mass, which may lie beyond the table; float32 sums are about this good


class DiscreteFactor(ChartFactor):
    """`log_pmf` maps `values` `(k, 1, ...)` to `(k, *shape)`, or to -inf if an entry lacks one."""

    def __init__(
        self,
        label: str,
        values: Tensor,
        log_pmf: Callable[[Tensor], Tensor],
        shape: tuple[int, ...],
        may_go_on: bool = False,
    ) -> None:
        table = _table(values, log_pmf, shape)
        if not ((total := table.logsumexp(1).exp()) - 1).abs().max() < LOST:
            raise ValueError(
                f"{label} cannot be used: its likeliest {len(values):,} values hold "
                f"{total.min():.6g} of its mass, and not all. Use a narrower or a continuous prior."
            )
        kept = (table > -torch.inf).any(0)
        low, high = (
            side * math.inf if may_go_on and kept[end] else float(values[kept][end])
            for side, end in ((-1, 0), (1, -1))
        )
        table = table[:, kept].log_softmax(1)
        super().__init__(label, Quantiles(shape, values[kept], table, (low, high)))
        self.joint = False

    def draw(self, n: int, seed: int) -> Tensor:
        return Random(seed, "prior", CPU).normal(n, self.size)

    def log_densities(self, points: Tensor) -> Tensor:
        return -points.square() / 2 - LOG_SQRT_TAU


def on_whole_numbers(
    label: str, log_pmf: Callable[[Tensor], Tensor], draws: Tensor
) -> DiscreteFactor:
    """The table grows from the `draws` `(n, *shape)` until its ends are negligible, and far out."""
    shape, (low, high), reach = tuple(draws.shape[1:]), map(float, draws.aminmax()), 16
    most = MOST_NUMBERS // math.prod(shape)
    if high - low > most:
        low, high = (float(draws.median()) + way * most // 2 for way in (-1, 1))
    while True:
        values = torch.arange(low - reach, high + reach + 1, dtype=torch.float64, device=CPU)
        at_ends = _table(values[[0, -1]], log_pmf, shape).max()
        if (
            len(values) > most / 2
            or at_ends == -torch.inf
            or (at_ends < NEGLIGIBLE and reach >= FAR)
        ):
            return DiscreteFactor(label, values, log_pmf, shape, may_go_on=True)
        reach *= 4


def _table(values: Tensor, log_pmf: Callable[[Tensor], Tensor], shape: tuple[int, ...]) -> Tensor:
    found = log_pmf(values.view(-1, *[1] * len(shape))).double()
    return found.nan_to_num(-torch.inf, -torch.inf, -torch.inf).reshape(len(values), -1).T
