"""Exact draws must stay exact under each move and swap, and must not under a wrong one."""

import math

import pytest
import torch
from helpers import make_path, rng, tuned
from scipy import stats

import jeffreys as jf
from jeffreys.explore import _replica_exchange as exchange
from jeffreys.moves import _hmc, _mala
from jeffreys.moves._hmc import HMC
from jeffreys.moves._mala import MALA
from jeffreys.moves._move import Tuning, metropolis
from jeffreys.moves._random_walk import RandomWalk
from jeffreys.pimc._references import PCN
from jeffreys.potentials._path import State

CHAINS = 20_000
LADDER = torch.tensor([0.0, 0.2, 0.5, 1.0], dtype=torch.float64)
STIFFNESS, CONCENTRATION = 9.0, 3.0


def energy(x):
    """A normal, an angle that is likeliest at the seam, and a half-normal at an undeclared wall."""
    smooth = 0.5 * STIFFNESS * x[:, 0] ** 2 + CONCENTRATION * x[:, 1].cos() + 0.5 * x[:, 2] ** 2
    return torch.where(x[:, 2] > 0, smooth, math.inf)


PATH = make_path(jf.Potential(energy, 3, periodic={1: (-math.pi, math.pi)}), jf.Gaussian(0, 1))


RUNGS = PATH.rungs(LADDER[:, None])


def marginals(t):
    return [
        stats.norm(scale=(1 - t + t * STIFFNESS) ** -0.5),
        stats.vonmises(max(t * CONCENTRATION, 1e-9)),  # of the angle from the seam
        stats.halfnorm() if t else stats.norm(),
    ]


def half_turn(points):
    return PATH.target.space.wrap_angles(points + torch.tensor([0, math.pi, 0]))


def exact_state():
    draws = [
        [law.rvs(CHAINS, random_state=3 * rung + i).tolist() for i, law in enumerate(marginals(t))]
        for rung, t in enumerate(LADDER.tolist())
    ]
    return PATH.state(half_turn(torch.tensor(draws, dtype=torch.float64).mT))


def is_invariant(kernel, least_moved=0.3):
    start, random = exact_state(), rng()
    state = start
    for step in range(12):
        state = kernel(state, step, random)
    assert (state.points != start.points).any(-1).double().mean() > least_moved, (
        "the kernel must move"
    )
    for cached, fresh in zip(state, PATH.state(state.points), strict=True):
        torch.testing.assert_close(cached, fresh)
    p_values = [
        stats.kstest(points[:, i], law.cdf).pvalue
        for t, points in zip(LADDER.tolist(), half_turn(state.points), strict=True)
        for i, law in enumerate(marginals(t))
    ]
    return min(p_values) > 1e-4


def kernel_of(move, factor, size=1.5):
    complete = (
        (lambda state: PATH.state(state.points)) if move == RandomWalk() else (lambda state: state)
    )
    move = tuned(move, torch.full((4, 1), size).double(), torch.as_tensor(factor).double()[None])
    return lambda state, step, random: complete(move(state, RUNGS, random)[0])


def swap(state, step, random):
    scan = exchange.Scan(PATH, LADDER, CHAINS, MALA(), random)
    return scan.swap(exchange.Replicas.start(state), scan.thresholds(step, 1)[0])[0].state


def whole_scan(state, step, random):
    scan = exchange.Scan(PATH, LADDER, CHAINS, MALA(), random)
    tuning = Tuning(torch.ones(3, 1).double(), torch.ones(3, 1, 3).double())
    fresh, replicas = PATH.state(PATH.base.draw(random, CHAINS)), exchange.Replicas.start(state)
    return scan(replicas, fresh, scan.thresholds(step, 1)[0], tuning)[0].state


WIDTHS, TILTED = [[0.5, 1.0, 0.8]], [[0.5, 0.3, 0.0], [-0.2, 1.0, 0.4], [0.1, 0.0, 0.7]]
DIAGONAL, DENSE = kernel_of(MALA(), WIDTHS), kernel_of(MALA(), TILTED)
HAMILTONIAN = kernel_of(HMC(3), TILTED, 1.0)
KERNELS = {
    "diagonal MALA": DIAGONAL,
    "dense MALA": DENSE,
    "diagonal HMC": kernel_of(HMC(4), WIDTHS, 1.0),
    "dense HMC": HAMILTONIAN,
    "pCN": kernel_of(PCN(), WIDTHS, 1.0),
    # Lopsided differences, so that a lost sign would show.
    "random walk": kernel_of(RandomWalk(), 0.3 + rng(1).uniform(5, 3), 1.0),
    "swap": swap,
    "scan": whole_scan,
}


@pytest.mark.parametrize("kernel", KERNELS.values(), ids=KERNELS)
def test_kernel_is_invariant(kernel):
    assert is_invariant(kernel)


@pytest.mark.parametrize("kernel", [DENSE, HAMILTONIAN])
def test_a_move_without_its_metropolis_test_fails(kernel, monkeypatch):
    replaced = State.replaced
    monkeypatch.setattr(
        State, "replaced", lambda old, _, new: replaced(old, RUNGS.energy(new) < 1e9, new)
    )
    assert not is_invariant(kernel)


@pytest.mark.parametrize(("module", "kernel"), [(_mala, DIAGONAL), (_hmc, HAMILTONIAN)])
def test_a_move_that_forgets_its_way_back_fails(module, kernel, monkeypatch):
    monkeypatch.setattr(module, "metropolis", lambda *arguments: metropolis(*arguments[:4]))
    assert not is_invariant(kernel)


def test_a_swap_with_the_wrong_temperature_gap_fails(monkeypatch):
    right = exchange.SwapRule.log_ratio
    monkeypatch.setattr(
        exchange.SwapRule, "log_ratio", lambda rule, gap, spacing: right(rule, gap, 0.7 * spacing)
    )
    assert not is_invariant(swap)
