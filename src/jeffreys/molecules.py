"""Coordinates of a molecule's draws, and trajectories of them. Atoms are counted from 0."""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ._run.arguments import check_instance, whole_number
from .ensemble._ensemble import Ensemble
from .spaces import _geometry
from .spaces._space import wrap

__all__ = ["dihedral", "distance", "write_trajectory"]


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
    """A function from points `(n, atoms, 3)` to the dihedral about b-c, in [-pi, pi).

    Examples:
        >>> dihedral(0, 1, 2, 3)([[[1.0, 0, 0], [0, 0, 0], [0, 0, 1], [0, 1, 1]]])
        tensor([1.5708])
    """
    return _Coordinate(_geometry.dihedrals, (a, b, c, d), (-math.pi, math.pi))


def distance(a: int, b: int) -> Callable[[Any], Tensor]:
    """A function from points `(n, atoms, 3)` to the distance between two atoms."""
    return _Coordinate(_geometry.distances, (a, b))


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
