"""The time of one training step: ours, the same architecture from stock nflows, and the floor."""

import argparse
import time

import torch
from isolated import Stopwatch
from nflows.transforms import CompositeTransform, PiecewiseRationalQuadraticCouplingTransform
from nflows.transforms.splines import unconstrained_rational_quadratic_spline
from torch import nn
from torch.nn.functional import silu

import jeffreys as jf
from jeffreys._flows.flow import Architecture, Flow
from jeffreys._potentials.bases import BaseEnergy
from jeffreys._potentials.energy import TargetEnergy
from jeffreys._random import Random
from jeffreys._training.loop import Objective
from jeffreys._training.losses import JeffreysLoss
from jeffreys._training.optimiser import Soap
from jeffreys._training.problem import Problem, Sample

BATCH, RATE, STEPS, REPEATS, BOUND = 512, 1e-4, 40, 5, 4.0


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


def adam_step(parameters, direction):
    """Plain forward KL with torch's fused Adam, which is less work than our loss and optimiser."""
    optimiser = torch.optim.Adam(parameters, RATE, fused=True)

    def step():
        outputs, log_det = direction()
        optimiser.zero_grad()
        (0.5 * outputs.square().sum(1) - log_det).mean().backward()
        optimiser.step()

    return step


def stock_couplings(flow, points):
    shape, dim = flow.architecture, points.shape[1]
    couplings = CompositeTransform(
        PiecewiseRationalQuadraticCouplingTransform(
            torch.arange(dim) == index,
            lambda _, outputs, index=index: Network(index, outputs, shape),
            num_bins=shape.bins,
            tails="linear",
            tail_bound=BOUND,
        )
        for index in reversed(range(dim))
    ).to(points.device)
    return adam_step(couplings.parameters(), lambda: couplings(points.float()))


def networks(flow, points):
    conditioners, rows = flow.layers[0].conditioners, slice(None)
    return conditioners(conditioners.features(points.T.float().contiguous(), rows), rows)


def stock_spline(flow, points):
    """Our networks, which all run in one call, feed nflows' spline."""
    bins = flow.architecture.bins

    def direction():
        parameters = networks(flow, points).permute(2, 0, 1)[..., 4:].split(bins, -1)
        outputs, log_slopes = unconstrained_rational_quadratic_spline(
            points.float(), *parameters, tail_bound=BOUND
        )
        return outputs, log_slopes.sum(1)

    return adam_step(flow.parameters(), direction)


def floor(flow, points):
    def step():
        outputs = networks(flow, points)
        torch.autograd.grad(outputs, list(flow.parameters()), outputs)

    return step


def ours(flow, points, compiled=False):
    dim, device = points.shape[1], points.device
    potential, zeros = jf.Potential(lambda x: x.square().sum(1), dim), points.new_zeros(dim)
    target = TargetEnergy(potential, potential._domain, device)
    batch = Sample(points, target.value(points))
    problem = Problem(target.chart, BaseEnergy(zeros, zeros + 1, zeros > 0), target, batch, batch)
    objective = Objective(flow, problem, JeffreysLoss(0.3, 1, 3), compiled)
    optimiser = Soap(list(flow.parameters()))

    @torch.no_grad()
    def step():
        optimiser.step(objective.gradient(batch, BATCH // 2, optimiser.parameters), RATE)

    return step


def milliseconds(step):
    times = []
    for _ in range(REPEATS):
        watch = Stopwatch()
        for _ in range(STEPS):
            step()
        times.append(watch.read())
    return 1e3 * min(times) / STEPS


def row(dim, device, compiled):
    random = Random(0, "benchmark", device)
    flow = Flow([False] * dim, Architecture.choose(dim, jf.TrainingOptions())).to(device)
    flow.add_couplings(random)
    points = random.normal(BATCH, dim)
    own, *others = (
        milliseconds(make(flow, points)) for make in (ours, stock_couplings, stock_spline, floor)
    )
    cells = [f"{own:.1f} ms", *(f"{each:.1f} ms ({each / own:.1f})" for each in others)]
    if compiled:
        step, started = ours(flow, points, compiled=True), time.perf_counter()
        step()
        waited = time.perf_counter() - started
        cells.append(f"{milliseconds(step):.1f} ms, after {waited:.0f} s")
    return f"| {dim} | {' | '.join(cells)} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dims", nargs="+", type=int, default=[2, 3, 8, 32])
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--compile", action="store_true", help="time torch.compile too")
    arguments = parser.parse_args()
    header = ["dimension", "ours", "stock nflows", "our networks, nflows' spline", "networks alone"]
    header += ["ours, compiled"] * arguments.compile
    print(f"| {' | '.join(header)} |\n{'|---' * len(header)}|")
    for dim in arguments.dims:
        print(row(dim, arguments.device, arguments.compile), flush=True)
