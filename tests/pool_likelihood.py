"""Functions for workers. They are apart from the tests, so that a worker starts quickly."""

import os

import numpy as np

SEARCH_KEPT = 5000  # bytes; an empty checkpoint is far smaller


def log_likelihood(x):
    return -2 * (x[0] - x[1]) ** 2


def mortal(checkpoint, x):
    """Kills its process once the fit has kept some work."""
    if os.path.getsize(checkpoint) > SEARCH_KEPT:
        os._exit(3)
    return log_likelihood(x)


def sudden(x):
    os._exit(3)


def shifted(x, centre, *, scale):
    return scale * ((x - centre) ** 2).sum(-1)


def fresh_noise(x):
    return int.from_bytes(os.urandom(6))


class Picky(Exception):
    """Pickle cannot rebuild it, since its `args` are not its arguments."""

    def __init__(self, code, reason):
        super().__init__(f"{reason} ({code})")
        self.code = code


def fails(x):
    if (x[..., 0] == 5).any():
        raise Picky(7, "no solution")
    return x[..., 0]


def by_name(v, counts):
    return (counts * np.log(v["p"])).sum(-1) - v["mu"] ** 2 / 2


def gradient_by_name(v, counts):
    return {"mu": -v["mu"], "p": counts / v["p"]}
