"""The losses that train a flow F to carry a source, exp(-U_0), to a target, exp(-U_1).

Each returns a scalar that any torch optimiser can minimise, for any nflows `Transform`.
"""

from ._jeffreys import forward_kl, jeffreys, reverse_kl

__all__ = ["forward_kl", "jeffreys", "reverse_kl"]
