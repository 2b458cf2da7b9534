"""Markov moves that leave U_t invariant, shared by the search, tempering and rejuvenation."""
