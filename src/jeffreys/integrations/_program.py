"""What we need of a model that is written in a probabilistic programming library."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence, Sized
from typing import Any, NamedTuple, Self

from numpy.typing import NDArray

Array = NDArray[Any]

PRIOR_DRAWS = 512  # a dozen lie beyond each of the quantiles that the base is matched to


class Latent(NamedTuple):
    """A variable that is sampled.

    Attributes:
        free_size: the number of its free coordinates.
        kind: what they are: the "line" or the "angle" itself, a "log", or another "map".
        whole: for a discrete one, a range that holds its values.
        atoms: for one with point masses, their places, `(size, points)`. The free coordinates of
            these two kinds are their values, and `Stepped` makes lines of them.
    """

    name: str
    shape: tuple[int, ...]
    free_size: int
    kind: str
    whole: tuple[float, float] | None = None
    atoms: Array | None = None

    @property
    def has_steps(self) -> bool:
        return bool(self.whole) or self.atoms is not None


class PriorDraws(NamedTuple):
    """Draws in free coordinates, and at each the free-form terms that might be constraints."""

    free: Array
    factors: dict[str, Array]


class Program(ABC):
    """A model as functions of rows of NumPy arrays.

    A row of `free` holds the library's unconstrained coordinates, and a row of `values` holds
    the latent variables themselves. Both are flattened, one variable after another.

    Attributes:
        dims, coords: a name or None for each axis of each array, and the labels along each axis.
        doubts: for each variable whose prior may not be normalised, what to say of that prior.
        derived: the names of its deterministic variables.
        double: whether the model is evaluated in float64.
        slow: whether it calls a Python function of the user's for each point.
    """

    latents: Sequence[Latent]
    dims: Mapping[str, Sequence[str | None]]
    coords: Mapping[str, Sequence[Any]]
    doubts: dict[str, str]
    derived: Sequence[str]
    double = True
    slow = False

    @property
    def dim(self) -> int:
        return sum(latent.free_size for latent in self.latents)

    @property
    def width(self) -> int:
        return sum(math.prod(latent.shape) for latent in self.latents)

    def columns(self) -> Iterator[tuple[Latent, slice]]:
        """Each variable, and its free coordinates."""
        start = 0
        for latent in self.latents:
            yield latent, slice(start, start := start + latent.free_size)

    @property
    @abstractmethod
    def differentiable(self) -> bool: ...

    @abstractmethod
    def energy(self, free: Array) -> Array:
        """Minus the log joint density in the free coordinates."""

    @abstractmethod
    def energy_and_gradient(self, free: Array) -> tuple[Array, Array]: ...

    @abstractmethod
    def constrain(self, free: Array) -> Array: ...

    @abstractmethod
    def unconstrain(self, values: Array) -> tuple[Array, Array]:
        """The free coordinates, and the log-determinant of `constrain` there."""

    @abstractmethod
    def derive(self, values: Array) -> dict[str, Array]:
        """Each deterministic variable, `(n, *shape)`."""

    @abstractmethod
    def log_likelihoods(self, values: Array) -> dict[str, Array]:
        """Of each observed variable, `(n, *shape)`, with one entry for each observation."""

    def own_terms(self, values: Array) -> dict[str, Array] | None:
        """Each variable's log-density, `(n,)`, from the library as its user would call it."""
        return None

    def terms(self, values: Array) -> dict[str, Array]:
        """The same from our translation."""
        return {}

    def correction(self, values: Array) -> Array | float:
        """What we add to their sum on purpose, such as a normalising constant."""
        return 0.0

    def inputs(self) -> dict[str, Array]:
        """All the data by name, for an error to point to."""
        return {name: x for group in self.data().values() for name, x in group.items()}

    @abstractmethod
    def draw_prior(self) -> PriorDraws | None:
        """The same draws each time, or None if the prior cannot be drawn from."""

    def data(self) -> dict[str, dict[str, Array]]:
        """The model's own arrays, by ArviZ's groups."""
        return {}

    def __deepcopy__(self, memo: object) -> Self:
        """The copies of a space on other devices share the compiled functions."""
        return self


def split(row: Any, shapes: Sequence[tuple[int, ...]]) -> list[Any]:
    """Cut a vector, of any array library, into arrays of these shapes."""
    ends = itertools.pairwise(itertools.accumulate(map(math.prod, shapes), initial=0))
    return [row[a:b].reshape(shape) for (a, b), shape in zip(ends, shapes, strict=True)]


def check_has_latents(latents: Sized) -> None:
    if not latents:
        raise ValueError("the model has no latent variables, so there is nothing to sample")
