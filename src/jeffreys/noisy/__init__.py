"""Noisy and mini-batch energies: reSGLD, SVRG and surrogate weights.

The core knows nothing of them. They register their own energy, tempering and distillation with it.
"""

from . import _distillation, _resgld  # noqa: F401
