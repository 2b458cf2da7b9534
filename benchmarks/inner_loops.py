"""The three inner loops, set up as a fit runs them. Each maker returns a function of the steps."""

from collections import deque
from dataclasses import replace
from functools import partial

import torch

import jeffreys as jf
from jeffreys._run.printing import no_tick
from jeffreys._run.repeated import Repeated
from jeffreys._run.run import Run
from jeffreys.explore._replica_exchange import Replicas
from jeffreys.explore._scans import Chains, Plan
from jeffreys.flows._transport import Transport
from jeffreys.learners._flow_problem import FlowProblem
from jeffreys.learners._loop import Objective
from jeffreys.learners._optimiser import minimise
from jeffreys.losses._terms import JeffreysLoss
from jeffreys.models._model import Normal, Sample
from jeffreys.moves._tuned import TunedMove
from jeffreys.potentials._energy import TargetEnergy
from jeffreys.potentials._path import Path
from jeffreys.potentials._potential import evaluator_of
from jeffreys.smc._stage import Rung, through
from jeffreys.smc._step import Particles

RUNGS, BASE_SCALE, STEP, RATE, MOVES = 16, 2.0, 0.8, 1e-4, 2


def many_well(x):
    """In plain arithmetic, so that JAX can run it too."""
    a, b = x[:, ::2], x[:, 1::2]
    return (a * a * (a * a - 6) - a / 2 + b * b / 2).sum(1)


def path_on(device, dim, energy=many_well):
    evaluator, device = evaluator_of(energy, dim), torch.zeros(0, device=device).device
    run, zeros = Run(evaluator.potential, device, 0), torch.zeros(dim, device=device).double()
    target = TargetEnergy(evaluator.within(run), evaluator.space, device)
    return Path(Normal(zeros, zeros + BASE_SCALE, zeros > 0), target), run


def ladder_and_factors(dim):
    """A dense preconditioner for each rung but the base's, about as wide as its modes."""
    ladder = torch.linspace(0, 1, RUNGS).double() ** 2
    curvatures = torch.tensor([24.0, 1.0]).repeat(dim // 2)
    widths = ((1 - ladder[1:, None]) / BASE_SCALE**2 + ladder[1:, None] * curvatures).rsqrt()
    return ladder, widths.diag_embed()


def moves_on(run, dim):
    ladder, factors = (x.to(run.device) for x in ladder_and_factors(dim))
    tuning = jf.moves.Tuning(factors.new_full((RUNGS - 1, 1), STEP), factors)
    return ladder, TunedMove(jf.moves.MALA(), tuning)


def tempering(path, run, chains, compile=None, single=False):
    """Scans of `RUNGS` x `chains` points, with their draws from the base and all their tallies."""
    random = run.random("loop")
    ladder, move = moves_on(run, len(path.base.mean))
    replicas = Replicas.start(path.state(path.base.draw(random, RUNGS, chains)))
    start = Chains(path, ladder, move, replicas, random, no_tick, compile=compile)

    def scans(count, tick=no_tick):
        own, plan = replace(start, tick=tick), Plan(0, count, 1)
        return own.in_single(plan)[0] if single else own.advance(plan)

    return scans


def spline_flow(run, dim, layers=1):
    return Transport.spline([False] * dim, run.random("flow"), layers=layers)


def training(path, run, flow, size, compile=None):
    """Steps on a batch of `size` points, of which half count as draws."""
    points = run.random("loop").normal(size, len(path.base.mean))
    batch = Sample(points, path.target.value(points))
    problem = FlowProblem(path.target.space, path.base, path.target, batch, batch)
    gradient = Objective(flow, problem, JeffreysLoss(0.3, 1, 3)).gradient
    each = batch, -path.base.value(points)[size // 2 :]

    def steps(count, tick=no_tick):
        repeated = partial(Repeated, "training", run=run, steps=count, compile=compile)
        return minimise(flow.parameters(), gradient, count, RATE, tick, 1, [each] * count, repeated)

    return steps


def smc(path, run, batches, size, compile=None):
    """Rungs from the base to the target, each of which reweights, resamples and moves twice."""
    random, move = run.random("loop"), moves_on(run, len(path.base.mean))[1].select([-1])
    start = Particles.of(path.base.sample(random, batches, size))

    def rungs(count, tick=no_tick):
        ladder = [Rung((k / count) ** 2, move, MOVES, 0.5) for k in range(1, count + 1)]
        each = through(ladder, start, path, random, compile)
        return deque((tick(1) or particles for particles in each), maxlen=1)[0]

    return rungs
