"""The time of one eager training step: ours, and the same architecture from stock nflows."""

import argparse
from types import SimpleNamespace

import torch
from inner_loops import RATE, path_on, spline_flow, training
from loops import timed
from nflows.transforms import (
    CompositeTransform,
    InverseTransform,
    PiecewiseRationalQuadraticCouplingTransform,
)
from torch import nn
from torch.nn.functional import silu

from jeffreys.flows._transport import Transport

BATCH, BOUND, SPAN = 512, 4.0, 20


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


def stock(path, run, flow, dim):
    """In our loop, with the quick direction as the one that is trained."""
    custom = Transport.custom(
        [False] * dim, lambda _: InverseTransform(stock_couplings(flow, dim)), run.random("stock")
    )
    return training(path, run, custom, BATCH, compile=False)


def stock_with_adam(flow, dim):
    """Plain forward KL with torch's fused Adam, which is less work than our loss and optimiser."""
    couplings, points = stock_couplings(flow, dim), torch.randn(BATCH, dim)
    optimiser = torch.optim.Adam(couplings.parameters(), RATE, fused=True)

    def steps(count, tick):
        for _ in range(count):
            outputs, log_det = couplings(points)
            optimiser.zero_grad()
            (0.5 * outputs.square().sum(1) - log_det).mean().backward()
            optimiser.step()
            tick(1)

    return steps


def row(dim, count):
    path, run = path_on("cpu", dim)
    ours = training(path, run, flow := spline_flow(run, dim), BATCH, compile=False)
    loops = ours, stock(path, run, flow, dim), stock_with_adam(flow, dim)
    own, *others = (1e3 * timed(steps, count, SPAN)[0] for steps in loops)
    cells = [f"{own:.1f} ms", *(f"{each:.1f} ms ({each / own:.2f})" for each in others)]
    return f"| {dim} | {' | '.join(cells)} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dims", nargs="+", type=int, default=[2, 8, 32])
    parser.add_argument("--quick", action="store_true", help="only show that it runs")
    arguments = parser.parse_args()
    print("| dimension | ours | stock nflows | stock, with plain Adam |\n|---|---|---|---|")
    for dim in [2] if arguments.quick else arguments.dims:
        print(row(dim, SPAN * (2 if arguments.quick else 10)), flush=True)
