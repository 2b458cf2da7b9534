"""Distributions from torch and SciPy as priors, or as a base, and the checks that they pass."""
