"""Noisy and mini-batch energies: reSGLD, SVRG and surrogate weights.

The core knows nothing of them. They bring their own energy, and a `Problem` in `_rules`.
"""
