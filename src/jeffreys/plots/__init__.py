"""Pictures of ensembles and reports.

Each function takes optional axes, returns the axes that it drew on, and never calls `show`.
"""

from ._distributions import corner, free_energy, marginals, samples
from ._runs import stages, tempering

__all__ = ["corner", "free_energy", "marginals", "samples", "stages", "tempering"]
