import math

import torch
from helpers import rng

from jeffreys.learners._optimiser import Soap


def stepped(optimiser, gradients, rates):
    """The moments after each step."""
    moments = optimiser.start()
    for number, row in enumerate(optimiser.schedule(rates), 1):
        moments = optimiser.apply(number, *optimiser.step(moments, gradients(number), row))
        yield moments


def test_optimiser_solves_an_ill_conditioned_regression():
    random = rng()
    inputs = (torch.logspace(-1, 0, 6) * random.normal(200, 6)) @ torch.linalg.qr(
        random.normal(6, 6)
    ).Q
    truth, weights = random.normal(6, 3), torch.zeros(6, 3, dtype=torch.float64)
    rates = [0.05 * (1 - step / 500) for step in range(500)]
    list(
        stepped(Soap([weights]), lambda _: (inputs.T @ inputs @ (weights - truth)).flatten(), rates)
    )
    torch.testing.assert_close(weights, truth, atol=0.01, rtol=0)


def test_optimiser_skips_and_counts_a_bad_step():
    weights = torch.zeros(2, 2)
    bad = torch.tensor([1, math.inf, math.nan, 1])
    steps = stepped(Soap([weights]), lambda k: bad if k == 2 else torch.ones(4), [0.1] * 3)
    next(steps)
    before = weights.clone()
    next(steps)
    assert torch.equal(weights, before)
    assert next(steps).taken == 2
    assert (weights < before).all()


def test_optimiser_slows_the_matrices_alone():
    matrix, bias = torch.zeros(2, 3, 4), torch.zeros(2, 3, 1)
    next(stepped(Soap([matrix, bias], matrix_pace=0.25), lambda _: torch.ones(30), [0.1]))
    assert torch.allclose(matrix, torch.tensor(-0.025))
    assert torch.allclose(bias, torch.tensor(-0.1))
