"""A stage's flow: standardise the source, apply the layers, restore the target's scale."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, cast

import torch
from nflows.transforms import Transform
from torch import Tensor, nn

from .._options import FlowFactory, TrainingOptions
from .._potentials.chart import wrap
from .._random import Random
from .._runtime import chunk_size
from .couplings import SplineCouplings
from .standardise import Standardise

FLARE = 4.0
# Bins, hidden units and octaves, up to each dimension. The first layers' cost goes as its square.
SIZES = {3: (32, 48, 3), 8: (16, 48, 3), 16: (16, 48, 1), 64: (12, 24, 1), math.inf: (12, 12, 0)}
Direction = Callable[[Tensor], tuple[Tensor, Tensor]]


@dataclass(frozen=True)
class Architecture:
    bins: int
    hidden: int
    octaves: int

    @classmethod
    def choose(cls, dim: int, options: TrainingOptions) -> "Architecture":
        """Few coordinates can each hold many modes. Many share the time, and overfit sooner."""
        bins, hidden, octaves = next(size for most, size in SIZES.items() if dim <= most)
        return cls(options.bins or bins, options.hidden or hidden, octaves)

    def least_weights(self, dim: int) -> int:
        """A lower bound on the size of one layer, found without building it."""
        return dim * self.hidden * (dim * max(1, self.octaves) + self.hidden + self.bins)


class Flow(Transform):
    """A bijection of a chart, in float64 outside and float32 inside.

    With no layers it is affine, and before `match` it is the identity.
    """

    periodic: Tensor

    def __init__(self, periodic: Sequence[bool], architecture: Architecture | None) -> None:
        super().__init__()
        self.architecture = architecture
        self._periodic = tuple(periodic)
        self.register_buffer("periodic", torch.tensor(periodic), persistent=False)
        self.source = Standardise(len(periodic))
        self.target = Standardise(len(periodic))
        self.layers = nn.ModuleList()  # from the target's side to the source's
        self.undone: Flow | None = None  # a flow whose inverse comes first

    @property
    def kind(self) -> str:
        if not self.layers:
            return "identity"
        return "custom" if self.architecture is None else "spline"

    def add_couplings(self, random: Random | None) -> None:
        """Add an identity layer on the source's side. Without `random` its weights await loading.

        Angles come first, since lines follow angles more simply than the other way round. Every
        second layer reverses the order.
        """
        shape = self.architecture
        assert shape is not None
        order = sorted(range(len(self._periodic)), key=lambda index: not self._periodic[index])
        order = order[::-1] if len(self.layers) % 2 else order
        layer = SplineCouplings(self._periodic, order, shape.bins, shape.hidden, shape.octaves)
        self.layers.append(layer.to(self.periodic.device))
        if random is not None:
            layer.conditioners.randomise(random)

    def add_custom(self, factory: FlowFactory, random: Random) -> None:
        with random.as_global():
            layer = factory(len(self._periodic))
        if not isinstance(layer, Transform):
            raise TypeError(f"flow must return an nflows Transform, got {type(layer).__name__}")
        # Dropout or batch statistics would make the map random, and the weights wrong.
        self.layers.append(layer.float().to(self.periodic.device).eval())

    def match(self, source_points: Tensor, target_points: Tensor, flared: bool = False) -> None:
        """Start as the map that matches the two samples' covariances and marginal quantiles.

        Flared tails turn a normal tail into an exponential one, which bounds the weights beyond
        the last reference. Only a flow from the base has them, or they would compound.
        """
        self.source.fit(source_points, self.periodic)
        self.target.fit(target_points, self.periodic)
        if isinstance(layer := self.layers[0], SplineCouplings):
            layer.match_quantiles(self.source(source_points)[0], self.target(target_points)[0])
            layer.flare.fill_(FLARE * flared)

    def spans(self, target_points: Tensor) -> bool:
        """Whether the first splines' knots, which training cannot move far, reach these points."""
        layer = self.layers[0]
        return not isinstance(layer, SplineCouplings) or layer.spans(self.target(target_points)[0])

    def widened(self, factor: float) -> "Flow":
        """The flow that would result from a source this much wider along every line."""
        wider = copy.deepcopy(self)
        wider.source.matrix = self.source.matrix * torch.where(self.periodic, 1, factor)
        return wider

    def after_undoing(self, earlier: "Flow") -> "Flow":
        """For two flows from one base, the flow from the earlier one's target to this one's."""
        joined = copy.deepcopy(self)
        joined.undone = copy.deepcopy(earlier)
        return joined

    def forward(self, inputs: Tensor, context: None = None) -> tuple[Tensor, Tensor]:
        points, undone_log_det = self.undone.inverse(inputs) if self.undone else (inputs, 0.0)
        steps = [layer.forward for layer in reversed(self.layers)]
        points, log_det = self._through(points, self.source, steps, self.target)
        return points, log_det + undone_log_det

    def inverse(self, inputs: Tensor, context: None = None) -> tuple[Tensor, Tensor]:
        steps = [cast(Transform, layer).inverse for layer in self.layers]
        points, log_det = self._through(inputs, self.target, steps, self.source)
        points, undone_log_det = self.undone.forward(points) if self.undone else (points, 0.0)
        return points, log_det + undone_log_det

    def _through(
        self, points: Tensor, first: Standardise, steps: list[Direction], last: Standardise
    ) -> tuple[Tensor, Tensor]:
        points, log_det = first(points)
        for step in steps:
            points, layer_log_det = step(points.float())
            log_det = log_det + layer_log_det
        points, last_log_det = last.inverse(points.double())
        if any(self._periodic):
            points = torch.where(self.periodic, wrap(points), points)
        return points, log_det + last_log_det


class Draft(NamedTuple):
    """A flow that training can go on from."""

    flow: Flow
    steps: int = 0  # that this fit has already spent on it


def in_chunks(direction: Direction, points: Tensor) -> tuple[Tensor, Tensor]:
    """Apply `flow.forward` or `flow.inverse` to `(..., dim)` points, with level working memory."""
    dim = points.shape[-1]
    size = chunk_size(points.device) // min(max(1, dim // 2), 16)
    outputs, log_dets = zip(*map(direction, points.reshape(-1, dim).split(size)), strict=True)
    return torch.cat(outputs).view(points.shape), torch.cat(log_dets).view(points.shape[:-1])
