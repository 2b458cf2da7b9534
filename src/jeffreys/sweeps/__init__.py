"""One set of draws for many potentials: reweighting, and sweeps over a parameter."""
