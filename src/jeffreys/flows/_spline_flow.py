"""The autoregressive spline flow, as a plain nflows transform."""

import math
from collections.abc import Mapping, Sequence
from typing import cast

from nflows.transforms import Transform
from torch import Tensor, nn

from .._run.arguments import CPU, whole_number
from .._run.random import Random
from .._run.runtime import cpu_by_default
from ._autoregressive import AutoregressiveSpline, Direction

# Bins, hidden units and octaves, up to each dimension. Few coordinates can each hold many modes.
# Many must share the time, since the first weights grow as the dimension squared.
SIZES = {3: (32, 48, 3), 8: (16, 48, 3), 16: (16, 48, 1), 64: (12, 24, 1), math.inf: (12, 12, 0)}


class SplineFlow(Transform):
    """An autoregressive flow of rational-quadratic splines. It starts as the identity.

    In each layer, y_i = shift_i + scale_i spline_i(x_i), where a small network sets the shift, the
    scale and the spline's knots from the outputs y_1, ..., y_(i-1) before it. So one layer can
    represent any smooth density, and log det is the sum of the log dy_i / dx_i. An angle has a
    circular spline and a rotation instead.

    `flow(x)` and `flow.inverse(y)` each return `(points, log_det)`, in the dtype that they were
    given. `inverse` is the quicker, since it handles all coordinates at once. The knots start on
    (-4, 4), so the flow learns best between distributions of about unit scale.

    Args:
        dim: the number of coordinates.
        periodic: the indices of those that are angles in [-pi, pi).
        layers: every second one takes the coordinates in the reverse order.
        bins: of each spline.
        hidden: the width of each coordinate's network.
        octaves: each network also sees sines and cosines of this many frequencies. The last
            three have defaults that suit the dimension.
        seed: of the networks' first weights.

    Examples:
        >>> import torch
        >>> flow, x = SplineFlow(2, periodic=[1]), torch.tensor([[0.5, 3.0]])
        >>> y, log_det = flow(x)
        >>> torch.allclose(y, x, atol=1e-4), torch.allclose(flow.inverse(y)[0], x, atol=1e-4)
        (True, True)
    """

    @cpu_by_default()
    def __init__(
        self,
        dim: int,
        *,
        periodic: Sequence[int] = (),
        layers: int = 1,
        bins: int | None = None,
        hidden: int | None = None,
        octaves: int | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        dim = whole_number("dim", dim)
        if isinstance(periodic, Mapping) and any(
            not math.isclose(math.tau, high - low) for low, high in periodic.values()
        ):
            raise ValueError("periodic coordinates must be angles in radians; rescale them")
        angles = {whole_number("an index in periodic", i, -dim, dim - 1) % dim for i in periodic}
        self._circles = [index in angles for index in range(dim)]
        usual = next(size for most, size in SIZES.items() if dim <= most)
        self._sizes = {
            "bins": whole_number("bins", usual[0] if bins is None else bins, 2, 1024),
            "hidden": whole_number("hidden", usual[1] if hidden is None else hidden),
            "octaves": whole_number("octaves", usual[2] if octaves is None else octaves, 0, 16),
        }
        if angles and octaves is None:  # a network sees an angle only through its sine and cosine
            self._sizes["octaves"] = max(1, usual[2])
        self.layers = nn.ModuleList()  # from the target's side to the source's
        random = Random(seed, "flow", CPU)
        for _ in range(whole_number("layers", layers)):
            add_layer(self.layers, self._circles, self._sizes, random)

    def forward(self, inputs: Tensor, context: None = None) -> tuple[Tensor, Tensor]:
        return self._through([layer.forward for layer in reversed(self.layers)], inputs)

    def inverse(self, inputs: Tensor, context: None = None) -> tuple[Tensor, Tensor]:
        return self._through([cast(Transform, layer).inverse for layer in self.layers], inputs)

    def _through(self, steps: Sequence[Direction], inputs: Tensor) -> tuple[Tensor, Tensor]:
        if inputs.ndim != 2 or inputs.shape[1] != len(self._circles):
            wanted = f"(n, {len(self._circles)})"
            raise ValueError(f"the points must have shape {wanted}, got {tuple(inputs.shape)}")
        points = inputs.to(cast(AutoregressiveSpline, self.layers[0]).boxes.dtype)
        log_det = inputs.new_zeros(len(inputs))
        for step in steps:
            points, layer_log_det = step(points)
            log_det = log_det + layer_log_det
        return points.to(inputs.dtype), log_det.to(inputs.dtype)


def add_layer(
    layers: nn.ModuleList, circles: Sequence[bool], sizes: Mapping[str, int], random: Random
) -> None:
    """Add an identity layer on the source's side.

    Angles come first, since lines follow angles more simply than the other way round.
    """
    order = sorted(range(len(circles)), key=lambda index: not circles[index])
    layer = AutoregressiveSpline(circles, order[::-1] if len(layers) % 2 else order, **sizes)
    layers.append(layer.to(random.device))
    layer.conditioners.randomise(random)
