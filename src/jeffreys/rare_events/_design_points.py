"""A model for an event of many parts, from the faces that it turns toward the origin.

Far out in a standard normal, a part of an event is nearly a half-space. Its mass lies close to its
nearest point, the design point of reliability theory, which a few linearisations of the score find.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import normalize, softplus

from .._run.random import Random
from .._run.runtime import chunk_size
from ..ensemble._weights import systematic_indices
from ..models._composed import Pushed
from ..models._model import Model
from ..spaces._space import LOG_SQRT_TAU
from ._biased import Biased, scores_of
from ._charts import Chart

STARTS = 64  # at a time, which fills a pool and usually shows a few dozen faces
MOST_POINTS = 512  # enough for the peaks of a long time series; each slows every draw
PATIENCE = 3  # starts for each known face that find no new one; a last one is missed 1 time in 20
PROBE = 0.02  # standard deviations, for finite differences: well above a flow's rounding
DAMPING = 0.4  # after two steps, since whole ones swing ever wider on a face that is much curved
ITERATIONS, SETTLED = 10, 0.2  # a plane takes two; a last step that changes weights by 2%
SAME_POINT = 0.6  # standard deviations between design points, within which one serves for both
NEAREST = 1.5  # standard deviations. A nearer face holds so much that the levels find it
EVEN_SHARE = 0.1  # of the draws is spread over the faces alike, since their masses are guesses


class HalfSpaces(Model):
    """Standard normals along each face. Across it, a logistic falls as slowly as the target."""

    def __init__(self, log_shares: Tensor, axes: Tensor, distances: Tensor) -> None:
        mean = (log_shares.exp() * distances) @ axes
        super().__init__(mean, torch.ones_like(mean), torch.zeros_like(mean, dtype=torch.bool))
        self.log_shares, self.axes, self.distances = log_shares, axes, distances

    def draw(self, random: Random, *shape: int) -> Tensor:
        which = systematic_indices(self.log_shares, math.prod(shape), random).view(shape)
        axes, distances = self.axes[which], self.distances[which]
        z = random.normal(*axes.shape)
        heights = distances + (1 + random.uniform(*shape).logit()) / distances
        return z + (heights - (z * axes).sum(-1))[..., None] * axes

    def value(self, points: Tensor) -> Tensor:
        chunks = points.split(chunk_size(points.device, len(self.axes)))
        return torch.cat(list(map(self._value, chunks)))

    def _value(self, z: Tensor) -> Tensor:
        heights = z @ self.axes.T
        beyond = (heights - self.distances) * self.distances - 1
        across = self.distances.log() - softplus(beyond) - softplus(-beyond)
        faces = (self.log_shares + across + heights.square() / 2).logsumexp(-1)
        return z.square().sum(-1) / 2 + (z.shape[-1] - 1) * LOG_SQRT_TAU - faces


def find_design_points(
    starts: Tensor, chart: Chart, level: float, density: Biased, calls: float
) -> tuple[Pushed | None, bool]:
    """From these points of the event. Also say whether the calls ran out amid new faces.

    A score with steps has no slope, and gives `None`.
    """
    found, energies, last_call = starts[:0], starts[:0, 0], density.score.calls + calls
    size = int(max(2, min(STARTS, calls / (starts.shape[1] + 1) / ITERATIONS / 2)))
    idle, cut_short = 0, False
    for batch in starts.split(size) if len(starts) else ():
        known, z = len(found), chart.inverse(batch)[0]
        for point, energy in zip(*_designs(z, chart, level, density, last_call), strict=True):
            if ((found - point).norm(dim=1) > SAME_POINT).all():
                found = torch.cat([found, point[None]])
                energies = torch.cat([energies, energy[None]])
        cut_short = density.score.calls + size * (z.shape[1] + 1) > last_call
        idle = (idle + size) * (len(found) == known)
        if cut_short or idle > min(PATIENCE * len(found), 2 * STARTS) or len(found) > MOST_POINTS:
            break
    if not len(found):
        return None, False
    distances = found.norm(dim=1)
    shares = (1 - EVEN_SHARE) * (-energies - distances.log()).softmax(0) + EVEN_SHARE / len(found)
    faces = HalfSpaces(shares.log(), normalize(found), distances)
    return Pushed(faces, chart), cut_short and idle <= len(found)


def _designs(
    z: Tensor, chart: Chart, level: float, density: Biased, last_call: float
) -> tuple[Tensor, Tensor]:
    """The Hasofer-Lind iteration. Return the points that settled, and their energies."""
    probes = PROBE * torch.eye(z.shape[1] + 1).to(z)[:, 1:]
    designs, energies = [z[:0]], [z[:0, 0]]
    for iteration in range(ITERATIONS):
        if not 0 < len(z) * len(probes) <= last_call - density.score.calls:
            break
        points, log_det = chart.forward((z[:, None] + probes).flatten(0, 1))
        state = density.evaluate(points.nan_to_num(0, 0, 0).view(len(z), *probes.shape))
        scores, own = scores_of(state)[..., 0], state.target_energy[:, 0] - log_det[:: len(probes)]
        slopes = (scores[:, 1:] - scores[:, :1]) / PROBE
        reach = ((slopes * z).sum(1) + level - scores[:, 0]) / slopes.square().sum(1)
        nearest = reach[:, None] * slopes
        settled = (nearest - z).norm(dim=1) < SETTLED
        kept = settled & (reach > 0) & (nearest.norm(dim=1) > NEAREST) & own.isfinite()
        designs.append(nearest[kept])
        energies.append(own[kept])
        z = z.lerp(nearest, 1 if iteration < 2 else DAMPING)[~settled & nearest.isfinite().all(1)]
    return torch.cat(designs), torch.cat(energies)
