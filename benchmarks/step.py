"""The time of one training step: ours, the same architecture from stock nflows, and the floor."""

import argparse
import statistics
import time
from types import SimpleNamespace

import torch
from isolated import Stopwatch
from nflows.transforms import (
    CompositeTransform,
    InverseTransform,
    PiecewiseRationalQuadraticCouplingTransform,
)
from torch import nn
from torch.nn.functional import silu

from jeffreys._run.random import Random
from jeffreys.flows._transport import Transport
from jeffreys.learning._loop import Objective
from jeffreys.learning._optimiser import Soap
from jeffreys.learning._problem import Problem
from jeffreys.losses._terms import JeffreysLoss
from jeffreys.models._model import Normal
from jeffreys.models._sample import Sample
from jeffreys.potentials._energy import TargetEnergy
from jeffreys.potentials._potential import evaluator_of

BATCH, RATE, STEPS, REPEATS, BOUND = 512, 1e-4, 20, 15, 4.0


class Network(nn.Module):
    """One of our conditioners, from stock layers. It sees the coordinates before its own."""

    def __init__(self, seen, outputs, shape):
        super().__init__()
        self.seen = max(1, seen)
        self.register_buffer("frequencies", 1.5 * 2 ** torch.arange(shape.octaves))
        self.first = nn.Linear(self.seen * (1 + 2 * shape.octaves), shape.hidden)
        self.middle = nn.Linear(shape.hidden, shape.hidden)
        self.last, self.hidden_features = nn.Linear(shape.hidden, outputs), shape.hidden

    def forward(self, inputs, context=None):
        inputs = inputs[:, : self.seen]
        phases = (inputs[..., None] * self.frequencies).flatten(1)
        hidden = silu(self.first(torch.cat([inputs, phases.sin(), phases.cos()], 1)))
        return self.last(hidden + silu(self.middle(hidden)))


def stock_couplings(flow, dim):
    shape = SimpleNamespace(**flow.layers[0].sizes)
    return CompositeTransform(
        PiecewiseRationalQuadraticCouplingTransform(
            torch.arange(dim) == index,
            lambda _, outputs, index=index: Network(index, outputs, shape),
            num_bins=shape.bins,
            tails="linear",
            tail_bound=BOUND,
        )
        for index in reversed(range(dim))
    )


def stock(flow, points):
    """In our loop, with the quick direction as the one that is trained."""
    custom = Transport.custom(
        [False] * points.shape[1],
        lambda dim: InverseTransform(stock_couplings(flow, dim)),
        Random(0, "stock", points.device),
    )
    return ours(custom, points)


def stock_with_adam(flow, points):
    """Plain forward KL with torch's fused Adam, which is less work than our loss and optimiser."""
    couplings = stock_couplings(flow, points.shape[1]).to(points.device)
    optimiser = torch.optim.Adam(couplings.parameters(), RATE, fused=True)

    def step():
        outputs, log_det = couplings(points.float())
        optimiser.zero_grad()
        (0.5 * outputs.square().sum(1) - log_det).mean().backward()
        optimiser.step()

    return step


def floor(flow, points):
    conditioners, values, rows = (
        flow.layers[0].conditioners,
        points.T.float().contiguous(),
        slice(None),
    )

    def step():
        outputs = conditioners(conditioners.features(values, rows), rows)
        torch.autograd.grad(outputs, list(flow.parameters()), outputs)

    return step


def ours(flow, points, compiled=False):
    dim, device = points.shape[1], points.device
    evaluator, zeros = evaluator_of(lambda x: x.square().sum(1), dim), points.new_zeros(dim)
    target = TargetEnergy(evaluator, evaluator.space, device)
    batch = Sample(points, target.value(points))
    problem = Problem(target.space, Normal(zeros, zeros + 1, zeros > 0), target, batch, batch)
    objective = Objective(flow, problem, JeffreysLoss(0.3, 1, 3), compiled)
    optimiser = Soap(list(flow.parameters()))

    @torch.no_grad()
    def step():
        optimiser.step(
            objective.gradient(batch, -batch.energies[BATCH // 2 :], optimiser.parameters), RATE
        )

    return step


def milliseconds(*steps):
    """The median time of each. They take turns, so that all meet the same machine."""

    def once(step):
        watch = Stopwatch()
        for _ in range(STEPS):
            step()
        return 1e3 * watch.read() / STEPS

    turns = [[once(step) for step in steps] for _ in range(REPEATS)]
    return [statistics.median(times) for times in zip(*turns, strict=True)]


def row(dim, device, compiled):
    torch.compiler.reset()
    random = Random(0, "benchmark", device)
    flow = Transport.spline([False] * dim, random)
    points = random.normal(BATCH, dim)
    steps = [make(flow, points) for make in (ours, stock, stock_with_adam, floor)]
    if compiled:
        steps.append(ours(flow, points, compiled=True))
        started = time.perf_counter()
        steps[-1]()
        waited = time.perf_counter() - started
    own, *others = milliseconds(*steps)
    cells = [f"{own:.1f} ms", *(f"{each:.1f} ms ({each / own:.2f})" for each in others)]
    if compiled:
        cells[-1] += f", after {waited:.0f} s"
    return f"| {dim} | {' | '.join(cells)} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dims", nargs="+", type=int, default=[2, 3, 8, 32])
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--compile", action="store_true", help="time torch.compile too")
    parser.add_argument("--quick", action="store_true", help="only show that it runs")
    arguments = parser.parse_args()
    if arguments.quick:
        arguments.dims, STEPS, REPEATS = [2], 2, 1
    header = ["dimension", "ours", "stock nflows", "stock, with plain Adam", "networks alone"]
    header += ["ours, compiled"] * arguments.compile
    print(f"| {' | '.join(header)} |\n{'|---' * len(header)}|")
    for dim in arguments.dims:
        print(row(dim, arguments.device, arguments.compile), flush=True)
