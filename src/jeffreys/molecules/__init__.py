"""Coordinates of a molecule's draws, and trajectories of them. Atoms are counted from 0."""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .._run.arguments import check_instance, whole_number
from ..ensemble._ensemble import Ensemble, draws_of
from ..spaces._space import wrap
from . import _geometry
from ._internal import InternalCoordinates

__all__ = ["dihedral", "distance", "puckering", "write_trajectory"]


@dataclass(frozen=True)
class _Coordinate:
    measure: Callable[[Tensor, Tensor], Tensor]
    atoms: tuple[int, ...]
    period: tuple[float, float] | None = None  # what a profile takes for its limits

    def __post_init__(self) -> None:
        if len({whole_number("an atom's index", x, low=0) for x in self.atoms}) < len(self.atoms):
            raise ValueError(f"the atoms must differ, got {self.atoms}")

    def __call__(self, x: Any) -> Tensor:
        x = torch.as_tensor(x)
        if x.ndim != 3 or x.shape[2] != 3 or x.shape[1] <= max(self.atoms):
            raise ValueError(
                f"atoms {self.atoms} need points of shape (n, {max(self.atoms) + 1} or more, 3), "
                f"got {tuple(x.shape)}"
            )
        own = _geometry.by_atom(x[:, list(self.atoms)])
        values = self.measure(own, torch.arange(len(own), device=x.device)[None])[0]
        return wrap(values) if self.period else values


def dihedral(a: int, b: int, c: int, d: int) -> Callable[[Any], Tensor]:
    """A function from points `(n, atoms, 3)` to the dihedral about b-c, in radians in [-pi, pi).

    Examples:
        >>> dihedral(0, 1, 2, 3)([[[1.0, 0, 0], [0, 0, 0], [0, 0, 1], [0, 1, 1]]])
        tensor([1.5708])
    """
    return _Coordinate(_geometry.dihedrals, (a, b, c, d), (-math.pi, math.pi))


def distance(a: int, b: int) -> Callable[[Any], Tensor]:
    """A function from points `(n, atoms, 3)` to the distance between two atoms."""
    return _Coordinate(_geometry.distances, (a, b))


def puckering(*atoms: int) -> Callable[[Any], Tensor]:
    """A function from points `(n, atoms, 3)` to a ring's Cremer-Pople coordinates.

    They say how far and in what pattern it leaves its mean plane. A ring of k atoms has k - 3.

    | ring of | columns |
    |---|---|
    | 4 | q2, whose sign says which way it folds |
    | 5 | the amplitude q2, and the phase phi2 |
    | 6 | the amplitude Q, theta, and the phase phi. The two chairs have theta near 0 and near pi. |
    | 7 or more | q2, phi2, q3, phi3 and so on |

    Amplitudes have the points' units, and phases lie in [0, 2 pi).

    Args:
        atoms: those of the ring, in their order around it.

    Examples:
        >>> square = [[[1.0, 0, 0.1], [0, -1, -0.1], [-1, 0, 0.1], [0, 1, -0.1]]]
        >>> puckering(0, 1, 2, 3)(square)
        tensor([[0.2000]])
    """
    if len(atoms) < 4:
        raise ValueError(f"a ring needs four atoms or more to pucker, got {atoms}")
    return _Coordinate(_cremer_pople, atoms)


def _cremer_pople(x: Tensor, _: Tensor) -> Tensor:
    """As in Cremer and Pople (1975): the Fourier terms of the heights above the mean plane."""
    count, x = len(x), x - x.mean(0)
    first = torch.fft.rfft(x, dim=0)[1]
    heights = _geometry.dot(x, _geometry.unit(_geometry.cross(first.real, first.imag)))
    terms = torch.fft.rfft(heights, dim=0)[2:] * math.sqrt(2 / count)
    columns = [each for term in terms for each in (term.abs(), term.angle() % math.tau)]
    if count % 2 == 0:
        columns[-2:] = [terms[-1].real / math.sqrt(2)]
    if count == 6:
        boat, phase, chair = columns
        columns = [boat.hypot(chair), boat.atan2(chair), phase]
    return torch.stack(columns, 1)[None]


def write_trajectory(
    path: str | os.PathLike[str],
    ensemble: Ensemble,
    topology: Any,
    frames: int = 1000,
    *,
    seed: int | None = None,
) -> None:
    """Resample the draws to equal weights, and write them with OpenMM as a .dcd or a .pdb file.

    The frames are in random order, so they show no dynamics.

    Args:
        topology: the molecule's `openmm.app.Topology`.
    """
    from openmm import app, unit

    check_instance("ensemble", ensemble, Ensemble)
    check_instance("topology", topology, app.Topology)
    if (suffix := Path(path).suffix.lower()) not in (".dcd", ".pdb"):
        raise ValueError(f"the file's name must end in .dcd or .pdb, got {os.fspath(path)!r}")
    if (shape := tuple(ensemble.points.shape[1:])) != (topology.getNumAtoms(), 3):
        raise ValueError(f"the topology has {topology.getNumAtoms()} atoms, but draws are {shape}")
    drawn = ensemble.resample(whole_number("frames", frames), seed).cpu().numpy()
    if isinstance(space := draws_of(ensemble).space, InternalCoordinates):
        drawn = drawn * space.molecule.unit
    with open(path, "wb" if suffix == ".dcd" else "w") as file:
        writer = app.DCDFile(file, topology, 1 * unit.picosecond) if suffix == ".dcd" else None
        for index, frame in enumerate(drawn):
            positions = unit.Quantity(frame, unit.nanometer)
            if writer:
                writer.writeModel(positions)
            else:
                app.PDBFile.writeModel(topology, positions, file, modelIndex=index + 1)
        if not writer:
            app.PDBFile.writeFooter(topology, file)
