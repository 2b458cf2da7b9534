"""Spaces whose points are arrays, for `Potential(energy, space=...)`."""

from ._custom import Custom
from ._lattice import Lattice
from ._particles import Particles

__all__ = ["Custom", "Lattice", "Particles"]
