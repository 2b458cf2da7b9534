"""Bayesian models: a likelihood with its prior, and the evidence from another sampler's draws."""
