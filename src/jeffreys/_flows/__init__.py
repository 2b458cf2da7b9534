"""nflows transforms. `forward` goes from a stage's source to its target."""
