"""Energies: the user's potential, its priors and bases, and the path U_t between them."""
