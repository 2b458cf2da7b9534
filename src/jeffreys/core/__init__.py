"""A fit from end to end: `_fit` is the whole of it, and `_algorithm` the paper's Algorithm 1."""
