"""What a user may fix about a flow and its training. `None` leaves the choice to the library."""

from dataclasses import dataclass
from functools import partial

from nflows.transforms import Transform

from .._run.arguments import positive_number, whole_number
from .._run.options import check_count, check_fields, check_fraction, check_switch
from ..flows._transport import FlowFactory


@dataclass(frozen=True, kw_only=True)
class TrainingOptions:
    """Options of one flow and its training.

    Attributes:
        theta: 0 is the forward KL and 1 the reverse KL. A fixed theta gives the paper's loss. By
            default it is chosen on held-out data, and the loss gains a variance term.
            A stage that is retrained by way of the base always chooses its own.
        alpha: the order of the Renyi divergence that stands in for each KL; 1 is the KL itself.
        enough_cess: training stops once the held-out CESS reaches this, or stops improving.
        max_steps: the most optimiser steps for one flow. 0 gives identity flows: plain SMC.
        batch_size: points in a step. The default suits the device.
        learning_rate: the peak rate of each round.
        layers: autoregressive layers. By default one or two, growing to three for a poor fit.
        bins: bins of each spline.
        hidden: width of each coordinate's network.
        flow: `flow(dim)` returns an nflows `Transform` to train in place of our splines. It acts
            on standardised, unconstrained float32 coordinates, from source to target.
        compile: run the flow's part of each step through `torch.compile`.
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
    compile: bool = False

    def __post_init__(self) -> None:
        check_fields(
            self,
            theta=check_fraction,
            alpha=positive_number,
            enough_cess=check_fraction,
            max_steps=check_count,
            batch_size=partial(whole_number, low=8),
            learning_rate=positive_number,
            layers=whole_number,
            bins=partial(whole_number, low=2, high=1024),
            hidden=whole_number,
            compile=check_switch,
        )
        if self.flow is not None and (isinstance(self.flow, Transform) or not callable(self.flow)):
            raise TypeError("flow must be a function of dim that returns a new nflows Transform")
