"""One distribution of a prior, whichever library it came from."""

from abc import ABC, abstractmethod

from torch import Tensor

NOT_CONTINUOUS = "must be continuous, and live on lines, half-lines or intervals"


class Factor(ABC):
    """It works on `(n, size)` float64 points on the CPU.

    Attributes:
        label: how errors name it.
        low, high: `(size,)`, the ends of its support, or of a period.
        joint: whether its coordinates depend on each other.
    """

    label: str
    low: Tensor
    high: Tensor
    periodic = False
    joint = False

    @property
    def size(self) -> int:
        return len(self.low)

    @abstractmethod
    def draw(self, n: int, seed: int) -> Tensor: ...

    @abstractmethod
    def log_densities(self, points: Tensor) -> Tensor:
        """Differentiable: one column for each coordinate, or a single one if they are joint."""
