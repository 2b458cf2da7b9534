"""Paths from the target into a tail or over a barrier. The generator's methods lead here."""
