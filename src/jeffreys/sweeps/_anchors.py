"""Choose the values at which a sweep fits, and pool their draws.

A fitted value is an *anchor*. Every draw counts for every value, by the balance heuristic over the
anchors' own densities (Veach and Guibas, 1995). That is MBAR with known normalisers.
"""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._fit import fit
from .._run.budget import KEPT_BACK, Limits, least_calls
from ..ensemble._draws import Draws, lengthened
from ..ensemble._weights import effective_fraction, log_mean_exp, pareto_k, weightless_if_lost
from ..generator._generator import BoltzmannGenerator, batched_draws, sampling_calls, with_hints
from ..potentials._potential import Potential, evaluator_of
from ..potentials._setting import Setting
from ._look import stray_walkers

BATCHES = 64  # of each anchor's draws, so that an error is itself good to 9%
PILOT, PILOT_BATCHES = 1024, 8  # its draws that judge the values beside it
DRAWS = 10_000, 200_000  # by default: from a log Z to about 0.02, to 1.6 MB of weights a value
OVERLAP = 0.3  # of what a pilot is worth at its own anchor, that each value must get from them all
LIGHT_TAIL, NOTABLE = 0.6, 0.02  # Pareto k of a value's weights, unless none has this share
WALKERS = 16  # that look for a new basin at a value
FIT_SHARE, SEARCH_SHARE, DRAWS_SHARE = 0.4, 0.2, 0.3  # of what a cap has left; of it; of it

Energies = Callable[[Sequence[float], Draws], Tensor]  # (values, draws)


class Anchor(NamedTuple):
    value: float
    generator: BoltzmannGenerator
    pilot: Draws


@dataclass
class Anchors:
    """`options` go to each `fit`, and `energies` gives those of some draws at some values."""

    values: list[float]  # rising
    family: Callable[[float], Potential]
    energies: Energies
    spent: Callable[[], int]
    seed: int
    cap: float
    checkpoint: str | os.PathLike[str] | None
    options: dict[str, Any]
    anchors: list[Anchor] = field(default_factory=list)
    complete: bool = True  # unless a cap left no room for an anchor that was needed
    _pilots: list[Tensor] = field(default_factory=list)  # each one's energies at every value
    _recalled: int = 0  # calls that checkpoints have saved, and a margin for their own

    @property
    def _used(self) -> int:
        """The same in a resumed sweep, so that its plan is the same."""
        return self.spent() + self._recalled

    def place(self, searched: Sequence[float]) -> None:
        """Fit both ends, and then wherever the draws overlap too little or a walker finds news."""
        for value in dict.fromkeys([self.values[-1], self.values[0]]):
            self._add(value)
        self._fill_gaps()
        for value in searched:
            if (
                value not in self._fitted
                and (news := self._new_basins(value, len(searched))) is not None
            ):
                self._add(value, news)
                self._fill_gaps()

    def pooled(self, n: int | None, each_draw: int) -> tuple[Draws, Tensor]:
        """About `n` fresh draws, and the place of each one's anchor.

        `each_draw` is the calls that it takes to weigh one at every value.
        """
        drawing = max(x.generator.report.calls_per_draw or 1 for x in self.anchors)
        n = n or min(max(self._used // (drawing + each_draw), DRAWS[0]), DRAWS[1])
        size = math.ceil(n / len(self.anchors) / BATCHES)

        def cost(size: int) -> int:
            drawing = sum(
                sampling_calls(x.generator, size * BATCHES, BATCHES) for x in self.anchors
            )
            return drawing + size * BATCHES * len(self.anchors) * each_draw

        while size > 1 and cost(size) > self.cap - self._used:
            size = size * 4 // 5
        if cost(size) > self.cap - self._used:
            raise ValueError(
                "max_calls leaves too few calls for the draws of this sweep. Raise it."
            )
        parts = [
            batched_draws(x.generator, size * BATCHES, BATCHES, self._seed(x.value, "draws"))
            for x in self.anchors
        ]
        draws = replace(lengthened(parts), converged=self.converged)
        owners = (
            torch.arange(len(parts), device=draws.points.device)
            .repeat_interleave(size)
            .repeat(BATCHES)
        )
        return draws, owners

    def log_reach(self, draws: Draws, owners: Tensor, at_anchors: Tensor) -> Tensor:
        log_reach = (
            draws.log_weights - self._log_z(at_anchors)[owners] - self._log_visits(at_anchors)
        )
        return log_reach.where(draws.log_weights > -torch.inf, -torch.inf)

    def log_reach_at(self, points: Tensor) -> Tensor:
        """Minus the log of the anchors' mean density, at any points."""
        draws = Draws(points, points.new_zeros(len(points), dtype=torch.float64), 1)
        return -self._log_visits(self.energies(self._fitted, draws))

    def _log_visits(self, at_anchors: Tensor) -> Tensor:
        return log_mean_exp(-at_anchors - self._log_z(at_anchors)[:, None], 0)

    def _log_z(self, like: Tensor) -> Tensor:
        return like.new_tensor([x.generator.report.log_z.value for x in self.anchors])

    @property
    def converged(self) -> bool:
        return self.complete and not any(x.generator.report.log_z.bound for x in self.anchors)

    @property
    def _fitted(self) -> list[float]:
        return [x.value for x in self.anchors]

    def _add(self, value: float, news: Tensor | None = None) -> None:
        potential, options = self.family(value), dict(self.options)
        if self.cap < math.inf:
            weighing = PILOT * (len(self.values) + 1)
            options["max_calls"] = int(
                FIT_SHARE * ((1 - DRAWS_SHARE) * self.cap - self._used - weighing)
            )
            if options["max_calls"] < least_calls(potential.dim):
                if not self.anchors:
                    raise ValueError("max_calls is too small for even one fit of this sweep")
                self.complete = False
                return
        if self.anchors:
            nearest = min(self.anchors, key=lambda x: abs(x.value - value)).generator
            options["start"] = nearest if news is None else with_hints(nearest, news)
        if self.checkpoint is not None:
            options["checkpoint"] = f"{os.fspath(self.checkpoint)}.{len(self.anchors) + 1}"
        with naming(value):
            before, generator = (
                self.spent(),
                fit(potential, seed=self._seed(value, "fit"), **options),
            )
        self._recalled += generator.report.calls + KEPT_BACK - (self.spent() - before)
        pilot = batched_draws(generator, PILOT, PILOT_BATCHES, self._seed(value, "pilot"))
        self.anchors.append(Anchor(value, generator, pilot))
        self._pilots.append(self.energies(self.values, pilot))

    def _seed(self, value: float, purpose: str) -> int:
        return 4 * (self.seed + self.values.index(value)) + [
            "fit",
            "pilot",
            "draws",
            "search",
        ].index(purpose)

    def _pilot_weights(self) -> Tensor:
        """`(values, draws)`."""
        energies, rows = torch.cat(self._pilots, 1), list(map(self.values.index, self._fitted))
        draws = replace(
            self.anchors[0].pilot,
            log_weights=torch.cat([x.pilot.log_weights for x in self.anchors]),
        )
        owners = torch.arange(len(rows), device=energies.device).repeat_interleave(PILOT)
        return weightless_if_lost(self.log_reach(draws, owners, energies[rows]) - energies)

    def _fill_gaps(self) -> None:
        """Each new anchor halves the longest run of values that are poorly served."""
        while self.complete:
            least = (
                OVERLAP
                * PILOT
                * min(float(effective_fraction(x.pilot.log_weights)) for x in self.anchors)
            )
            poor = [
                value not in self._fitted
                and not (
                    effective_fraction(x) * len(x) > least
                    and not (x.softmax(0).max() > NOTABLE and pareto_k(x) > LIGHT_TAIL)
                )
                for value, x in zip(self.values, self._pilot_weights(), strict=True)
            ]
            runs = [
                [value for value, _ in run]
                for bad, run in groupby(zip(self.values, poor, strict=True), lambda x: x[1])
                if bad
            ]
            if not runs:
                return
            longest = max(runs, key=len)
            self._add(longest[len(longest) // 2])

    def _new_basins(self, value: float, count: int) -> Tensor | None:
        """Walkers at this value that have mass where no anchor does."""
        setting = Setting.checked(
            evaluator_of(self.family(value)), *map(self.options.get, ("base", "device", "dtype"))
        )
        calls = min(SEARCH_SHARE * self.cap / count, (1 - DRAWS_SHARE) * self.cap - self._used)
        if calls < least_calls(setting.evaluator.space.dim):
            return None
        run = setting.new_run(self._seed(value, "search"), False, Limits(0.8 * calls))
        with naming(value), run.running({"search": value}):
            target, base = setting.ends(run, random := run.random("search"))
            log_z = float(log_mean_exp(self._pilot_weights()[self.values.index(value)]))
            news = stray_walkers(target, base, self.log_reach_at, log_z, random, WALKERS)
        return news if len(news) else None


@contextmanager
def naming(value: float) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"at the value {value:g}, {error}") from error
