"""The fitted sampler."""

import os
from collections.abc import Sequence
from dataclasses import replace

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
from ._ensemble import Ensemble
from ._flows.flow import in_chunks
from ._options import FlowFactory
from ._potentials.path import Path
from ._potentials.potential import EnergyFunction, Potential
from ._printing import announce
from ._progress import progress_bar
from ._replay import replay, weight_warnings
from ._report import Report
from ._runtime import Random, plain_autograd
from ._stages import Stage


class BoltzmannGenerator:
    """Frozen flows from a base to a target. `fit`, `Distiller.run` and `load` make one.

    Attributes:
        report: a row for each stage, and any warnings. Print it.
    """

    def __init__(self, path: Path, stages: Sequence[Stage], report: Report) -> None:
        self.report = report
        self._path = path
        self._stages = tuple(stages)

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
        stage: int | None = None,
        resample_below: float | None = None,
        moves: int | None = None,
        progress: bool = False,
    ) -> Ensemble:
        """Draw `n` fresh weighted points. Working memory does not grow with `n`.

        Args:
            flow_only: independent draws at one energy call each, with no resampling or moves.
            stage: stop after this many stages, at `ladder[stage]`. By default, at the target.
            resample_below: resample between stages below this ESS, in place of the fitted one.
            moves: moves after every stage, in place of the fitted numbers.
        """
        n, stages = whole_number("n", n), self._first(stage)
        check_memory("n", n, 8 * (self.potential.dim + 3), self.device)
        if flow_only and (resample_below or moves):
            raise ValueError("flow_only=True leaves no room for resample_below or moves")
        if resample_below is not None:
            threshold = real_number("resample_below", resample_below, 0, 1)
            stages = [replace(each, resample_below=threshold) for each in stages]
        if moves is not None:
            stages = [replace(each, moves=whole_number("moves", moves, low=0)) for each in stages]
        # Resampling at the end would only add noise, and hide the ESS.
        stages[-1:] = [replace(last, resample_below=0.0) for last in stages[-1:]]

        random, calls = Random(seed, "sample", self.device), self.potential.calls
        with progress_bar(
            "sampling", "draws", lambda: self.potential.calls - calls, progress
        ) as tick:
            ensemble = replay(self._path, stages, n, flow_only, random, tick)[0]
        announce(weight_warnings(ensemble, stages, flow_only))
        return ensemble

    @plain_autograd()
    def log_prob(self, x: Points, *, stage: int | None = None) -> Tensor:
        """The normalised float64 log-density of the flow-only draws. It calls no energy."""
        chart, x = self._path.target.chart, as_points("x", x, self.potential.dim).to(self.device)
        inside = chart.contains(x)
        points, log_prob = chart.inverse(torch.where(inside[:, None], x, 0))
        for each in reversed(self._first(stage)):
            points, log_det = in_chunks(each.flow.inverse, points)
            log_prob = log_prob + log_det
        log_prob = log_prob - self._path.base.value(points)
        # A NaN here is a float32 overflow, at a point so remote that the density is 0.
        return torch.where(inside & ~log_prob.isnan(), log_prob, -torch.inf)

    @plain_autograd()
    def to(self, device: Device) -> "BoltzmannGenerator":
        """Move the generator, and return it. The energy must accept points on that device."""
        where = as_device(device)
        self._path = self._path.to(where)
        self._stages = tuple(stage.to(where) for stage in self._stages)
        return self

    @plain_autograd()
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write everything but the energy to one safetensors file, atomically."""
        _storage.write(path, self._path, self._stages, self.report)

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
