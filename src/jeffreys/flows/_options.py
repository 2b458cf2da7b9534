"""What a user may fix about a flow and its training. `None` leaves the choice to the library."""

from dataclasses import dataclass, field
from functools import partial

import torch
from nflows.transforms import Transform

from .._run.arguments import check_memory, positive_number, whole_number
from .._run.options import check_count, check_fields, check_fraction, check_switch
from ._spline_flow import SIZES
from ._transport import FlowFactory

# Each needs gigabytes or hours even in one dimension. `check_flow_size` knows the device's limit.
MOST_BATCH, MOST_HIDDEN, MOST_LAYERS = 2**24, 2**14, 2**10
WEIGHT_BYTES = 4 * 4  # in float32: a weight, its gradient, and the optimiser's two moments


@dataclass(frozen=True, kw_only=True)
class TrainingOptions:
    """Options of one flow and its training.

    Attributes:
        theta: 0 is the forward KL and 1 the reverse KL. A fixed theta gives the paper's loss. By
            default the reverse term has 30% of the weight, and the loss gains a variance term.
            A stage that is retrained by way of the base always chooses its own.
        alpha: the order of the Renyi divergence that stands in for each KL; 1 is the KL itself.
        enough_cess: training stops once the conditional effective sample size (CESS) of held-out
            points reaches this share, or stops improving.
        max_steps: the most optimiser steps for one flow. 0 gives identity flows: plain SMC.
        batch_size: points in a step. The default suits the device.
        learning_rate: the peak rate of each round.
        layers: autoregressive layers. By default one or two, growing to three for a poor fit.
        bins: bins of each spline.
        hidden: width of each coordinate's network.
        flow: `flow(dim)` returns an nflows `Transform` to train in place of our splines. It acts
            on standardised, unconstrained float32 coordinates, from source to target.
        compile: whether to compile each step. By default a long run is compiled, and a GPU replays
            its steps. `False` runs every step eagerly.
    """

    theta: float | None = None
    alpha: float = 1.0
    enough_cess: float = 0.95
    max_steps: int = 5_000
    batch_size: int | None = None
    learning_rate: float | None = None
    layers: int | None = None
    bins: int | None = None
    hidden: int | None = None
    flow: FlowFactory | None = None
    compile: bool | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        check_fields(
            self,
            theta=check_fraction,
            alpha=positive_number,
            enough_cess=check_fraction,
            max_steps=check_count,
            batch_size=partial(whole_number, low=8, high=MOST_BATCH),
            learning_rate=positive_number,
            layers=partial(whole_number, high=MOST_LAYERS),
            bins=partial(whole_number, low=2, high=1024),
            hidden=partial(whole_number, high=MOST_HIDDEN),
            compile=check_switch,
        )
        if self.flow is not None and (isinstance(self.flow, Transform) or not callable(self.flow)):
            raise TypeError("flow must be a function of dim that returns a new nflows Transform")


def check_flow_size(options: TrainingOptions, dim: int, device: torch.device) -> None:
    """Refuse splines that cannot be trained in memory. Each size is the least they could need."""
    if options.flow or not options.max_steps:
        return
    usual_bins, usual_hidden, _ = next(size for most, size in SIZES.items() if dim <= most)
    hidden, layers = options.hidden or usual_hidden, options.layers or 1
    # Each coordinate's network has a (hidden, hidden) matrix and a (hidden, dim) one.
    check_memory("hidden", hidden, WEIGHT_BYTES * layers * dim, device, squared=True)
    check_memory("dim", dim, WEIGHT_BYTES * layers * hidden, device, squared=True)
    if options.batch_size:
        # For each point it keeps four float32 activations a unit, and three outputs a bin twice.
        numbers = 4 * hidden + 6 * (options.bins or usual_bins)
        check_memory("batch_size", options.batch_size, 4 * numbers * layers * dim, device)
