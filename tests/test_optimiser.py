import math

import torch
from helpers import rng

from jeffreys.learning._optimiser import Soap


def test_optimiser_solves_an_ill_conditioned_regression():
    random = rng()
    inputs = (torch.logspace(-1, 0, 6) * random.normal(200, 6)) @ torch.linalg.qr(
        random.normal(6, 6)
    ).Q
    truth, weights = random.normal(6, 3), torch.zeros(6, 3, dtype=torch.float64)
    optimiser = Soap([weights])
    for step in range(500):
        optimiser.step((inputs.T @ inputs @ (weights - truth)).flatten(), 0.05 * (1 - step / 500))
    torch.testing.assert_close(weights, truth, atol=0.01, rtol=0)


def test_optimiser_skips_and_counts_a_bad_step():
    weights = torch.zeros(2, 2)
    optimiser = Soap([weights])
    optimiser.step(torch.ones(4), 0.1)
    before = weights.clone()
    optimiser.step(torch.tensor([1, math.inf, math.nan, 1]), 0.1)
    assert torch.equal(weights, before)
    optimiser.step(torch.ones(4), 0.1)
    assert optimiser.skipped == 1
    assert (weights < before).all()


def test_optimiser_slows_the_matrices_alone():
    matrix, bias = torch.zeros(2, 3, 4), torch.zeros(2, 3, 1)
    Soap([matrix, bias], matrix_pace=0.25).step(torch.ones(30), 0.1)
    assert torch.allclose(matrix, torch.tensor(-0.025))
    assert torch.allclose(bias, torch.tensor(-0.1))
