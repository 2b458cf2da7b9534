"""Noisy and mini-batch energies: reSGLD, SVRG and surrogate weights.

The core knows nothing of them. They register their own energy, tempering and stage rules with it.
"""

from . import _resgld, _rules  # noqa: F401
