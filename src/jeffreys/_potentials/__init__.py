"""Energies, their domains, the bases and the path between the two."""
