"""Exact draws must stay exact under each move and swap, and must not under a wrong one."""

import math

import pytest
import torch
from helpers import make_path, rng
from scipy import stats

import jeffreys as jf
from jeffreys._flows.flow import Architecture, Flow
from jeffreys._moves import langevin
from jeffreys._moves.mala import Mala, Pcn
from jeffreys._moves.walk import Walk
from jeffreys._potentials.path import State
from jeffreys._tempering import exchange, jumps

CHAINS = 20_000
LADDER = torch.tensor([0.0, 0.2, 0.5, 1.0], dtype=torch.float64)
STIFFNESS, CONCENTRATION = 9.0, 3.0


def energy(x):
    """A normal, an angle that is likeliest at the seam, and a half-normal at an undeclared wall."""
    smooth = 0.5 * STIFFNESS * x[:, 0] ** 2 + CONCENTRATION * x[:, 1].cos() + 0.5 * x[:, 2] ** 2
    return torch.where(x[:, 2] > 0, smooth, math.inf)


PATH = make_path(jf.Potential(energy, 3, periodic={1: (-math.pi, math.pi)}), jf.Gaussian(0, 1))


def marginals(t):
    return [
        stats.norm(scale=(1 - t + t * STIFFNESS) ** -0.5),
        stats.vonmises(max(t * CONCENTRATION, 1e-9)),  # of the angle from the seam
        stats.halfnorm() if t else stats.norm(),
    ]


def half_turn(points):
    return PATH.target.chart.wrap_angles(points + torch.tensor([0, math.pi, 0]))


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


def mala(factor):
    move = Mala(torch.full((4, 1), 1.5, dtype=torch.float64), torch.tensor(factor).double()[None])
    return lambda state, step, random: move(state, LADDER[:, None], PATH, random)[0]


def swap(state, step, random):
    chance = exchange.swap_chance(state.gap, LADDER)
    return exchange.reorder(state, exchange.swap_origins(chance, step % 2, random))


def whole_scan(state, step, random):
    move = Mala(torch.ones(3, 1, dtype=torch.float64), torch.ones(3, 1, 3, dtype=torch.float64))
    fresh = PATH.state(PATH.base.draw(random, CHAINS))
    replicas = exchange.Replicas.start(state)
    return exchange.scan(replicas, fresh, LADDER, move, step % 2, PATH, random)[0].state


DIAGONAL = mala([[0.5, 1.0, 0.8]])
DENSE = mala([[0.5, 0.3, 0.0], [-0.2, 1.0, 0.4], [0.1, 0.0, 0.7]])


def crank_nicolson(state, step, random):
    move = Pcn(torch.ones(4, 1).double(), torch.tensor([[[0.5, 1.0, 0.8]]]).double())
    return move(state, LADDER[:, None], PATH, random)[0]


def walk(state, step, random):
    differences = 0.3 + rng(1).uniform(1, 5, 3)  # lopsided, so that a lost sign would show
    moved = Walk(torch.ones(4, 1).double(), differences)(state, LADDER[:, None], PATH, random)[0]
    return PATH.state(moved.points)


@pytest.mark.parametrize("kernel", [DIAGONAL, DENSE, crank_nicolson, walk, swap, whole_scan])
def test_kernel_is_invariant(kernel):
    assert is_invariant(kernel)


def test_a_move_without_its_metropolis_test_fails(monkeypatch):
    replaced = State.replaced
    monkeypatch.setattr(
        State, "replaced", lambda old, _, new: replaced(old, new.energy(LADDER[:, None]) < 1e9, new)
    )
    assert not is_invariant(DENSE)


def test_a_move_that_forgets_its_return_drift_fails(monkeypatch):
    drift, signs = langevin._drift, iter([1, -1] * 12)
    monkeypatch.setattr(langevin, "_drift", lambda *arguments: next(signs) * drift(*arguments))
    assert not is_invariant(DIAGONAL)


def test_a_swap_with_the_wrong_temperature_gap_fails(monkeypatch):
    chance = exchange.swap_chance
    monkeypatch.setattr(exchange, "swap_chance", lambda gap, ladder: chance(gap, 0.7 * ladder))
    assert not is_invariant(swap)


def guided(log_q_factor):
    """Jumps by a flow that is a fair but wrong fit. Only the last of the four rungs moves."""
    guide = Flow(PATH.target.chart.domain.periodic, Architecture(6, 4, 1))
    guide.add_couplings(rng())
    guide.match(PATH.base.draw(rng(), CHAINS), exact_state().points[2], flared=True)
    guide.requires_grad_(False).layers[0].conditioners.last_weight += 0.1

    def kernel(state, step, random):
        offer, log_q = jumps.offers(guide, PATH, random, CHAINS)
        return jumps.jump(state, offer, log_q_factor * log_q, guide, PATH, random)[0]

    return kernel


def test_jumps_are_invariant_only_with_the_flow_s_true_density():
    assert is_invariant(guided(1.0), least_moved=0.15)
    assert not is_invariant(guided(0.7), least_moved=0.15)
