"""One copy of a symmetric target, with soft edges: a fundamental domain that has no walls.

For any positive function r, the gauge, the shares s(x) = r(x) / sum over g of r(g x) add up to 1
over the copies of a point. So |G| s(x) exp(-U(x)) has the target's Z, and its draws under random
symmetries are the target's. With r fitted to one copy of the references, it has only that copy.
"""

import math

import torch
from torch import Tensor

from .._run.random import Random
from .._run.run import Run
from .._run.runtime import chunk_size
from ..potentials._energy import TargetEnergy
from ..potentials._mixture import Mixture
from ..training._gauge_fit import fit_gauge
from ..training._problem import Sample
from ._averaged import Copies

GAUGE_IMAGES, FEWEST_POINTS, MOST_POINTS = 2**16, 1024, 4096  # it need only tell the copies apart


def gauge_for(copies: Copies, references: Sample, random: Random) -> Mixture:
    wanted = min(max(GAUGE_IMAGES // copies.count, FEWEST_POINTS), MOST_POINTS)
    chosen = references.rows(random.permutation(len(references.points))[:wanted])
    images, log_det = copies.of_points(chosen.points)
    return fit_gauge(_on_lines(images, copies), chosen.energies + log_det, random)


def _on_lines(points: Tensor, copies: Copies) -> Tensor:
    """A gauge need not be a density, so an angle may stand as its sine and its cosine."""
    circles = copies.frame.circles
    if not any(circles):
        return points
    angles = points[..., [index for index, circle in enumerate(circles) if circle]]
    return torch.cat([points.sin().where(copies.frame.periodic, points), angles.cos()], -1)


class Folded(TargetEnergy):
    """U - log(|G| s), in the coordinates of the frame."""

    def __init__(self, target: TargetEnergy, gauge: Mixture) -> None:
        self.target, self.gauge, self.copies = target, gauge, Copies.of(target.space)
        self.evaluator, self.space, self.faults = target.evaluator, self.copies.frame, target.faults
        self.device, self.dtype = target.device, target.dtype
        self.differentiable = target.differentiable

    def within(self, run: Run, random: Random | None = None) -> "Folded":
        return Folded(self.target.within(run, random), self.gauge)

    def user_points(self, points: Tensor) -> Tensor:
        return self.target.user_points(self.copies.from_frame(points)[0])

    def value(self, points: Tensor) -> Tensor:
        chunks = points.reshape(-1, points.shape[-1]).split(self._rows)
        with torch.no_grad():
            free, more = map(torch.cat, zip(*map(self._unfolded, chunks), strict=True))
        return (self.target.value(free) + more).view(points.shape[:-1])

    def value_and_gradient(self, points: Tensor) -> tuple[Tensor, Tensor]:
        if not self.differentiable:
            return self.value(points), torch.zeros_like(points)
        with torch.enable_grad():
            inputs = points.detach().reshape(-1, points.shape[-1]).requires_grad_()
            free, more = self._unfolded(inputs)
        energies, forces = self.target.value_and_gradient(free.detach())
        (gradient,) = torch.autograd.grad(
            (free, more), inputs, (forces, energies.isfinite().double())
        )
        values = (energies + more.detach()).view(points.shape[:-1])
        return values, gradient.nan_to_num(0, 0, 0).view(points.shape)

    def check(self) -> None:
        self.target.check()

    def has_mass_at(self, points: Tensor, energies: Tensor) -> None:
        free, more = self._unfolded(points[:: math.ceil(len(points) / self._rows)])
        self.target.has_mass_at(free, energies[:: math.ceil(len(points) / self._rows)] - more)

    def folded(self, sample: Sample, random: Random) -> Sample:
        """A sample of the target as one of this, at no call. Each copy is taken by its share."""
        parts = []
        for points, energies in zip(*(x.split(self._rows) for x in sample), strict=True):
            images, log_det = self.copies.of_points(points)
            log_shares = self._log_shares(images)
            gumbel = -(-random.uniform(*log_shares.shape).log()).log()
            chosen = (log_shares + gumbel).argmax(0), torch.arange(len(points), device=self.device)
            more = log_det - log_shares - math.log(self.copies.count)
            parts.append((images[chosen], energies + more[chosen]))
        return Sample(*map(torch.cat, zip(*parts, strict=True)))

    @property
    def _rows(self) -> int:
        return max(1, chunk_size(self.device) // self.copies.count)

    def _unfolded(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The target's own free points, and what is added to its energies there."""
        free, log_det = self.copies.from_frame(points)
        log_share = self._log_shares(self.copies.of_points(free)[0])[0]
        more = -log_det - log_share - math.log(self.copies.count)
        return free.nan_to_num(), more.nan_to_num(torch.inf, torch.inf, torch.inf)

    def _log_shares(self, images: Tensor) -> Tensor:
        # The heavy tails would leave a trace of every other copy, for chains to get lost in.
        points = _on_lines(images, self.copies).flatten(0, 1)
        log_gauge = self.gauge.log_parts(points, tails=False).logsumexp(0)
        return log_gauge.view(len(images), -1).log_softmax(0)
