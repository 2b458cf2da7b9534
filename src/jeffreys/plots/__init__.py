"""Pictures of ensembles, rare events and reports.

Each function takes optional axes, returns the axes that it drew on, and never calls `show`.
"""

from ._distributions import corner, marginals, samples
from ._predictions import predictions
from ._rare import free_energy, profile, ramachandran, tail
from ._runs import stages, sweep, tempering

__all__ = [
    "corner",
    "free_energy",
    "marginals",
    "predictions",
    "profile",
    "ramachandran",
    "samples",
    "stages",
    "sweep",
    "tail",
    "tempering",
]
