"""A generator of format version 1, rewritten as today's records."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .codec import Supplied, Tagged

Settings = dict[str, Any]

MOVE_TAGS = {"mala": "mala", "pcn": "pcn", "walk": "random walk"}


def migrate_generator(tensors: dict[str, Tensor], settings: Settings) -> Tagged:
    def under(prefix: str) -> dict[str, Tensor]:
        return _under(prefix, tensors)

    sampled, energies = settings["sampled_domain"], tensors["probe.energies"]
    base: Any = "prior"
    if not settings.get("prior_base"):
        base = Tagged(
            "normal base", under("base.") | {"periodic": torch.tensor(sampled["periodic"])}
        )
    stages = [
        _stage(stage, under(f"stages.{index}."), sampled["periodic"])
        for index, stage in enumerate(settings["stages"])
    ]
    generator = {
        "declared_space": _box(settings["declared_domain"]),
        "sampled_space": _box(sampled),
        "nan_is_wall": settings["nan_is_wall"],
        "kind": settings.get("noise"),
        "dtype": settings["dtype"],
        "differentiable": settings["differentiable"],
        "base": base,
        "stages": stages,
        "report": _report(settings["report"]),
        "outliers": Tagged("outliers", kept) if (kept := under("outliers.")) else None,
        "probes": Tagged("probes", {"errors": torch.zeros_like(energies)} | under("probe.")),
    }
    if not (physics := settings.get("path_integral")):
        return Tagged("generator", generator)
    more = {
        "polymer": Tagged("generator", generator),
        "first_report": _report(physics["first_report"]),
    }
    return Tagged("path generator", physics | more)


def transport_1(settings: Settings, weights: dict[str, Tensor], periodic: Sequence[bool]) -> Tagged:
    """Version 1 called the spline flow, or the custom one, a transport's `layers`."""
    flow: Any = None
    if settings["kind"] == "spline":
        flow = settings["architecture"] | {"layers": settings["layers"]}
    elif settings["kind"] == "custom":
        flow = Supplied("flow")
    old, new = (
        ("layers.0.", "flow.") if settings["kind"] == "custom" else ("layers.", "flow.layers.")
    )
    own = {
        new + name.removeprefix(old) if name.startswith(old) else name: weight
        for name, weight in weights.items()
        if not name.startswith("undone.")
    }
    undone = settings["undone"] and transport_1(
        settings["undone"], _under("undone.", weights), periodic
    )
    return Tagged(
        "transport", {"periodic": periodic, "flow": flow, "weights": own, "undone": undone}
    )


def tuned_move_1(move: Tagged, step: Tensor, factor: Tensor) -> Tagged:
    tuning = Tagged("tuning", {"step": step, "factor": factor})
    return Tagged("tuned move", {"move": move, "tuning": tuning})


def _stage(settings: Settings, tensors: dict[str, Tensor], periodic: Sequence[bool]) -> Tagged:
    leg, learned = settings.get("leg"), _under("surrogate.", tensors)
    move = Tagged("sgld leg", leg) if leg else Tagged(MOVE_TAGS[settings.get("move", "mala")], {})
    stage = {name: settings[name] for name in ("t", "moves", "resample_below")} | {
        "flow": transport_1(settings["flow"], _under("flow.", tensors), periodic),
        "move": tuned_move_1(move, **_under("move.", tensors)),
        "weight_rule": Tagged("surrogate", {"weights": learned}) if learned else None,
    }
    return Tagged("stage", stage)


def _box(domain: Settings) -> Tagged:
    """An open side was written as null."""
    low = [-math.inf if x is None else x for x in domain["low"]]
    high = [math.inf if x is None else x for x in domain["high"]]
    return Tagged("box", domain | {"low": low, "high": high})


def _report(report: Settings) -> Tagged:
    def tagged(tag: str, plain: Settings, **parts: object) -> Tagged:
        tuples = {name: tuple(value) for name, value in plain.items() if isinstance(value, list)}
        return Tagged(tag, plain | tuples | {"log_z": Tagged("estimate", plain["log_z"])} | parts)

    searched = {name: tuple(pair) for name, pair in report["tempering"]["searched"].items()}
    tempering = tagged("tempering report", report["tempering"], searched=searched)
    stages = tuple(Tagged("stage report", stage) for stage in report["stages"])
    return tagged("report", report, stages=stages, tempering=tempering)


def _under(prefix: str, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    return {name.removeprefix(prefix): x for name, x in tensors.items() if name.startswith(prefix)}
