"""The fitted sampler."""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from . import _storage
from ._arguments import (
    Device,
    Points,
    as_device,
    as_points,
    check_memory,
    real_number,
    whole_number,
)
from ._distribution import FlowDistribution
from ._ensemble import Ensemble
from ._estimate import Estimate
from ._options import FlowFactory
from ._outliers import Outliers
from ._pooling import pool
from ._potentials.path import Path
from ._potentials.potential import EnergyFunction, Potential
from ._printing import announce
from ._progress import progress_bar
from ._random import Random
from ._replay import replay, weight_warnings
from ._report import Report
from ._runtime import plain_autograd
from ._stages import Stage
from ._team import assembled


class BoltzmannGenerator:
    """Frozen flows from a base to a target. `fit`, `Distiller.run` and `load` make one.

    Attributes:
        report: a row for each stage, and any warnings. Print it.
    """

    def __init__(
        self, path: Path, stages: Sequence[Stage], report: Report, outliers: Outliers | None = None
    ) -> None:
        self.report = report
        self._outliers = outliers
        self._path = path
        self._stages = tuple(stages)
        self._called = path.target.potential  # the one whose calls count

    def __repr__(self) -> str:
        quality = (
            f"flow-only ESS {self.report.flow_only_ess:.1%}, {len(self.report.warnings)} warnings"
        )
        size = f"dim={self.potential.dim}, stages={len(self._stages)}"
        return f"{type(self).__name__}({size}, {quality})"

    @property
    def potential(self) -> Potential:
        return self._path.target.potential

    @property
    def ladder(self) -> tuple[float, ...]:
        """The value of t after each number of stages: 0 for none, 1 for all."""
        return (0.0, *(stage.t for stage in self._stages))

    @property
    def device(self) -> torch.device:
        return self._path.target.device

    @plain_autograd()
    def sample(
        self,
        n: int,
        *,
        seed: int | None = None,
        flow_only: bool = False,
        pooled: bool = False,
        stage: int | None = None,
        resample_below: float | None = None,
        moves: int | None = None,
        progress: bool = False,
    ) -> Ensemble:
        """Draw `n` fresh weighted points. Working memory does not grow with `n`.

        Args:
            flow_only: independent draws at one energy call each, with no resampling or moves.
            pooled: take half of the draws from hotter rungs, to see regions far rarer than 1 / n.
                It costs several calls a draw, and `n` is rounded up to whole batches.
            stage: stop after this many stages, at `ladder[stage]`. By default, at the target.
            resample_below: resample between stages below this ESS, in place of the fitted one.
            moves: moves after every stage, in place of the fitted numbers.
        """
        n, stages = whole_number("n", n), self._first(stage)
        check_memory("n", n, 8 * (self.potential.dim + 3), self.device)
        if flow_only and (resample_below or moves):
            raise ValueError("flow_only=True leaves no room for resample_below or moves")
        if pooled and (flow_only or len(stages) < len(self._stages)):
            raise ValueError("pooled=True goes with neither flow_only nor stage")
        if resample_below is not None:
            threshold = real_number("resample_below", resample_below, 0, 1)
            stages = [replace(each, resample_below=threshold) for each in stages]
        if moves is not None:
            stages = [replace(each, moves=whole_number("moves", moves, low=0)) for each in stages]
        # Resampling at the end would only add noise, and hide the ESS.
        stages[-1:] = [replace(last, resample_below=0.0) for last in stages[-1:]]

        call = (n, seed, flow_only, pooled, stage, resample_below, moves, self.report.log_z)
        root, calls = self._called, self._called.calls

        def spent() -> int:
            return root.calls - calls

        with (
            assembled(root, self.device, f"{self!r} {call}") as team,
            progress_bar("sampling", "draws", spent, progress and team.leads) as tick,
        ):
            random = Random(seed, "sample", self.device)
            random.state = team.agree(random.state)
            if pooled:
                ensemble = pool(self._path, stages, n, random, team, tick)
            else:
                ensemble = replay(self._path, stages, n, flow_only, random, team, tick)[0]
        unmoved = flow_only or not any(each.moves or each.resample_below for each in stages)
        if self._outliers and unmoved and not pooled and len(stages) == len(self._stages):
            ensemble._unreached = self._outliers.beyond(ensemble)
        announce(weight_warnings(ensemble, stages, flow_only))
        return ensemble

    def expectation(
        self, f: Callable[[Tensor], Any], n: int, *, seed: int | None = None, **options: Any
    ) -> Estimate:
        """The mean of `f` from `n` draws that pool all rungs, for events far rarer than 1 / n.

        It is `sample(n, pooled=True).expectation(f)`. For a common event, leave `pooled` off.
        """
        return self.sample(n, seed=seed, pooled=True, **options).expectation(f)

    @plain_autograd()
    def log_prob(self, x: Points, *, stage: int | None = None) -> Tensor:
        """The normalised float64 log-density of the flow-only draws. It calls no energy."""
        points = as_points("x", x, self.potential.dim)
        return FlowDistribution(self._path, self._first(stage)).log_prob(points)

    def distribution(self) -> torch.distributions.Distribution:
        """The flow-only draws as a torch distribution, such as a proposal or the next prior.

        It is the flows' approximation of the target, with no weights.
        """
        return FlowDistribution(self._path, self._stages)

    @plain_autograd()
    def to(self, device: Device) -> "BoltzmannGenerator":
        """Move the generator, and return it. The energy must accept points on that device."""
        where = as_device(device)
        self._path = self._path.to(where)
        self._stages = tuple(stage.to(where) for stage in self._stages)
        self._outliers = self._outliers and self._outliers.to(where)
        return self

    @plain_autograd()
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write everything but the energy to one safetensors file, atomically."""
        _storage.write(path, self._path, self._stages, self.report, self._outliers)

    @classmethod
    def _restore(
        cls,
        saved: _storage.Saved,
        potential: Potential | EnergyFunction,
        device: torch.device,
        flow: FlowFactory | None,
    ) -> "BoltzmannGenerator":
        return cls(*saved.read(potential, device, flow))

    def _first(self, stage: int | None) -> list[Stage]:
        count = len(self._stages)
        return list(
            self._stages[: count if stage is None else whole_number("stage", stage, 0, count)]
        )
