"""The set-up of a PyMC model, and the cost of its energy and gradient at a point."""

import argparse
import os
import sys
import tempfile
import time
import timeit
from functools import partial
from pathlib import Path

import numpy as np
import torch
from isolated import isolated
from large_models import MODELS, pymc_library

import jeffreys as jf
from jeffreys.potentials._potential import evaluator_of

RANDOM = np.random.default_rng(0)


def small(pm):
    pm.Normal("y", pm.Normal("mu"), pm.HalfNormal("sigma"), observed=RANDOM.normal(size=6))


def ordinal(pm):
    pm.Multinomial("n", 5, pm.Dirichlet("w", np.ones(3)), observed=[1, 2, 2])
    pm.OrderedLogistic("y", pm.Normal("eta"), [-1.0, 1.0], observed=[0, 2, 1])


def change_point(pm):
    early = pm.DiscreteUniform("year", 0, 110) >= np.arange(111)
    rate = pm.math.switch(early, pm.Exponential("early", 1), pm.Exponential("late", 1))
    pm.Poisson("counts", rate, observed=RANDOM.poisson(2, 111))


def garch(pm):
    import pytensor

    y, mu = RANDOM.normal(size=200), pm.Normal("mu")
    variances = pytensor.scan(
        lambda y, before, mu, a, b, c: a + b * (y - mu) ** 2 + c * before,
        sequences=[y],
        outputs_info=[np.float64(1)],
        non_sequences=[mu, pm.HalfNormal("a"), pm.Uniform("b"), pm.Uniform("c")],
        return_updates=False,
    )
    pm.Normal("y", mu, variances**0.5, observed=y)


def large(folder, name, _):
    model, source = MODELS[name]
    if callable(source):
        return model(pymc_library(), source(RANDOM))
    from large import load

    return model(pymc_library(), load(folder, name)[1])


def measure(write, jax):
    """With an empty cache, so that nothing is compiled already."""
    if not jax:
        sys.modules["jeffreys.integrations._jax"] = None
    with tempfile.TemporaryDirectory() as cache:
        os.environ["PYTENSOR_FLAGS"] = f"base_compiledir={cache}"
        import pymc as pm

        torch.set_num_threads(1)
        with pm.Model() as model:
            write(pm)
        started = time.perf_counter()
        program = evaluator_of(jf.Posterior.from_pymc(model)).space.program
        rows = RANDOM.uniform(-0.1, 0.1, (512, program.dim))
        program.energy_and_gradient(rows[:32])
        seconds = time.perf_counter() - started
        costs = [
            1e6 * min(timeit.repeat(partial(program.energy_and_gradient, x), number=1)) / len(x)
            for x in (rows[:32], rows)
        ]
        yield {"cells": f"{seconds:.1f} s | {costs[0]:.1f}, {costs[1]:.1f} µs"}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--posteriordb", type=Path, help="a clone, for three more models")
    parser.add_argument("--quick", action="store_true", help="only show that it runs")
    arguments = parser.parse_args()
    models = {"small": small, "ordinal": ordinal, "change point": change_point, "GARCH": garch}
    for name, (_, source) in MODELS.items():
        if callable(source) or arguments.posteriordb:
            models[name] = partial(large, arguments.posteriordb, name)
    print(
        "| model | with JAX: set-up | a point | PyMC alone: set-up | a point |\n" + "|---" * 5 + "|"
    )
    for name, write in list(models.items())[: 1 if arguments.quick else None]:
        cells = (isolated(measure, write, jax)["cells"] for jax in (True, False))
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
