"""What the samplers need to know of the user's coordinates.

Inside the library every coordinate is *free*: a line, or an angle in [-pi, pi). Moves then never
hit a declared wall, and a density with a pole at a wall becomes one with an ordinary tail.
"""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, Self, cast
from weakref import WeakKeyDictionary

import torch
from nflows.transforms import Transform
from torch import Tensor, nn

from ._variables import Layout

LOG_SQRT_TAU = 0.5 * math.log(math.tau)

# By space and device, since each upload waits for the device.
_COPIES: WeakKeyDictionary["Space", dict[torch.device, "Space"]] = WeakKeyDictionary()


def wrap(angles: Tensor) -> Tensor:
    """The same angles in [-pi, pi)."""
    return angles - math.tau * torch.floor(angles / math.tau + 0.5)


class Space(Transform, ABC):
    """A bijection from free coordinates `(..., dim)` to the user's points, with its log det.

    Attributes:
        names: of the user's coordinates, which may be more than `dim`.
        layout: how they group into variables. At first each is a variable of its own.
        bounds, periods: `(low, high)` by index, for those of them that have one.
        circles: whether each free coordinate is an angle. `periodic` is the same as a tensor.
        closed: the free coordinates whose natural base is known: angles, and lines on which a
            standard normal is uniform in the user's coordinate.
        logarithmic: the lines that are a logarithm, so that a long step along them overflows.
        symmetries: each is a `Symmetry` of the user's points, which come here as flat rows.
        description: of its shape and its symmetries, by which a file knows it. A box has none.
        steps: how many coordinates have stretches that all give one value, as a discrete one has.
        measure: whatever else its volume depends on, such as a molecule's fixed lengths.
        constants: the value of each of the user's coordinates that is fixed, by index.
        calibrated: the names of its tensors that come from a fit, and not from a declaration.
    """

    calibrated: tuple[str, ...] = ()
    constants: Mapping[int, float] = {}
    steps = 0
    measure: object = None
    periodic: Tensor
    closed: Tensor
    logarithmic: Tensor
    bounds: dict[int, tuple[float, float]]
    periods: dict[int, tuple[float, float]]

    def __init__(
        self, names: Sequence[str], periodic: Tensor, closed: Tensor, logarithmic: Tensor
    ) -> None:
        super().__init__()
        self.names, self.circles = tuple(names), tuple(periodic.tolist())
        self.layout = Layout.of_columns(self.names)
        self.symmetries: Any = nn.ModuleList()
        self.description = ""
        self.dim, self.has_angles = len(self.circles), any(self.circles)
        self._keep(periodic=periodic, closed=closed, logarithmic=logarithmic)

    @property
    @abstractmethod
    def box(self) -> Any:
        """The names, bounds and periods of the independent coordinates, as a `Box`."""

    @abstractmethod
    def contains(self, points: Tensor) -> Tensor:
        """Which of the user's points lie in the space."""

    @abstractmethod
    def round_inside(self, points: Tensor, dtype: torch.dtype) -> Tensor:
        """The user's points in `dtype`, kept off the walls that rounding could put them on."""

    @abstractmethod
    def ranges(self, corners: Tensor) -> dict[str, tuple[float, float]]:
        """What a box of free coordinates, `(2, dim)`, spans of each of the user's."""

    def project(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The user's points in the coordinates of `box`, and the log det of that map."""
        return points, points.new_zeros(points.shape[:-1])

    def cells(self) -> list[Tensor] | None:
        """If every coordinate is discrete: the edges between its values, from -inf to inf.

        Between them, a target's density is in proportion to the unit normal's.
        """
        return None

    def check_reaches(self, points: Tensor) -> None:
        """Raise if some of the target's own points show that the space cuts it off."""

    def calibration(self) -> dict[str, Tensor]:
        """What a file must keep, since the same potential may come out with other values."""
        return {name: self.get_buffer(name) for name in self.calibrated}

    def as_saved(self, names: Sequence[str]) -> "Space":
        """With the free coordinates that a file names, if it could have chosen others."""
        return self

    def with_calibration(self, saved: dict[str, Tensor]) -> Self:
        same = copy.deepcopy(self) if saved else self
        for name in self.calibrated:
            same.get_buffer(name).copy_(saved[name])
        return same

    def wrap_angles(self, points: Tensor) -> Tensor:
        return torch.where(self.periodic, wrap(points), points) if self.has_angles else points

    def on(self, device: torch.device) -> Self:
        """Unlike `to`, this leaves the space itself where it is, since fits may share it."""
        if self.periodic.device == device:
            return self
        if device not in (copies := _COPIES.setdefault(self, {})):
            copies[device] = copy.deepcopy(self).to(device)
        return cast(Self, copies[device])

    def _keep(self, **tensors: Tensor) -> None:
        for name, tensor in tensors.items():
            self.register_buffer(name, tensor, persistent=False)
