"""Ready-made potentials, most with exact answers that owe nothing to the sampler."""

from ._clusters import DW4, LJ13
from ._lattices import Ising, Phi4
from ._many_well import ManyWell
from ._mixtures import GMM40, GaussianMixture, Mixture3D, NoisyMixture
from ._planes import Annulus, Himmelblau, MultipleWell, PeriodicWell, ThreeWell
from ._poisson import ScreenedPoisson
from ._quantum import QuantumLine
from ._rastrigin import Rastrigin
from ._rosenbrock import Rosenbrock
from ._solvated import SolvatedGrid
from ._target import Target

__all__ = [
    "DW4",
    "GMM40",
    "LJ13",
    "Annulus",
    "GaussianMixture",
    "Himmelblau",
    "Ising",
    "ManyWell",
    "Mixture3D",
    "MultipleWell",
    "NoisyMixture",
    "PeriodicWell",
    "Phi4",
    "QuantumLine",
    "Rastrigin",
    "Rosenbrock",
    "ScreenedPoisson",
    "SolvatedGrid",
    "Target",
    "ThreeWell",
]
