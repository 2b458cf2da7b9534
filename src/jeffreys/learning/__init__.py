"""Learners: each improves one kind of model from points whose energies are known."""
