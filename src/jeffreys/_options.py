"""The few things that a user may fix. `None` leaves the choice to the library."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from nflows.transforms import Transform

from ._arguments import Numbers, as_ladder, positive_number, real_number, whole_number

FlowFactory = Callable[[int], Transform]
ANCHORS = 64

_fraction = partial(real_number, low=0, high=1)
_count = partial(whole_number, low=0)


def _ladder(name: str, values: Numbers) -> tuple[float, ...]:
    return as_ladder(values)


def _switch(name: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return value


def _one_of(*choices: str) -> Callable[[str, Any], str]:
    def check(name: str, value: Any) -> str:
        if not isinstance(value, str) or value not in choices:
            raise ValueError(f"{name} must be one of {choices}, got {value!r}")
        return value

    return check


def _check(options: Any, **checks: Callable[[str, Any], object]) -> None:
    """Replace each field by its checked form. `None` passes only where it is the default."""
    for name, check in checks.items():
        value = getattr(options, name)
        if value is not None or getattr(type(options), name) is not None:
            object.__setattr__(options, name, check(name, value))


@dataclass(frozen=True, kw_only=True)
class TemperingOptions:
    """Options of parallel tempering.

    Attributes:
        references: points kept at each rung. The run goes on until they are worth a sixteenth as
            many independent ones. A quarter of that will do on a noisy energy, or once a round
            has reached 2,048 scans. A tight `max_calls` keeps fewer.
        chains: independent copies of the ladder. The default suits the device.
        ladder: fixed values of t, rising to 1. By default the rungs adapt.
        max_scans: the longest round. The run ends there, good enough or not.
        swaps: how reSGLD swaps on a noisy energy: "naive", "corrected" for the noise's variance,
            or "exact", on all the terms of a `FiniteSum`. By default they are exact if that
            costs at most 16 mini-batches, and else corrected.
        anchors: points at which a `FiniteSum` is evaluated in full before each round, to take the
            noise out of estimates near them (SVRG). 0 gives plain mini-batches.
        compile: run each scan, and the energy in it, through `torch.compile`.
    """

    references: int = 32_768
    chains: int | None = None
    ladder: Numbers | None = None
    max_scans: int = 8_192
    swaps: str | None = None
    anchors: int = ANCHORS
    compile: bool = False

    def __post_init__(self) -> None:
        _check(
            self,
            references=partial(whole_number, low=64),
            chains=partial(whole_number, low=8),
            ladder=_ladder,
            max_scans=partial(whole_number, low=32),
            swaps=_one_of("naive", "corrected", "exact"),
            anchors=partial(whole_number, low=0, high=4096),
            compile=_switch,
        )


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
        layers: layers of couplings. By default one or two, growing to three for a poor fit.
        bins: bins of each spline.
        hidden: width of each coupling's network.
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
        _check(
            self,
            theta=_fraction,
            alpha=positive_number,
            enough_cess=_fraction,
            max_steps=_count,
            batch_size=partial(whole_number, low=8),
            learning_rate=positive_number,
            layers=whole_number,
            bins=partial(whole_number, low=2, high=1024),
            hidden=whole_number,
            compile=_switch,
        )
        if self.flow is not None and (isinstance(self.flow, Transform) or not callable(self.flow)):
            raise TypeError("flow must be a function of dim that returns a new nflows Transform")


@dataclass(frozen=True, kw_only=True)
class StageOptions:
    """Options of the distiller.

    Attributes:
        ladder: the values of t at which stages end, rising to 1. By default stages are as long
            as their flows can manage.
        min_cess: a stage whose held-out CESS is below this is poor.
        resample_below: resample between stages when the ESS falls below this.
        moves: moves after every stage. By default, enough to decorrelate the points between
            stages, and none after the last. On a noisy energy a move is eight steps.
        weights: for a noisy energy: "exact", a "surrogate" learned from its estimates, or a
            "full-surrogate" learned from all the terms. Exact by default, where they exist.
        rejuvenation: for a noisy energy: "svrg", the default for a `FiniteSum`, or "sgld". With
            exact weights, a Metropolis test on the full energy makes either exact.
    """

    ladder: Numbers | None = None
    min_cess: float = 0.25
    resample_below: float = 0.5
    moves: int | None = None
    weights: str | None = None
    rejuvenation: str | None = None

    def __post_init__(self) -> None:
        _check(
            self,
            ladder=_ladder,
            min_cess=_fraction,
            resample_below=_fraction,
            moves=_count,
            weights=_one_of("exact", "surrogate", "full-surrogate"),
            rejuvenation=_one_of("svrg", "sgld"),
        )
