"""A density that was trained elsewhere, as one of our models."""

import copy
import math
from contextlib import suppress
from typing import Any, cast

import torch
from nflows.flows import Flow
from torch import Tensor
from torch.distributions import Distribution, Independent

from .._run.arguments import CPU
from .._run.random import Random
from .._run.runtime import chunk_size
from .._storage.codec import Supplied, record
from ..spaces._custom import CustomSpace
from ..spaces._space import Space
from ._model import Model, Sample

PROBES = 512  # draws that show its units, and that a file knows it by


class GivenDensity:
    """A torch `Distribution` or an nflows `Flow`, on flat float64 rows of the user's points."""

    def __init__(self, model: Any) -> None:
        if isinstance(model, Flow):
            model = copy.deepcopy(model).eval()  # dropout would make its density random
        elif not isinstance(model, Distribution):
            advice = ". For a zuko flow, pass flow()" * callable(model)
            raise TypeError(
                "model must be a torch Distribution or an nflows Flow, got "
                f"{type(model).__name__}{advice}"
            )
        elif model.batch_shape:
            model = Independent(model, len(model.batch_shape))
        self._model = model
        first = self._draw(2, Random(0, "model", CPU))
        self._shape, self._dtype, self.device = first.shape[1:], first.dtype, first.device
        self.size = self._shape.numel()

    def check_fits(self, space: Space) -> None:
        if self.size != len(space.names):
            raise ValueError(
                f"model draws points of shape {tuple(self._shape)}, but the potential's have "
                f"shape {space.layout.shape}"
            )
        if space.layout.is_array and space.dim < self.size and not isinstance(space, CustomSpace):
            raise ValueError(
                "this space leaves out the position of the whole, so a density over all the "
                "coordinates is none on it. Confine the system, and fit it with no space."
            )

    def draw(self, n: int, random: Random) -> Tensor:
        return self._draw(n, random).reshape(n, -1).double().to(random.device)

    def log_prob(self, rows: Tensor) -> Tensor:
        x = rows.to(self.device, self._dtype).reshape(-1, *self._shape)
        inside = x.isfinite().reshape(len(x), -1).all(1)
        with suppress(AttributeError, NotImplementedError):  # not every model states its support
            inside &= self._model.support.check(x).reshape(len(x), -1).all(1)
        values = torch.full_like(rows[:, 0], -torch.inf)
        if inside.any():
            found = self._model.log_prob(x[inside]).to(values).reshape(-1)
            values = values.masked_scatter(
                inside.to(rows.device), found.nan_to_num(-torch.inf, neginf=-torch.inf)
            )
        return values

    def _draw(self, n: int, random: Random) -> Tensor:
        with random.as_global(), torch.no_grad():
            size = n if isinstance(self._model, Flow) else (n,)
            return cast(Tensor, self._model.sample(size))


@record("external model")
class External(Model):
    """A given density on free coordinates. A draw that falls outside the space gets no weight.

    Attributes:
        probes: some draws, by whose energies a file knows the model.
    """

    kind = "given"

    def __init__(self, given: GivenDensity, space: Space, probes: Sample) -> None:
        self.given, self._space, self.probes = given, space.on(probes.points.device), probes
        low, middle, high = probes.points.quantile(
            probes.points.new_tensor([0.16, 0.5, 0.84]), dim=0
        )
        super().__init__(middle, (high - low) / 2, self._space.periodic)

    @classmethod
    def of(cls, given: GivenDensity, space: Space) -> "External":
        origin = torch.zeros_like(space.periodic).double()[None]
        blank = cls(given, space, Sample(origin, origin[:, 0]))
        points = blank.draw(Random(0, "model", origin.device), PROBES)
        return cls(given, space, Sample(points, blank.value(points)))

    def to_fields(self) -> dict[str, Any]:
        return {"given": Supplied("model"), "space": Supplied("any space"), "probes": self.probes}

    def to(self, device: torch.device) -> "External":
        return External(self.given, self._space, Sample(*(x.to(device) for x in self.probes)))

    def check_same(self, file: object) -> None:
        self.given.check_fits(self._space)
        if not self.value(self.probes.points).allclose(self.probes.energies, 1e-4, 1e-3):
            raise ValueError(f"{file} was made from another model")

    def draw(self, random: Random, *shape: int) -> Tensor:
        return self.sample(random, *shape).points

    def sample(self, random: Random, *shape: int) -> Sample:
        n = math.prod(shape)
        rows = self.given.draw(max(n, PROBES), random)
        inside = self._space.contains(rows)
        if not inside.any():
            raise ValueError("the model's draws lie outside the potential's bounds")
        rows = rows.where(
            inside[:, None], rows[inside][random.integers(int(inside.sum()), len(rows))]
        )
        rows, inside = rows[:n], inside[:n]
        points, log_det = self._space.inverse(rows)
        energies = self.value(points)
        if self._space.has_angles:
            # A draw beyond the period counts only if the density repeats there.
            turned = (self._space(points)[0] - rows).abs().amax(1) > 1e-6
            inside &= ~turned | (energies - log_det).isclose(-self.given.log_prob(rows), 1e-4, 1e-4)
        energies = energies.where(inside & energies.isfinite(), -torch.inf)
        return Sample(points.view(*shape, -1), energies.view(shape))

    def value(self, points: Tensor) -> Tensor:
        chunks = points.reshape(-1, points.shape[-1]).split(chunk_size(points.device) // 4)
        values = [self.given.log_prob(rows) + log_det for rows, log_det in map(self._space, chunks)]
        return -torch.cat(values).view(points.shape[:-1])
