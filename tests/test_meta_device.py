"""The meta device has no values: host synchronisation, masks and stray CPU tensors all raise.

Each inner loop must run on it, and must compile into one graph.
"""

import pytest
import torch
from helpers import bowl, make_path, rng

import jeffreys as jf
from jeffreys._flows.flow import Architecture, Flow
from jeffreys._flows.surrogate import Surrogate
from jeffreys._moves.mala import Mala, Pcn
from jeffreys._moves.sgld import Sgld, SgldLeg
from jeffreys._moves.walk import Walk
from jeffreys._potentials.noisy_energy import estimator
from jeffreys._potentials.path import Path
from jeffreys._runtime import compiled
from jeffreys._stages import Particles, Stage, advance
from jeffreys._tempering.exchange import Replicas, SwapRule, scan
from jeffreys._tempering.jumps import jump, offers
from jeffreys._training.loop import Objective
from jeffreys._training.losses import JeffreysLoss
from jeffreys._training.optimiser import Soap
from jeffreys._training.problem import Problem, Sample
from jeffreys.pimc._lifting import lift
from jeffreys.pimc._polymer import RingPolymer, System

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
    flow = Flow(path.target.chart.domain.periodic, Architecture(8, 8, 2)).to(META)
    for _ in range(2):
        flow.add_couplings(rng(device=META))
    return flow


@pytest.mark.parametrize(("kind", "factor_rows"), [(Mala, 1), (Mala, 4), (Walk, 9)])
def test_tempering_scan(run, path, kind, factor_rows):
    random = rng(device=META)
    replicas = Replicas.start(path.state(path.base.draw(random, 5, 16)))
    fresh = path.state(path.base.draw(random, 16))
    move = kind(random.uniform(4, 1), random.uniform(4, factor_rows, 4))
    replicas, info = run(scan, replicas, fresh, random.uniform(5), move, 1, path, random)
    assert replicas.state.points.shape == (5, 16, 4)
    assert move.adapted(info.acceptance).step.is_meta


def test_jump(run, path, flow):
    random = rng(device=META)
    state, offer = path.state(path.base.draw(random, 5, 16)), run(offers, flow, path, random, 16)
    assert run(jump, state, *offer, flow, path, random)[0].points.shape == (5, 16, 4)


@pytest.mark.parametrize(("alpha", "ceiling"), [(1.0, None), (1.5, torch.ones((), device=META))])
def test_training_step(run, path, flow, alpha, ceiling):
    random = rng(device=META)
    batch = Sample(random.normal(32, 4), random.normal(32))
    problem = Problem(path.target.chart, path.at(0.3), path.at(1), batch, batch)
    optimiser = Soap(list(flow.parameters()))
    objective = Objective(flow, problem, JeffreysLoss(0.5, alpha, 1.0), ceiling=ceiling)
    gradient = run(objective.gradient, batch, 16, optimiser.parameters)
    for _ in range(2):  # the second also turns the optimiser's bases
        run(optimiser.step, gradient, 1e-3)
    assert optimiser.skipped.is_meta


def test_push_reweight_resample_and_rejuvenate(run, path, flow):
    random = rng(device=META)
    stage = Stage(0.5, flow, Mala(random.uniform(1, 1), random.uniform(1, 4, 4)), 2, 0.5)
    particles, info = run(advance, Particles.from_base(path, 3, 16, random), stage, path, random)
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
def test_resgld_scan(run, noisy_path, exact):
    random = rng(device=META)
    path = noisy_path.anchored(random.normal(3, 4))
    replicas = Replicas.start(path.state(path.base.draw(random, 5, 16)))
    fresh = path.state(path.base.draw(random, 16))
    move = Sgld(random.uniform(4, 1), random.uniform(4, 4, 4))
    swaps = SwapRule(exact, random.uniform(4, 1))
    _, info = run(scan, replicas, fresh, random.uniform(5), move, 1, path, random, swaps)
    assert move.adapted(info.acceptance).step.is_meta


@pytest.mark.parametrize("exact", [False, True])
def test_a_stage_on_mini_batches(run, noisy_path, flow, exact):
    random = rng(device=META)
    leg = SgldLeg(random.uniform(1, 1), random.uniform(1, 4, 4), anchors=2, tested=exact)
    stage = Stage(0.5, flow, leg, 1, 0.5, None if exact else Surrogate(4).to(META))
    start = Particles.from_base(noisy_path, 3, 16, random)
    assert run(advance, start, stage, noisy_path, random)[0].log_weights.is_meta


def test_a_lifted_stage(run, flow):
    random, polymer = rng(device=META), RingPolymer(System.declare(jf.Potential(bowl, 2), 1, 1), 2)
    stage = Stage(0.5, flow, Pcn(random.uniform(1, 1), random.uniform(1, 1, 4)), 2, 0.5)
    path, (stage,) = lift(make_path(polymer, jf.Gaussian(0, 1), META), [stage], 7)
    particles = run(advance, Particles.from_base(path, 3, 16, random), stage, path, random)[0]
    assert particles.points.shape == (3, 16, 14)


def test_a_scan_of_polymers(run):
    random, polymer = rng(device=META), RingPolymer(System.declare(jf.Potential(bowl, 2), 1, 1), 3)
    path = make_path(polymer, jf.Gaussian(0, 1), META)
    replicas = Replicas.start(path.state(path.base.draw(random, 5, 16)))
    fresh, move = (
        path.state(path.base.draw(random, 16)),
        Mala(random.uniform(4, 1), random.uniform(4, 1, 6)),
    )
    replicas, _ = run(scan, replicas, fresh, random.uniform(5), move, 0, path, random)
    assert replicas.state.points.shape == (5, 16, 6)
