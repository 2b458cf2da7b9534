"""A model for an event of many parts, from the faces that it turns toward the origin.

Far out in a standard normal, a part of an event is nearly a half-space. Its mass lies close to its
nearest point, the design point of reliability theory, which a few linearisations of the score find.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import normalize, softplus

from .._run.random import Random
from .._run.runtime import chunk_size
from ..ensemble._weights import systematic_indices
from ..spaces._space import LOG_SQRT_TAU
from ._biased import Biased, scores_of
from ._charts import Chart, Model

STARTS, MOST_FACES = (
    64,
    512,
)  # at a time, until they find no new face; enough for a long time series
PROBE = 0.02  # standard deviations, for finite differences: well above a flow's rounding
ITERATIONS, SETTLED = 8, 0.2  # a plane takes two; a last step that changes weights by 2%
SAME_FACE = 0.6  # standard deviations between design points, within which one serves for both
NEAREST = 1.5  # standard deviations. A nearer face holds so much that the levels find it
EVEN_SHARE = 0.1  # of the draws is spread over the faces alike, since their masses are guesses


@dataclass(frozen=True)
class Faces:
    """Standard normals along each face. Across it, a logistic falls as slowly as the target."""

    log_shares: Tensor
    axes: Tensor
    distances: Tensor

    def draw(self, random: Random, n: int) -> Tensor:
        which = systematic_indices(self.log_shares, n, random)
        axes, distances = self.axes[which], self.distances[which]
        z = random.normal(*axes.shape)
        heights = distances + (1 + random.uniform(n).logit()) / distances
        return z + (heights - (z * axes).sum(1))[:, None] * axes

    def value(self, z: Tensor) -> Tensor:
        return torch.cat(list(map(self._value, z.split(chunk_size(z.device, len(self.axes))))))

    def _value(self, z: Tensor) -> Tensor:
        heights = z @ self.axes.T
        beyond = (heights - self.distances) * self.distances - 1
        across = self.distances.log() - softplus(beyond) - softplus(-beyond)
        faces = (self.log_shares + across + heights.square() / 2).logsumexp(1)
        return z.square().sum(1) / 2 + (z.shape[1] - 1) * LOG_SQRT_TAU - faces


def find_faces(
    starts: Tensor, chart: Chart, level: float, density: Biased, calls: float
) -> Model | None:
    """From these points of the event. A score with steps has no slope, and gives `None`."""
    found, energies = starts[:0], starts[:0, 0]
    last_call, each = density.score.calls + calls, ITERATIONS * (starts.shape[1] + 1)
    waiting = chart.inverse(starts)[0]
    while count := int(min(STARTS, len(waiting), (last_call - density.score.calls) / each)):
        known = len(found)
        for point, energy in zip(*_designs(waiting[:count], chart, level, density), strict=True):
            if ((found - point).norm(dim=1) > SAME_FACE).all():
                found, energies = (
                    torch.cat([found, point[None]]),
                    torch.cat([energies, energy[None]]),
                )
        if not known < len(found) < MOST_FACES:
            break
        waiting = waiting[count:]
    if not len(found):
        return None
    distances = found.norm(dim=1)
    shares = (1 - EVEN_SHARE) * (-energies - distances.log()).softmax(0) + EVEN_SHARE / len(found)
    return Model(chart, Faces(shares.log(), normalize(found), distances))


def _designs(z: Tensor, chart: Chart, level: float, density: Biased) -> tuple[Tensor, Tensor]:
    """The Hasofer-Lind iteration. Return the points that settled, and their energies."""
    probes = PROBE * torch.eye(z.shape[1] + 1).to(z)[:, 1:]
    designs, energies = [z[:0]], [z[:0, 0]]
    for _ in range(ITERATIONS):
        if not len(z):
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
        z = nearest[~settled & nearest.isfinite().all(1)]
    return torch.cat(designs), torch.cat(energies)
