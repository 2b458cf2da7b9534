"""The meta device has no values: host synchronisation, masks and stray CPU tensors all raise.

Each inner loop must run on it, and must compile into one graph.
"""

import pytest
import torch
from helpers import bowl, make_path, rng, tuned

import jeffreys as jf
from jeffreys._run.runtime import compiled
from jeffreys.flows._transport import Transport
from jeffreys.learning._loop import Objective
from jeffreys.learning._optimiser import Soap
from jeffreys.learning._problem import Problem
from jeffreys.losses._terms import JeffreysLoss
from jeffreys.models._sample import Sample
from jeffreys.moves._hmc import HMC
from jeffreys.moves._mala import MALA
from jeffreys.moves._move import Info
from jeffreys.moves._random_walk import RandomWalk
from jeffreys.noisy._estimates import anchored
from jeffreys.noisy._resgld import CorrectedSwaps, ExactSwaps
from jeffreys.noisy._sgld import SGLD, SGLDLeg
from jeffreys.noisy._surrogate import Surrogate
from jeffreys.pimc._lifting import lift
from jeffreys.pimc._pcn import PCN
from jeffreys.pimc._polymer import RingPolymer, System
from jeffreys.potentials._potential import evaluator_of
from jeffreys.smc._stage import Stage, advance
from jeffreys.smc._step import Particles
from jeffreys.tempering._replica_exchange import Replicas, scan

META = torch.device("meta")


@pytest.fixture(params=["plain", pytest.param("compiled", marks=pytest.mark.slow)])
def run(request):
    torch.compiler.reset()
    with torch.no_grad():
        if request.param == "plain":
            yield lambda loop, *arguments: loop(*arguments)
        else:
            yield lambda loop, *arguments: compiled(loop, fullgraph=True, backend="eager")(
                *arguments
            )


@pytest.fixture
def path():
    potential = jf.Potential(bowl, 4, bounds={0: (0, 1), 1: (0, None)}, periodic={2: (0, 1)})
    return make_path(potential, jf.Gaussian(0.5, 1), META)


@pytest.fixture
def flow(path):
    return Transport.spline(
        path.target.space.circles, rng(device=META), layers=2, bins=8, hidden=8, octaves=2
    )


@pytest.mark.parametrize(("kind", "factor_rows"), [(MALA, 1), (MALA, 4), (HMC, 4), (RandomWalk, 9)])
def test_tempering_scan(run, path, kind, factor_rows):
    random = rng(device=META)
    replicas = Replicas.start(path.state(path.base.draw(random, 5, 16)))
    fresh = path.state(path.base.draw(random, 16))
    move = tuned(kind(), random.uniform(4, 1), random.uniform(4, factor_rows, 4))
    replicas, info = run(scan, replicas, fresh, random.uniform(5), move, 1, path, random)
    assert replicas.state.points.shape == (5, 16, 4)
    assert move.adapted(Info(info.acceptance)).tuning.step.is_meta


@pytest.mark.parametrize("alpha", [1.0, 1.5])
def test_training_step(run, path, flow, alpha):
    random = rng(device=META)
    batch = Sample(random.normal(32, 4), random.normal(32))
    problem = Problem(path.target.space, path.at(0.3), path.at(1), batch, batch)
    optimiser = Soap(list(flow.parameters()))
    objective = Objective(flow, problem, JeffreysLoss(0.5, alpha, 1.0))
    gradient = run(objective.gradient, batch, random.normal(16), optimiser.parameters)
    for _ in range(2):  # the second also turns the optimiser's bases
        run(optimiser.step, gradient, 1e-3)
    assert optimiser.skipped.is_meta


def test_push_reweight_resample_and_rejuvenate(run, path, flow):
    random = rng(device=META)
    stage = Stage(0.5, flow, tuned(MALA(), random.uniform(1, 1), random.uniform(1, 4, 4)), 2, 0.5)
    particles, info = run(
        advance, Particles.of(path.base.sample(random, 3, 16)), stage, path, 0.0, random
    )
    assert particles.points.shape == (3, 16, 4)
    assert all(field.is_meta for field in (*particles[:3], *info))


@pytest.fixture
def noisy_path(path):
    domain = path.target.space
    potential = jf.FiniteSum(
        lambda x, index: bowl(x)[:, None] * index, 4, size=50, batch_size=5, bounds=domain.bounds
    )
    return make_path(potential, jf.Gaussian(0.5, 1), META)


@pytest.mark.parametrize("exact", [False, True])
def test_resgld_scan(run, noisy_path, exact):
    random = rng(device=META)
    path = anchored(noisy_path, random.normal(3, 4))
    replicas = Replicas.start(path.state(path.base.draw(random, 5, 16)))
    fresh = path.state(path.base.draw(random, 16))
    move = tuned(SGLD(), random.uniform(4, 1), random.uniform(4, 4, 4))
    swaps = ExactSwaps(noisy_path.target) if exact else CorrectedSwaps(random.uniform(4, 1))
    _, info = run(scan, replicas, fresh, random.uniform(5), move, 1, path, random, swaps)
    assert move.adapted(Info(info.acceptance)).tuning.step.is_meta


@pytest.mark.parametrize("exact", [False, True])
def test_a_stage_on_mini_batches(run, noisy_path, flow, exact):
    random = rng(device=META)
    leg = tuned(SGLDLeg(2, exact), random.uniform(1, 1), random.uniform(1, 4, 4))
    stage = Stage(0.5, flow, leg, 1, 0.5, None if exact else Surrogate(4).to(META))
    start = Particles.of(noisy_path.base.sample(random, 3, 16))
    assert run(advance, start, stage, noisy_path, 0.0, random)[0].log_weights.is_meta


def test_a_lifted_stage(run, flow):
    random, polymer = rng(device=META), RingPolymer(System.declare(evaluator_of(bowl, 2), 1, 1), 2)
    stage = Stage(0.5, flow, tuned(PCN(), random.uniform(1, 1), random.uniform(1, 1, 4)), 2, 0.5)
    path, (stage,) = lift(make_path(polymer, jf.Gaussian(0, 1), META), [stage], 7)
    particles = run(
        advance, Particles.of(path.base.sample(random, 3, 16)), stage, path, 0.0, random
    )[0]
    assert particles.points.shape == (3, 16, 14)


def test_a_scan_of_polymers(run):
    random, polymer = rng(device=META), RingPolymer(System.declare(evaluator_of(bowl, 2), 1, 1), 3)
    path = make_path(polymer, jf.Gaussian(0, 1), META)
    replicas = Replicas.start(path.state(path.base.draw(random, 5, 16)))
    fresh, move = (
        path.state(path.base.draw(random, 16)),
        tuned(MALA(), random.uniform(4, 1), random.uniform(4, 1, 6)),
    )
    replicas, _ = run(scan, replicas, fresh, random.uniform(5), move, 0, path, random)
    assert replicas.state.points.shape == (5, 16, 6)
