"""Angles between vectors. Components lie along axis -2 and points along the last, for speed."""

from itertools import pairwise

import torch
from torch import Tensor


def by_atom(positions: Tensor) -> Tensor:
    """From `(n, atoms, 3)` to `(atoms, 3, n)`."""
    return positions.permute(1, 2, 0).contiguous()


def dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-2)


def cross(a: Tensor, b: Tensor) -> Tensor:
    return torch.linalg.cross(a, b, dim=-2)


def unit(a: Tensor) -> Tensor:
    return a * dot(a, a).rsqrt()[..., None, :]


def distances(x: Tensor, pairs: Tensor) -> Tensor:
    """`x` is `(atoms, 3, n)`, and the result has a row for each of the `(k, 2)` pairs."""
    (step,) = _steps(x, pairs)
    return dot(step, step).sqrt()


def angles(x: Tensor, triples: Tensor) -> Tensor:
    """At the middle atom."""
    first, second = _steps(x, triples)
    normal = cross(first, second)
    return dot(normal, normal).sqrt().atan2(-dot(first, second))


def dihedrals(x: Tensor, quadruples: Tensor) -> Tensor:
    """In IUPAC's convention, where trans is pi."""
    first, axis, last = _steps(x, quadruples)
    near, far = cross(first, axis), cross(axis, last)
    return (dot(axis, axis).sqrt() * dot(first, far)).atan2(dot(near, far))


def _steps(x: Tensor, chains: Tensor) -> list[Tensor]:
    atoms = [x.index_select(0, column) for column in chains.T]
    return [later - earlier for earlier, later in pairwise(atoms)]
