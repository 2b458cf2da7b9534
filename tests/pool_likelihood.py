"""Functions for workers. They are apart from the tests, so that a worker starts quickly."""

import os

SEARCH_KEPT = 5000  # bytes; an empty checkpoint is far smaller


def log_likelihood(x):
    return -2 * (x[0] - x[1]) ** 2


def mortal(checkpoint, x):
    """Kills its process once the fit has kept some work."""
    if os.path.getsize(checkpoint) > SEARCH_KEPT:
        os._exit(3)
    return log_likelihood(x)
