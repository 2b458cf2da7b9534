"""Markov moves: small random steps that leave a density unchanged.

Tempering uses one between swaps, and a generator between stages. Choose it with
`TemperingOptions(move=...)` or `StageOptions(move=...)`, or subclass `Move` to write your own.
"""

from ..potentials._path import State
from ._hmc import HMC
from ._mala import MALA
from ._move import Density, Info, Move, Tuning, metropolis
from ._random_walk import RandomWalk

__all__ = ["HMC", "MALA", "Density", "Info", "Move", "RandomWalk", "State", "Tuning", "metropolis"]
