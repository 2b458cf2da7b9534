"""Coordinates in which the target is roughly a standard normal, and models in them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._run.random import Random
from .._run.runtime import in_chunks
from ..models._composed import Pushed
from ..models._mixture import UNIFORM_WIDTH, Mixture, rolled, unrolled
from ._normals import covariance_root, fit_normals, widened
from ._start import Start


class Maps(NamedTuple):
    """Each returns points and log-determinants."""

    forward: Callable[[Tensor], tuple[Tensor, Tensor]]
    inverse: Callable[[Tensor], tuple[Tensor, Tensor]]


@dataclass(frozen=True, eq=False)
class Chart:
    """z -> flow(mean + root z). Angles are `rolled`, with their seams opposite `turn`."""

    mean: Tensor
    root: Tensor
    periodic: Tensor
    turn: Tensor
    flow: Maps | None = None

    def forward(self, z: Tensor) -> tuple[Tensor, Tensor]:
        lines = self.mean + z @ self.root.T
        points = rolled(self.turn, lines, self.periodic)
        points, log_det = in_chunks(self.flow.forward, points) if self.flow else (points, 0.0)
        return points, log_det + self._log_det(lines)

    def inverse(self, points: Tensor) -> tuple[Tensor, Tensor]:
        points, log_det = in_chunks(self.flow.inverse, points) if self.flow else (points, 0.0)
        lines = unrolled(points - self.turn, self.periodic)
        z = torch.linalg.solve_triangular(self.root.T, lines - self.mean, upper=True, left=False)
        return z, log_det - self._log_det(lines)

    def model(
        self, points: Tensor, energies: Tensor, random: Random, weights: Tensor | None = None
    ) -> Pushed:
        """Of the density that these points were drawn from, and whose energies they have."""
        z, log_det = self.inverse(points)
        weights = torch.ones_like(energies) if weights is None else weights
        return Pushed(widened(fit_normals(z, energies + log_det, weights, random)), self)

    def standard(self) -> Pushed:
        one = torch.eye(len(self.mean)).to(self.mean)[None]
        return Pushed(Mixture(self.mean.new_zeros(1), 0 * self.mean[None], one), self)

    def _log_det(self, lines: Tensor) -> Tensor:
        slopes = (-(lines / UNIFORM_WIDTH).square() / 2).where(self.periodic, 0)
        return slopes.sum(-1) + self.root.diagonal().log().sum()


def charts_for(start: Start, points: Tensor) -> list[Chart]:
    """For these draws of the target: the user's coordinates, then each of the generator's maps.

    The maps have removed funnels and barriers, but far out they are only extrapolated.
    """
    periodic = start.target.space.periodic
    charts = [_whitening(points, periodic)]
    if coordinates := start.coordinates:
        own = _whitening(in_chunks(coordinates.forward, points)[0], periodic)
        charts.insert(0, replace(own, flow=Maps(coordinates.inverse, coordinates.forward)))
    if start.flow:
        source, flow = start.flow
        root, maps = (
            source.scale.where(~periodic, UNIFORM_WIDTH).diag(),
            Maps(flow.forward, flow.inverse),
        )
        charts.append(Chart(source.mean, root, periodic, 0 * source.mean, maps))
    return charts


def _whitening(points: Tensor, periodic: Tensor) -> Chart:
    turn = points.sin().mean(0).atan2(points.cos().mean(0)) * periodic
    lines = unrolled(points - turn, periodic)
    mean, scale = lines.mean(0), lines.std(0)
    root = covariance_root((lines - mean) / scale, torch.ones_like(lines[:, 0]))
    return Chart(mean, scale[:, None] * root, periodic, turn)
