"""One flow between two energies: the losses, the optimiser and the one training loop."""
