"""The meta device has no values: host synchronisation, masks and stray CPU tensors all raise."""

import pytest
import torch
from helpers import bowl, make_path, rng

import jeffreys as jf
from jeffreys._flows.flow import Architecture, Flow
from jeffreys._flows.surrogate import Surrogate
from jeffreys._moves.mala import Mala, Pcn
from jeffreys._moves.sgld import Sgld, SgldLeg
from jeffreys._potentials.noisy_energy import estimator
from jeffreys._potentials.path import Path
from jeffreys._stages import Particles, Stage, advance
from jeffreys._tempering.exchange import Replicas, SwapRule, scan
from jeffreys._training.loop import train_step
from jeffreys._training.losses import JeffreysLoss
from jeffreys._training.optimiser import Soap
from jeffreys._training.problem import Problem, Sample
from jeffreys.pimc._lifting import lift
from jeffreys.pimc._polymer import RingPolymer, System

META = torch.device("meta")


@pytest.fixture
def path():
    potential = jf.Potential(bowl, 4, bounds={0: (0, 1), 1: (0, None)}, periodic={2: (0, 1)})
    return make_path(potential, jf.Gaussian(0.5, 1), META)


@pytest.fixture
def flow(path):
    flow = Flow(path.target.chart.domain.periodic, Architecture(8, 8, 2)).to(META)
    for _ in range(2):
        flow.add_couplings(rng(device=META))
    return flow


@pytest.mark.parametrize("factor_rows", [1, 4])
def test_tempering_scan(path, factor_rows):
    random = rng(device=META)
    replicas = Replicas.start(path.state(path.base.draw(random, 5, 16)))
    fresh = path.state(path.base.draw(random, 16))
    move = Mala(random.uniform(4, 1), random.uniform(4, factor_rows, 4))
    replicas, info = scan(replicas, fresh, random.uniform(5), move, 1, path, random)
    assert replicas.state.points.shape == (5, 16, 4)
    assert move.adapted(info.acceptance).step.is_meta


@pytest.mark.parametrize("alpha", [1.0, 1.5])
def test_training_step(path, flow, alpha):
    random = rng(device=META)
    batch = Sample(random.normal(32, 4), random.normal(32))
    problem = Problem(path.target.chart, path.at(0.3), path.at(1), batch, batch)
    optimiser = Soap(list(flow.parameters()))
    for _ in range(2):  # the second also turns the optimiser's bases
        train_step(flow, problem, JeffreysLoss(0.5, alpha, 1.0), batch, 16, optimiser, 1e-3)
    assert optimiser.skipped.is_meta


def test_push_reweight_resample_and_rejuvenate(path, flow):
    random = rng(device=META)
    stage = Stage(0.5, flow, Mala(random.uniform(1, 1), random.uniform(1, 4, 4)), 2, 0.5)
    particles, info = advance(Particles.from_base(path, 3, 16, random), stage, path, random)
    assert particles.points.shape == (3, 16, 4)
    assert all(field.is_meta for field in (*particles, *info))


@pytest.fixture
def noisy_path(path):
    domain = path.target.potential._domain
    potential = jf.FiniteSum(
        lambda x, index: bowl(x)[:, None] * index, 4, size=50, batch_size=5, bounds=domain.bounds
    )
    path = make_path(potential, jf.Gaussian(0.5, 1), META)
    return Path(path.base, estimator(path.target, rng(device=META)))


@pytest.mark.parametrize("exact", [False, True])
def test_resgld_scan(noisy_path, exact):
    random = rng(device=META)
    path = noisy_path.anchored(random.normal(3, 4))
    replicas = Replicas.start(path.state(path.base.draw(random, 5, 16)))
    fresh = path.state(path.base.draw(random, 16))
    move = Sgld(random.uniform(4, 1), random.uniform(4, 4, 4))
    swaps = SwapRule(exact, random.uniform(4, 1))
    _, info = scan(replicas, fresh, random.uniform(5), move, 1, path, random, swaps)
    assert move.adapted(info.acceptance).step.is_meta


@pytest.mark.parametrize("exact", [False, True])
def test_a_stage_on_mini_batches(noisy_path, flow, exact):
    random = rng(device=META)
    leg = SgldLeg(random.uniform(1, 1), random.uniform(1, 4, 4), anchors=2, tested=exact)
    stage = Stage(0.5, flow, leg, 1, 0.5, None if exact else Surrogate(4).to(META))
    start = Particles.from_base(noisy_path, 3, 16, random)
    assert advance(start, stage, noisy_path, random)[0].log_weights.is_meta


def test_a_lifted_stage(flow):
    random, polymer = rng(device=META), RingPolymer(System.declare(jf.Potential(bowl, 2), 1, 1), 2)
    stage = Stage(0.5, flow, Pcn(random.uniform(1, 1), random.uniform(1, 1, 4)), 2, 0.5)
    path, (stage,) = lift(make_path(polymer, jf.Gaussian(0, 1), META), [stage], 7)
    particles = advance(Particles.from_base(path, 3, 16, random), stage, path, random)[0]
    assert particles.points.shape == (3, 16, 14)
