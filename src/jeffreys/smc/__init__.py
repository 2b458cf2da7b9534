"""Sequential Monte Carlo: its one step, the stages made of it, and annealing."""
