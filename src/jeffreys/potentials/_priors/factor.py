"""One distribution of a prior, whichever library it came from."""

from abc import ABC, abstractmethod
from typing import Any

from torch import Tensor

from ...spaces._charts import Chart

DEPENDENT = "is a discrete vector whose entries depend on each other, which is not supported"


class Factor(ABC):
    """It works on `(n, size)` float64 points, on the device of `low`. It draws on the CPU.

    Attributes:
        label: how errors name it.
        low, high: `(size,)`, the ends of its support, or of a period.
        shape: of the variable that its entries make up.
        chart: for a constrained variable. The points are then its free coordinates.
        joint: whether its coordinates depend on each other.
        family: the name and the parameters of one of SciPy's standard distributions.
    """

    label: str
    low: Tensor
    high: Tensor
    shape: tuple[int, ...]
    chart: Chart | None = None
    periodic = False
    joint = False
    family: tuple[str, dict[str, Any]] | None = None

    @property
    def size(self) -> int:
        return len(self.low)

    @property
    def circles(self) -> list[bool]:
        return [self.periodic] * self.size

    @abstractmethod
    def draw(self, n: int, seed: int) -> Tensor: ...

    @abstractmethod
    def log_densities(self, points: Tensor) -> Tensor:
        """Differentiable: one column for each coordinate, or a single one if they are joint."""

    def agrees_with(self, other: "Factor", points: Tensor) -> bool:
        ours, theirs = (x.log_densities(points.to(x.low.device)).cpu() for x in (self, other))
        return ours.allclose(theirs, rtol=1e-10, atol=1e-10, equal_nan=True)
