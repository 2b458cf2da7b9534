"""Normalising flows: invertible maps that carry a simple distribution to a complicated one."""

from ._spline_flow import SplineFlow

__all__ = ["SplineFlow"]
