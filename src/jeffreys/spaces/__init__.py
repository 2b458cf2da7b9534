"""Spaces whose points are arrays with symmetries, for `Potential(energy, space=...)`."""

from ._lattice import Lattice
from ._particles import Particles

__all__ = ["Lattice", "Particles"]
