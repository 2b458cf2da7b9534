"""Quantum thermal sampling by path integrals, with hbar = 1.

`fit` trains once on a few low modes of the ring polymer. Its generator then draws polymers with
any number of beads.
"""

from ._extrapolate import extrapolate
from ._fit import fit
from ._generator import PathGenerator
from ._paths import PathEnsemble

__all__ = ["PathEnsemble", "PathGenerator", "extrapolate", "fit"]
