"""Ready-made potentials, each with exact answers that owe nothing to the sampler."""

from ._many_well import ManyWell
from ._mixtures import GMM40, GaussianMixture, Mixture3D
from ._rosenbrock import Rosenbrock
from ._target import Target

__all__ = ["GMM40", "GaussianMixture", "ManyWell", "Mixture3D", "Rosenbrock", "Target"]
