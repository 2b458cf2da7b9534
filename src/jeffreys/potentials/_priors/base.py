"""A prior, or any other distribution, as the base of a path."""

import copy
import itertools
import math
from itertools import pairwise

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..._run.arguments import CPU
from ..._run.random import Random
from ...models._model import Model
from ...spaces._box import Box
from ...spaces._space import Space
from .._bases import Base, Gaussian, product_base_on
from .guard import JOINT_DRAWS, guard
from .prior import Prior
from .tails import Tails


class PriorBase(Model):
    """The distribution on the free coordinates of `box`. Making one runs every check of it."""

    def __init__(self, prior: Prior, box: Box) -> None:
        self.prior, self._box = prior, box
        tails, draws, random = [], [], Random(0, "guard", CPU)
        ends = itertools.accumulate((factor.size for factor in prior.factors), initial=0)
        for factor, (first, last) in zip(prior.factors, pairwise(ends), strict=True):
            own = Box(*(part[first:last] for part in box.to_fields().values()))
            try:
                with torch.no_grad():
                    tails.append(Tails.measure(factor, own))
                    draws.append(guard(factor, own, tails[-1], random)[:JOINT_DRAWS])
            except (ArithmeticError, NotImplementedError, RuntimeError) as error:
                raise ValueError(f"{factor.label} cannot be used: it raised {error!r}") from error
        self._tails = Tails.joined(tails, box)
        self._copies = {CPU: self}
        low, middle, high = torch.cat(draws, 1).quantile(
            box.low.new_tensor([0.16, 0.5, 0.84]), dim=0
        )
        self.typical = torch.cat(draws, 1)[:1]  # a point that is in the support
        super().__init__(middle, (high - low) / 2, box.periodic)

    def to(self, device: torch.device) -> "PriorBase":
        if device not in self._copies:
            host = self._copies[CPU]
            other = copy.copy(host)
            for name in ("mean", "scale", "periodic", "typical", "prior", "_tails"):
                setattr(other, name, getattr(host, name).to(device))
            other._box, self._copies[device] = host._box.on(device), other  # noqa: SLF001
        return self._copies[device]

    def draw(self, random: Random, *shape: int) -> Tensor:
        """On the CPU, since neither SciPy nor torch's distributions take a GPU's generator."""
        if self is not self.to(CPU):
            return self.to(CPU).draw(random, *shape)
        points = self._box.inverse(self.prior.draw(math.prod(shape), random))[0]
        own = Random(random.seeds(1)[0], "tails", CPU)
        return self._tails.redrawn(self._box, points, own).to(random.device).view(*shape, -1)

    def value(self, points: Tensor) -> Tensor:
        if points.device != self.mean.device:
            return self.to(points.device).value(points)
        x, more = self._tails.split(self._box, points.reshape(-1, points.shape[-1]).double())
        energies = -(self.prior.log_prob(x) + more.sum(1))
        return energies.where(energies > -torch.inf, torch.inf).view(points.shape[:-1])


def base_on(base: Base | Distribution, declared: Space) -> tuple[Space, Model]:
    """The space that a base reaches, and its energy on that space's free coordinates."""
    if declared.layout.is_array:
        if not (isinstance(base, Gaussian) and len(base.mean) == 1):
            raise ValueError("with a space, base can only be a Gaussian of one mean and one scale")
        return declared, product_base_on(base, declared.box)[1]
    if not isinstance(declared, Box):
        raise ValueError(
            "with constrained variables, fixed parameters or a prior transform, the base can "
            "only be the prior"
        )
    box, energy = (
        product_base_on(base, declared)
        if isinstance(base, Base)
        else _distribution_on(base, declared)
    )
    # Other walls may break the symmetries, so only the declared box has them.
    return declared if declared.symmetries and box.same_as(declared) else box, energy


def _distribution_on(distribution: Distribution, declared: Box) -> tuple[Box, PriorBase]:
    """A torch distribution as the base of a potential. Its support is the space that is sampled.

    Where that reaches beyond the declared space, the target has walls. A period stays one only
    if the support is a turn of it.
    """
    given = Prior(distribution, None, "base")
    if given.space is not given.box:
        raise ValueError(
            "base must live on lines, half-lines or intervals. Give a distribution of "
            "a constrained variable as a Posterior's prior."
        )
    if given.box.dim == 1 < declared.dim:
        given = Prior([distribution] * declared.dim, None, "base")
    own, period = given.box, declared.high - declared.low
    if own.dim != declared.dim:
        raise ValueError(f"base has {own.dim} coordinates, but the potential has {declared.dim}")
    # A period in float32 is only this close to the same one in float64.
    same_length = ((own.high - own.low) / period - 1).abs() < 1e-6
    same_start = (own.low - declared.low).abs() < 1e-6 * period
    circles = declared.periodic & same_length & (own.periodic | same_start)
    short = declared.periodic & ~circles & ((own.low > declared.low) | (own.high < declared.high))
    apart = ~circles & ((own.low >= declared.high) | (own.high <= declared.low))
    for faulty, fault in (
        (short, "must span the whole period"),
        (apart, "lies outside the bounds"),
    ):
        if faulty.any():
            raise ValueError(f"base {fault} of {declared.names[int(faulty.nonzero()[0])]!r}")
    low, high = declared.low.where(circles, own.low), declared.high.where(circles, own.high)
    space = Box(declared.names, low.tolist(), high.tolist(), circles.tolist())
    base, random = PriorBase(given, space), Random(0, "holes", CPU)
    first, second = base.draw(random, 2, JOINT_DRAWS)
    if not base.value(first.lerp(second, random.uniform(JOINT_DRAWS, 1))).isfinite().all():
        raise ValueError(
            "base has no density between some of its draws, so the target's mass there would be "
            "left out. Mix it with a component that fills the gaps."
        )
    return space, base


def fingerprint_of(distribution: Distribution) -> str:
    """A torch distribution's own text leaves out most of its parameters."""
    given = Prior(distribution, None, "base")
    draws = given.draw(8, Random(0, "fingerprint", CPU))
    return (
        f"a {type(distribution).__name__} ({float(draws.sum() + given.log_prob(draws).sum()):.6g})"
    )
