"""Models: densities that can be drawn from. Each is a `Model`, and they compose."""
