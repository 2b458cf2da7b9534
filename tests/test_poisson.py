import math

import numpy as np
import pytest
import torch
from helpers import rng
from scipy import sparse
from scipy.sparse.linalg import spsolve

from jeffreys.targets import ScreenedPoisson

NODES = torch.linspace(0, 1, 41, dtype=torch.float64)
both_walls = pytest.mark.parametrize("walls", ["neumann", "dirichlet"])


@both_walls
def test_the_solver_matches_scipy_s(walls):
    inner = slice(None) if walls == "neumann" else slice(1, -1)
    n = len(NODES[inner])
    diagonal = np.full(n, 2.0)
    if walls == "neumann":
        diagonal[[0, -1]] = 1
    line = 1600 * sparse.diags([-np.ones(n - 1), diagonal, -np.ones(n - 1)], [-1, 0, 1])
    matrix = (sparse.kronsum(line, line) + sparse.eye(n * n)).tocsc()
    f = rng().normal(3, 41, 41)
    for right, u in zip(f, ScreenedPoisson(walls=walls).solve(f), strict=True):
        expected = torch.zeros_like(u)
        solved = spsolve(matrix, right[inner, inner].flatten().numpy())
        expected[inner, inner] = torch.from_numpy(solved).view(n, n)
        torch.testing.assert_close(u, expected)


@both_walls
def test_the_solver_recovers_a_manufactured_solution(walls):
    # The no-flux stencil puts each wall half a cell outside its last node.
    length = 1 + 1 / 40 if walls == "neumann" else 1
    wave, places = (torch.cos, NODES + 1 / 80) if walls == "neumann" else (torch.sin, NODES)
    k = math.pi / length
    u = wave(k * places)[:, None] * wave(2 * k * places)
    error = (ScreenedPoisson(walls=walls).solve((5 * k**2 + 1) * u) - u).abs().max()
    assert error == pytest.approx(17 * k**4 / (12 * 1600) / (5 * k**2 + 1), rel=0.02)


@both_walls
def test_the_sensor_operator_reads_the_solved_field(walls):
    target, x = ScreenedPoisson(walls=walls), rng().uniform(5, 8)
    sensors, index = target.field(x)[:, 4:-1:4, 4:-1:4].flatten(1), torch.tensor([80, 3, 40])
    torch.testing.assert_close(target.readings(x), sensors)
    torch.testing.assert_close(target.readings(x, index), sensors[:, index])
    assert torch.autograd.gradcheck(target.energy, x[:2].clone().requires_grad_())


def test_relabelling_keeps_the_energy_and_changes_the_mode():
    target = ScreenedPoisson()
    x = torch.stack([target.truth, target.truth.roll(2)])
    assert target(x)[0] == pytest.approx(float(target(x)[1]))
    assert target.modes(x).double().argmax(1).unique().numel() == 2
