"""The search for basins, replica exchange, and the references that they produce."""
