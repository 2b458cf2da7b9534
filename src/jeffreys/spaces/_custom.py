"""A user's own coordinates."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Self

import torch
from torch import Tensor

from .._run.arguments import CPU, whole_number
from .._run.random import Random
from ._array import ArraySpace, SpaceDescription
from ._box import Box
from ._declaration import declare_box
from ._space import Space
from ._variables import Variable

PROBES = 16  # points at which the two maps are tried, near enough to 0 that neither saturates
ROUND_TRIP = 1e-4  # relative. It passes maps that work in float32


@dataclass(frozen=True, repr=False)
class Custom(SpaceDescription):
    """Any set of points that has *free coordinates*: real numbers, or angles in [-pi, pi).

    Z is the integral of exp(-energy) by the measure that your volume factor defines.

    Args:
        dim: the number of free coordinates.
        to_points: maps torch free coordinates `(n, dim)` to your array `(n, ...)`, one to one. It
            returns that with the log of the volume factor, `(n,)`. Autograd must pass through it.
        to_free: undoes it, and returns the free coordinates alone.
        periodic: the indices of the free coordinates that are angles.

    Examples:
        >>> import jeffreys as jf
        >>> positive = Custom(1, lambda z: (z.exp(), z[:, 0]), lambda x: x.log())
        >>> jf.Potential(lambda x: 2 * x[:, 0], space=positive)([[1.5], [-1.0]])
        tensor([3., inf], dtype=torch.float64)
    """

    dim: int
    to_points: Callable[[Tensor], tuple[Tensor, Tensor]]
    to_free: Callable[[Tensor], Tensor]
    _: KW_ONLY
    periodic: Sequence[int] = ()

    def __post_init__(self) -> None:
        dim = whole_number("dim", self.dim)
        for name in ("to_points", "to_free"):
            if not callable(given := getattr(self, name)):
                raise TypeError(f"{name} must be a function, got {type(given).__name__}")
        if not isinstance(self.periodic, Iterable):
            raise TypeError(f"periodic must be a list of indices, got {self.periodic!r}")
        angles = {
            whole_number("an index in periodic", x, -dim, dim - 1) % dim for x in self.periodic
        }
        object.__setattr__(self, "dim", dim)
        object.__setattr__(self, "periodic", tuple(sorted(angles)))

    def __repr__(self) -> str:
        return f"Custom({self.dim}, periodic={self.periodic})"

    def __deepcopy__(self, memo: object) -> Self:
        return self  # it never changes, and the maps may hold anything

    def _build(self) -> Space:
        names = [f"free[{index}]" for index in range(self.dim)]
        box = declare_box(self.dim, None, dict.fromkeys(self.periodic, (-math.pi, math.pi)), names)
        probes = 2 * Random(0, "custom space", CPU).uniform(PROBES + self.dim, self.dim) - 1
        probes = probes * torch.where(box.periodic, math.pi, 2)
        with torch.inference_mode(False), torch.enable_grad():
            points, _ = _points_of(self, probes.clone().requires_grad_())
        if not points.requires_grad:
            raise ValueError(
                "autograd cannot pass to_points. Write it in torch, without detaching."
            )
        space = CustomSpace(box, Variable("x", tuple(points.shape[1:])), self)
        space.check_round_trip(probes)
        return space


class CustomSpace(ArraySpace):
    def __init__(self, box: Box, array: Variable, maps: Custom) -> None:
        super().__init__(box, array)
        self._maps, self.bounds, self.periods = maps, {}, {}

    def forward(self, inputs: Tensor, context: None = None) -> tuple[Tensor, Tensor]:
        free = self.wrap_angles(inputs).reshape(-1, self.dim)
        points, log_volume = _points_of(self._maps, free)
        return points.reshape(*inputs.shape[:-1], len(self.names)), log_volume.view(
            inputs.shape[:-1]
        )

    def inverse(self, inputs: Tensor, context: None = None) -> tuple[Tensor, Tensor]:
        points = self.layout.in_shape(inputs.reshape(-1, len(self.names)))
        free, shape = self._maps.to_free(points.clone()), (len(points), self.dim)
        if not isinstance(free, Tensor) or free.shape != shape:
            raise ValueError(
                f"to_free must return a tensor of shape {shape}, got {_described(free)}"
            )
        free = self.wrap_angles(free.double()).view(*inputs.shape[:-1], self.dim)
        return free, -self(free)[1]

    def contains(self, points: Tensor) -> Tensor:
        """Those that come back from their free coordinates."""
        points = points.detach().double()
        back, size = self(self.inverse(points)[0])[0], points.abs().amax(-1, keepdim=True)
        return ((back - points).abs() <= ROUND_TRIP * size).all(-1)

    def check_round_trip(self, free: Tensor) -> None:
        points, log_volume = self(free)
        back = self.inverse(points)[0]
        for faulty, fault in (
            (~(points.sum(1) + log_volume).isfinite(), "to_points is not finite"),
            (
                ~(self.wrap_angles(back - free).abs() < 100 * ROUND_TRIP).all(1),
                "to_free does not undo to_points",
            ),
        ):
            if faulty.any():
                raise ValueError(
                    f"{fault} at the free coordinates {free[faulty][0].tolist()}. Each must range "
                    "over all real numbers, or be listed in periodic."
                )


def _points_of(maps: Custom, free: Tensor) -> tuple[Tensor, Tensor]:
    """The one place where `to_points` is called."""
    result, n = maps.to_points(free.clone()), len(free)
    if not (isinstance(result, tuple | list) and len(result) == 2):
        raise TypeError(
            "to_points must return the points and the log of the volume factor, got "
            f"{_described(result)}"
        )
    points, log_volume = result
    if not isinstance(points, Tensor) or points.ndim < 2 or len(points) != n:
        raise ValueError(
            f"to_points must give points of shape ({n}, ...), got {_described(points)}"
        )
    if not isinstance(log_volume, Tensor) or log_volume.shape not in ((n,), (n, 1)):
        raise ValueError(
            f"to_points must give the log of the volume factor in shape ({n},), got "
            f"{_described(log_volume)}"
        )
    return points.double(), log_volume.double().reshape(n)


def _described(value: object) -> str:
    return (
        f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else f"a {type(value).__name__}"
    )
