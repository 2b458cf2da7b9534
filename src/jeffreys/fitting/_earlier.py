"""A model that a fit starts from."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._run.random import Random
from ..ensemble._weights import effective_fraction, truncated, weightless_if_lost
from ..flows._transport import Transport
from ..flows._triangular import TriangularMap
from ..learning._start import Trained
from ..models._model import Model
from ..potentials._energy import TargetEnergy

HINTS = 1024  # draws of an earlier model, to choose walkers from
GOOD_START = 0.25  # a CESS at which an earlier model is better learnt on than replaced


class Hints(NamedTuple):
    """Free points where an earlier model has its mass, and whether it is a good start."""

    points: Tensor
    good: bool


class Earlier(NamedTuple):
    """That of `start=`, or of `from_model`.

    Attributes:
        model_on: gives it for the fit's target, once that is known.
        trained: the same as a candidate for the new generator, if a file could hold it.
        points: free points at which its draws met mass that it neglects.
        alone: whether it is the only model to try.
        coordinates: a map on whose input side `trained` lies.
    """

    model_on: Callable[[TargetEnergy], Model]
    trained: Trained | None = None
    points: Tensor | None = None
    alone: bool = False
    coordinates: TriangularMap | None = None

    @property
    def flow(self) -> Transport | None:
        """One that training can go on from, in the target's own coordinates."""
        return self.trained.flow if self.trained and not self.coordinates else None

    def is_good_start(self, cess: float) -> bool:
        """A mere mixture is soon fitted afresh, and a model that neglects some mass must be."""
        dear = self.coordinates or (self.flow and self.flow.layers)
        return bool(dear) and self.points is None and cess > GOOD_START

    def hints(self, target: TargetEnergy, random: Random) -> Hints:
        count = target.evaluator.run.budget.count(HINTS, 0.01)
        drawn = self.model_on(target).sample(random, HINTS).rows(random.permutation(count))
        points = drawn.points.nan_to_num(0, 0, 0)
        points = points if self.points is None else torch.cat([self.points.to(points), points])
        with target.forgiving():
            energies = target.value(points)
        log_weights = truncated(weightless_if_lost(drawn.energies - energies[-count:]))
        good = self.is_good_start(float(effective_fraction(log_weights)))
        return Hints(points[energies.isfinite()], good)
