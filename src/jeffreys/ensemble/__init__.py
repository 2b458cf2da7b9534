"""Weighted points, and the estimates and errors that follow from them."""
