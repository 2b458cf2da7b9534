"""Particles in the plane or in space, and the coordinates that remove their rigid motions."""

import itertools
import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass

import torch
from torch import Tensor

from .._run.arguments import whole_number
from .._run.options import check_switch
from .._run.random import Random
from ._array import ArraySpace, SpaceDescription
from ._declaration import declare_box
from ._space import Space
from ._symmetry import Symmetry
from ._variables import Variable

# A model's heavy tails must neither overflow a length nor round two particles onto one point.
MAX_LOG_LENGTH, SHORTEST = 100.0, 1e-14  # the second is a share of the cluster's size
IN_A_FIELD = "If it has a trap, a wall or a field, pass external_field=True to Particles"


@dataclass(frozen=True)
class Particles(SpaceDescription):
    """Positions `(n, count, dim)` of identical particles, with an energy that ignores rigid motion.

    Points are centred on the mean of the positions. Z is the integral over centred configurations
    in orthonormal coordinates, with labelled particles. Draws show every orientation and every
    labelling with equal weight. `fit` checks each of these symmetries against the energy.

    Args:
        count: the number of particles.
        dim: 2 for the plane, or 3 for space.
        species: a label for each particle. Only those with equal labels may be exchanged.
        external_field: whether the energy depends on where the whole lies or how it is turned.
            Then points are not centred, and Z is the integral over all positions.

    Examples:
        >>> import jeffreys as jf
        >>> spring = lambda x: (x[:, 0] - x[:, 1]).square().sum(1)
        >>> jf.Potential(spring, space=Particles(2, 3))([[[0, 0, 1], [0, 0, -1]]])
        tensor([4.], dtype=torch.float64)
    """

    count: int
    dim: int
    _: KW_ONLY
    species: Sequence[Hashable] | None = None
    external_field: bool = False

    def __post_init__(self) -> None:
        free = not check_switch("external_field", self.external_field)
        count = whole_number("count", self.count, low=1 + free, high=10_000)
        object.__setattr__(self, "count", count)
        object.__setattr__(self, "dim", whole_number("dim", self.dim, low=2, high=3))
        object.__setattr__(self, "external_field", not free)
        if self.species is not None:
            object.__setattr__(self, "species", _labels(self.species, count))

    def _build(self) -> Space:
        array, labels = Variable("x", (self.count, self.dim)), self.species or [0] * self.count
        if self.external_field:
            space = ArraySpace(declare_box(array.size, names=array.names), array)
        else:
            space = Centred(array)
            space.symmetries.extend([Translation(self.dim), Rotation(self.dim)])
        if len(set(labels)) < self.count:
            space.symmetries.append(Relabelling([labels.index(label) for label in labels]))
        return space


def _labels(species: object, count: int) -> tuple[Hashable, ...]:
    listed = species.tolist() if hasattr(species, "tolist") else species
    if not isinstance(listed, Sequence) or not all(isinstance(x, Hashable) for x in listed):
        raise TypeError(f"species must list a label for each particle, got {species!r}")
    if len(listed) != count:
        raise ValueError(
            f"species must list a label for each of the {count} particles, got {len(listed)}"
        )
    return tuple(listed)


class Centred(ArraySpace):
    """Jacobi vectors, scaled to be orthonormal. Vector k joins particle k + 1 to those before it.

    The inverse ignores where the centre is.
    """

    basis: Tensor

    def __init__(self, array: Variable) -> None:
        count, dim = array.shape
        vectors = Variable("Jacobi vector", (count - 1, dim))
        super().__init__(declare_box(vectors.size, names=vectors.names), array)
        before = torch.arange(1, count, dtype=torch.float64)
        place = torch.arange(count)[:, None]
        basis = (place < before).double() - before * (place == before)
        # One product with a matrix this size is quicker than many with a small one.
        axes = torch.eye(dim, dtype=torch.float64)
        self._keep(basis=torch.kron(basis / basis.norm(dim=0), axes))

    def forward(self, inputs: Tensor, context: None = None) -> tuple[Tensor, Tensor]:
        return inputs @ self.basis.T, inputs.new_zeros(inputs.shape[:-1])

    def inverse(self, inputs: Tensor, context: None = None) -> tuple[Tensor, Tensor]:
        return inputs @ self.basis, inputs.new_zeros(inputs.shape[:-1])


class BodyFrame(ArraySpace):
    """Centred particles with their orientation removed too. The inverse ignores both.

    The first Jacobi vector lies along the first axis, and in space the second lies in the plane of
    the first two axes. Each gives up its zero entries, and its last other entry, a length, becomes
    a log. The log det includes the volume of all orientations, so Z stays what it was.
    """

    entries: Tensor
    powers: Tensor

    def __init__(self, centred: Centred) -> None:
        (array,) = centred.layout.variables
        count, dim = array.shape
        turned = range(min(dim, count) - 1)
        kept = [k for k in range(centred.dim) if k // dim not in turned or k % dim <= k // dim]
        super().__init__(declare_box(len(kept)), array)
        self.centred = centred
        # Vector k sweeps out a sphere in the dim - k dimensions that are left to it.
        powers = {k * dim + k: dim - k for k in turned}
        self._log_volume = sum(math.log(2 * math.pi * (each - 1)) for each in powers.values())
        self._keep(
            entries=torch.tensor(kept),
            powers=torch.tensor([powers.get(k, 0) for k in kept], dtype=torch.float64),
        )
        self._keep(logarithmic=self.powers > 0)

    def forward(self, inputs: Tensor, context: None = None) -> tuple[Tensor, Tensor]:
        logs = (inputs * self.logarithmic).clamp(max=MAX_LOG_LENGTH)
        entries = logs.exp().where(self.logarithmic, inputs)
        entries = entries + SHORTEST * entries.norm(dim=-1, keepdim=True) * self.logarithmic
        vectors = inputs.new_zeros(*inputs.shape[:-1], self.centred.dim)
        points = self.centred(vectors.index_copy(-1, self.entries, entries))[0]
        return points, logs @ self.powers + self._log_volume

    def inverse(self, inputs: Tensor, context: None = None) -> tuple[Tensor, Tensor]:
        vectors = self.centred.inverse(inputs)[0].unflatten(-1, (-1, self.layout.shape[1]))
        if vectors.shape[-2] == 1:
            entries = vectors.norm(dim=-1)
        else:
            axes = _axes(vectors[..., 0, :], vectors[..., 1, :])
            turned = (vectors[..., None, :] * axes[..., None, :, :]).sum(-1)
            entries = turned.flatten(-2).index_select(-1, self.entries)
        points = entries.where(self.logarithmic, 1).log().where(self.logarithmic, entries)
        return points, -(points @ self.powers + self._log_volume)


def without_orientation(space: Space) -> Space:
    """Coordinates that have no continuous symmetry left."""
    return BodyFrame(space).to(space.periodic.device) if isinstance(space, Centred) else space


def _axes(first: Tensor, second: Tensor) -> Tensor:
    """The rows of a rotation: along the first vector, and in space then toward the second."""
    along = first / first.norm(dim=-1, keepdim=True)
    if first.shape[-1] == 2:
        return torch.stack([along, torch.stack([-along[..., 1], along[..., 0]], -1)], -2)
    normal = torch.linalg.cross(along, second)
    normal = normal / normal.norm(dim=-1, keepdim=True)
    return torch.stack([along, torch.linalg.cross(normal, along), normal], -2)


class Translation(Symmetry):
    """Centring has removed it, so it is only there to be checked."""

    def __init__(self, dim: int) -> None:
        super().__init__()
        self._dim = dim

    def scrambled(self, points: Tensor, random: Random) -> Tensor:
        return points

    def trials(self, points: Tensor, random: Random) -> Iterator[tuple[str, Tensor]]:
        steps = points.std(1, keepdim=True) * random.normal(len(points), self._dim)
        moved = points + steps.repeat(1, points.shape[1] // self._dim)
        yield f"the energy changes under translation of all the particles. {IN_A_FIELD}", moved


class Rotation(Symmetry):
    complaint = f"the energy changes under rotation of all the particles. {IN_A_FIELD}"

    def __init__(self, dim: int) -> None:
        super().__init__()
        self._dim = dim

    def scrambled(self, points: Tensor, random: Random) -> Tensor:
        rotations = _axes(*random.normal(2, len(points), self._dim))
        return (points.unflatten(1, (-1, self._dim)) @ rotations).flatten(1)


class Relabelling(Symmetry):
    """Permutations among the particles of each kind, which is a whole number."""

    complaint = (
        "the energy changes under permutation of identical particles. If they are not all alike, "
        "pass species= to Particles, with a label for each"
    )
    kinds: Tensor

    def __init__(self, kinds: Sequence[int]) -> None:
        super().__init__()
        self._groups = [[k for k, x in enumerate(kinds) if x == kind] for kind in sorted({*kinds})]
        self.copies = math.prod(math.factorial(len(group)) for group in self._groups)
        self.register_buffer("kinds", torch.tensor(kinds), persistent=False)

    def scrambled(self, points: Tensor, random: Random) -> Tensor:
        shuffled = (self.kinds + random.uniform(len(points), len(self.kinds))).argsort(1)
        positions = points.unflatten(1, (len(self.kinds), -1))
        return positions.take_along_dim(self._in_place(shuffled)[..., None], 1).flatten(1)

    def orbit(self, points: Tensor) -> Tensor:
        choices = itertools.product(*map(itertools.permutations, self._groups))
        orders = self.kinds.new_tensor([[*itertools.chain(*choice)] for choice in choices])
        positions = points.unflatten(1, (len(self.kinds), -1))
        return positions[:, self._in_place(orders)].flatten(2).transpose(0, 1)

    def _in_place(self, by_kind: Tensor) -> Tensor:
        """Orders that list one kind after another, with each kind back in its own places."""
        return by_kind[:, self.kinds.argsort(stable=True).argsort()]
