"""Training one flow between two energies: the loop, its optimiser, and when to stop."""
