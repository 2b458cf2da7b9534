"""A stage's transport map: standardise the source, apply a flow, restore the target's scale."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, Self, cast

import torch
from nflows.transforms import Transform
from torch import Tensor

from .._run.arguments import CPU
from .._run.random import Random
from .._storage.codec import Supplied, record
from ..spaces._space import wrap
from ._autoregressive import AutoregressiveSpline, Direction
from ._spline_flow import SplineFlow, add_layer

WORTH_REGRESSING = 0.9  # the share of its variance that a coordinate must keep at most
FlowFactory = Callable[[int], Transform]

FLARE = 4.0  # so a tail is stretched to twice its length a quarter of the knots' range beyond them


class Standardise(Transform):
    """x -> matrix (x - mean), with a lower-triangular matrix, in float64. Angles pass through."""

    mean: Tensor
    matrix: Tensor

    def __init__(self, dim: int) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(dim, dtype=torch.float64))
        self.register_buffer("matrix", torch.eye(dim, dtype=torch.float64))

    def fit(self, points: Tensor, periodic: Tensor, regress: bool = True) -> None:
        """Whiten the points: each line is replaced by its residual given the lines before it.

        A regression is left out if that of the first half of the rows explains little of the
        second. It would be mostly noise, which hides the modes of slow chains and a funnel's neck.
        """
        self.mean = torch.where(periodic, 0, points.mean(0))
        scale = torch.where(periodic, 1, points.std(0))
        if not (scale > 0).all():
            raise ValueError(f"the points do not vary along coordinate {int(scale.argmin())}")
        standard = torch.where(periodic, 0, (points - self.mean) / scale)
        identity = torch.eye(len(scale), dtype=points.dtype, device=points.device)
        first, second = standard.tensor_split(2)
        trial = _whitening(first, periodic)
        residuals = second @ (trial / trial.diagonal()[:, None]).T
        useful = residuals.square().mean(0) < WORTH_REGRESSING * second.square().mean(0)
        matrix = torch.where(useful[:, None] & regress, _whitening(standard, periodic), identity)
        self.matrix = (matrix / scale).contiguous()  # as a file has it, so that both round alike

    def forward(self, inputs: Tensor, context: None = None) -> tuple[Tensor, Tensor]:
        return (inputs - self.mean) @ self.matrix.T, self._log_det(inputs)

    def inverse(self, inputs: Tensor, context: None = None) -> tuple[Tensor, Tensor]:
        centred = torch.linalg.solve_triangular(self.matrix.T, inputs, upper=True, left=False)
        return centred + self.mean, -self._log_det(inputs)

    def _log_det(self, inputs: Tensor) -> Tensor:
        return self.matrix.diagonal().log().sum().expand(len(inputs))


def _whitening(standard: Tensor, periodic: Tensor) -> Tensor:
    identity = torch.eye(len(periodic), dtype=standard.dtype, device=standard.device)
    correlation = standard.T @ standard / (len(standard) - 1) + identity * (periodic + 1e-12)
    return torch.linalg.solve_triangular(torch.linalg.cholesky(correlation), identity, upper=False)


@record("transport")
class Transport(Transform):
    """A bijection of free coordinates, in float64 outside and float32 inside.

    With no flow it is affine, and before `match` it is the identity.
    """

    periodic: Tensor

    def __init__(self, circles: Sequence[bool], flow: Transform | None = None) -> None:
        super().__init__()
        self._circles = tuple(circles)
        self.register_buffer("periodic", torch.tensor(circles), persistent=False)
        self.source, self.target = Standardise(len(circles)), Standardise(len(circles))
        self.flow = flow
        self.undone: Transport | None = None  # a map whose inverse comes first
        self.kind = "identity" if flow is None else "spline"

    @classmethod
    def spline(cls, circles: Sequence[bool], random: Random, **sizes: Any) -> Self:
        angles = [index for index, circle in enumerate(circles) if circle]
        flow = SplineFlow(len(circles), periodic=angles, **sizes).to(random.device)
        for layer in flow.layers:
            cast(AutoregressiveSpline, layer).conditioners.randomise(random)
        return cls(circles, flow).to(random.device)

    @classmethod
    def custom(cls, circles: Sequence[bool], factory: FlowFactory, random: Random) -> Self:
        with random.as_global():
            flow = factory(len(circles))
        if not isinstance(flow, Transform):
            raise TypeError(f"flow must return an nflows Transform, got {type(flow).__name__}")
        # Dropout or batch statistics would make the map random, and the weights wrong.
        transport = cls(circles, flow.float().eval()).to(random.device)
        transport.kind = "custom"
        return transport

    @property
    def layers(self) -> list[AutoregressiveSpline]:
        """Those of our own flow, from the target's side."""
        return list(cast(Any, self.flow).layers) if self.kind == "spline" else []

    def deepen(self, random: Random) -> None:
        add_layer(cast(SplineFlow, self.flow).layers, self._circles, self.layers[0].sizes, random)

    def to_fields(self) -> dict[str, Any]:
        flow: Any = Supplied("flow") if self.kind == "custom" else None
        if self.layers:
            flow = self.layers[0].sizes | {"layers": len(self.layers)}
        own = {name: x for name, x in self.state_dict().items() if not name.startswith("undone.")}
        return {"periodic": self._circles, "flow": flow, "weights": own, "undone": self.undone}

    @classmethod
    def from_fields(
        cls, periodic: Sequence[bool], flow: Any, weights: dict[str, Tensor], undone: Self | None
    ) -> Self:
        random, dim = Random(0, "load", CPU), len(periodic)
        if isinstance(flow, dict):
            each = dim * max(1, flow["octaves"]) + flow["hidden"] + flow["bins"]
            check_claim(flow["layers"] * dim * flow["hidden"] * each, weights)
            transport = cls.spline(periodic, random, **flow)
        else:
            transport = cls.custom(periodic, flow, random) if flow else cls(periodic)
        transport.load_state_dict(weights)
        transport.undone = undone
        return transport

    def match(
        self,
        source_points: Tensor,
        target_points: Tensor,
        flared: bool = False,
        regress: bool = True,
    ) -> None:
        """Start as the map that matches the two samples' covariances and marginal quantiles.

        Flared tails turn a normal tail into an exponential one, which bounds the weights beyond
        the last reference. Only a flow from the base has them, or they would compound.
        """
        self.source.fit(source_points, self.periodic)
        self.target.fit(target_points, self.periodic, regress)
        for layer in self.layers[:1]:
            layer.match_quantiles(self.source(source_points)[0], self.target(target_points)[0])
            layer.flare.fill_(FLARE * flared)

    def spans(self, target_points: Tensor) -> bool:
        """Whether the first splines' knots, which training cannot move far, reach these points."""
        return all(layer.spans(self.target(target_points)[0]) for layer in self.layers[:1])

    def from_another_source(self, points: Tensor) -> "Transport":
        """A copy for another normal source. Only our splines standardise theirs."""
        other = copy.deepcopy(self)
        if self.layers:
            other.source.fit(points, self.periodic)
        return other

    def after_undoing(self, earlier: "Transport") -> "Transport":
        """For two flows from one base, the flow from the earlier one's target to this one's."""
        joined = copy.deepcopy(self)
        joined.undone = copy.deepcopy(earlier)
        return joined

    def forward(self, inputs: Tensor, context: None = None) -> tuple[Tensor, Tensor]:
        points, undone_log_det = self.undone.inverse(inputs) if self.undone else (inputs, 0.0)
        step = None if self.flow is None else self.flow.forward
        points, log_det = self._through(points, self.source, step, self.target)
        return points, log_det + undone_log_det

    def inverse(self, inputs: Tensor, context: None = None) -> tuple[Tensor, Tensor]:
        step = None if self.flow is None else self.flow.inverse
        points, log_det = self._through(inputs, self.target, step, self.source)
        points, undone_log_det = self.undone.forward(points) if self.undone else (points, 0.0)
        return points, log_det + undone_log_det

    def _through(
        self, points: Tensor, first: Standardise, step: Direction | None, last: Standardise
    ) -> tuple[Tensor, Tensor]:
        points, log_det = first(points)
        if step:
            points, flow_log_det = step(points.float())
            log_det = log_det + flow_log_det
        points, last_log_det = last.inverse(points.double())
        if any(self._circles):
            points = torch.where(self.periodic, wrap(points), points)
        return points, log_det + last_log_det


def check_claim(claimed: int, weights: dict[str, Tensor]) -> None:
    """A file's settings are not trusted with memory: they must describe tensors that it holds."""
    if claimed > (held := sum(map(Tensor.numel, weights.values()))):
        raise ValueError(f"its settings claim {claimed:,} weights, but it holds {held:,}")
