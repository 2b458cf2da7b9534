"""A model of one copy of a symmetric target, made a model of all of them."""

import copy
import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._run.random import Random
from .._run.runtime import chunk_size
from .._storage.codec import Supplied, record
from ..models._model import Model
from ..spaces._particles import without_orientation
from ..spaces._space import Space
from ..spaces._symmetry import Relabelling, count_copies, orbit, scrambled

FAR = 1e30  # stands for a draw that has overflowed, and has no weight either
SPREAD_DRAWS = 512  # for its mean and scale, which only have to give the units


@dataclass(frozen=True)
class Copies:
    """Between a space's free coordinates and those of `frame`, which has no orientation."""

    space: Space
    frame: Space

    @classmethod
    def of(cls, space: Space, orders: Tensor | None = None) -> "Copies":
        """`orders` are relabellings that a fit has found. The user's space is left as it is."""
        if orders is not None:
            space = copy.deepcopy(space)
            space.symmetries.append(Relabelling(orders))
        return cls(space, without_orientation(space))

    @property
    def count(self) -> int:
        return count_copies(self.space.symmetries)

    def of_points(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Every copy of `(n, dim)` free points in the frame, `(count, n, ...)`, with log dets."""
        rows, log_det = self.space(points)
        images, more = self.frame.inverse(orbit(self.space.symmetries, rows).flatten(0, 1))
        return images.unflatten(0, (self.count, -1)), log_det + more.view(self.count, -1)

    def from_frame(self, points: Tensor, random: Random | None = None) -> tuple[Tensor, Tensor]:
        """Free points, with the log det. With `random` each is any of its copies."""
        if random is None and self.frame is self.space:
            # Far out, a round trip saturates at a wall, and its two log dets no longer cancel.
            return points, torch.zeros_like(points[:, 0])
        rows, log_det = self.frame(points)
        rows = scrambled(self.space.symmetries, rows, random) if random else rows
        points, more = self.space.inverse(rows)
        return points, log_det + more


@record("averaged")
class Averaged(Model):
    """The mean over the group of q(g x), where q is a model in the frame.

    A draw is one of q's under a random symmetry. It is a density however poor q is.
    """

    is_slow = True

    def __init__(
        self, space: Space, model: Model, mean: Tensor, scale: Tensor, orders: Tensor | None = None
    ) -> None:
        self._space, self._model, self._orders = space, model, orders
        self._copies = Copies.of(space.on(mean.device), orders)
        self.kind = f"averaged {model.kind}"
        super().__init__(mean, scale, self._copies.space.periodic)

    @classmethod
    def of(cls, space: Space, model: Model, orders: Tensor | None, random: Random) -> "Averaged":
        ones = torch.ones_like(space.periodic).double()
        points = cls(space, model, ones, ones, orders).draw(random, SPREAD_DRAWS)
        low, high = points.quantile(ones.new_tensor([0.16, 0.84]), dim=0)
        return cls(space, model, (high + low) / 2, (high - low) / 2, orders)

    def to_fields(self) -> dict[str, Any]:
        own = {"model": self._model, "mean": self.mean, "scale": self.scale, "orders": self._orders}
        return {"space": Supplied("space"), **own}

    def to(self, device: torch.device) -> "Averaged":
        mean, scale = self.mean.to(device), self.scale.to(device)
        orders = None if self._orders is None else self._orders.to(device)
        return Averaged(self._space, self._model.to(device), mean, scale, orders)

    def draw(self, random: Random, *shape: int) -> Tensor:
        points = self._model.draw(random, math.prod(shape)).nan_to_num(0, FAR, -FAR)
        return self._copies.from_frame(points, random)[0].view(*shape, -1)

    def value(self, points: Tensor) -> Tensor:
        rows = max(1, chunk_size(points.device) // self._copies.count)
        chunks = points.reshape(-1, points.shape[-1]).split(rows)
        return torch.cat([self._value(chunk) for chunk in chunks]).view(points.shape[:-1])

    def _value(self, points: Tensor) -> Tensor:
        images, log_det = self._copies.of_points(points)
        # A NaN is an overflow, at a copy so remote that it adds nothing.
        terms = (log_det - self._model.value(images)).nan_to_num(-torch.inf, -torch.inf)
        return math.log(self._copies.count) - terms.logsumexp(0)
