"""A flow as plain settings, and back."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from .._flows.flow import Architecture, Flow
from .._options import FlowFactory
from .._random import Random

Settings = dict[str, Any]


def flow_settings(flow: Flow) -> Settings:
    return {
        "kind": flow.kind,
        "layers": len(flow.layers),
        "architecture": asdict(flow.architecture) if flow.architecture else None,
        "undone": flow_settings(flow.undone) if flow.undone else None,
    }


def restore_flow(
    settings: Settings,
    weights: dict[str, Tensor],
    periodic: Sequence[bool],
    factory: FlowFactory | None,
) -> Flow:
    flow = _empty_flow(settings, sum(map(Tensor.numel, weights.values())), periodic, factory)
    flow.load_state_dict(weights)
    return flow


def _empty_flow(
    settings: Settings, held: int, periodic: Sequence[bool], factory: FlowFactory | None
) -> Flow:
    architecture = (
        Architecture(**settings["architecture"]) if settings["kind"] == "spline" else None
    )
    flow = Flow(periodic, architecture)
    if architecture:
        # Settings are not trusted with memory: they must describe tensors that the file holds.
        claimed = settings["layers"] * architecture.least_weights(len(periodic))
        if claimed > held:
            raise ValueError(f"its settings claim {claimed:,} weights, but it holds {held:,}")
        for _ in range(settings["layers"]):
            flow.add_couplings(None)
    elif factory and settings["kind"] == "custom":
        flow.add_custom(factory, Random(0, "load", torch.device("cpu")))
    if settings["undone"]:
        flow.undone = _empty_flow(settings["undone"], held, periodic, factory)
    return flow
