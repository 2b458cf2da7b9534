"""Ready-made potentials, each with exact answers that owe nothing to the sampler."""

from ._many_well import ManyWell
from ._mixtures import GMM40, GaussianMixture, Mixture3D
from ._noisy_mixture import NoisyMixture
from ._planes import Annulus, Himmelblau, MultipleWell, PeriodicWell, ThreeWell
from ._poisson import ScreenedPoisson
from ._quantum import QuantumLine
from ._rastrigin import Rastrigin
from ._rosenbrock import Rosenbrock
from ._solvated import SolvatedGrid
from ._target import Target

__all__ = [
    "GMM40",
    "Annulus",
    "GaussianMixture",
    "Himmelblau",
    "ManyWell",
    "Mixture3D",
    "MultipleWell",
    "NoisyMixture",
    "PeriodicWell",
    "QuantumLine",
    "Rastrigin",
    "Rosenbrock",
    "ScreenedPoisson",
    "SolvatedGrid",
    "Target",
    "ThreeWell",
]
