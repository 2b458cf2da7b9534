"""Targets with symmetries: particles, lattices and interchangeable labels."""
