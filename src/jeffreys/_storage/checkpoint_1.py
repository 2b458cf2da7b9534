"""A checkpoint of format version 1, rewritten as the steps of version 2."""

import ast
import math
from typing import Any

import torch
from torch import Tensor

from .codec import Tagged, encode
from .generator_1 import transport_1, tuned_move_1

Step = tuple[str, dict[str, Any]]  # a name, and the fields of a finished step

# Version 1 named a record by its class. These have kept their fields.
TAGS = {
    "Cost": "cost",
    "Estimate": "estimate",
    "Replicas": "replicas",
    "Rungs": "rungs",
    "Scouts": "walkers",
    "StageReport": "stage report",
    "State": "state",
    "Round": "round",
}
MOVES = {"Mala": "mala", "Pcn": "pcn", "Walk": "random walk", "Sgld": "sgld", "SgldLeg": "sgld leg"}


def migrate_checkpoint(
    tensors: dict[str, Tensor], settings: dict[str, Any]
) -> tuple[dict[str, Tensor], dict[str, Any]]:
    old = [(name, _read(tree, tensors).fields) for name, tree in settings["steps"]]
    searches = [step for name, step in old if name == "search"]
    steps = _search(searches, len(old) > len(searches), settings["arguments"])
    stages: list[Tagged] = []
    for index, (name, step) in enumerate(old):
        result = step["result"]
        if name == "tempering":
            steps.append((name, _finished(_progress(result.fields), step)))
        elif name == "references":
            steps.append((name, _finished((result[0].fields["tuning"], result[1]), step)))
        elif name == "output":
            steps.append((name, _finished((result[0], result[1].fields["tuning"]), step)))
        elif name == "reuse" and "stages.ladder" not in settings["arguments"]:
            pages = steps[-1][1]["evaluated"]
            pages += [torch.column_stack([*draws.fields.values()]) for draws in result[1:]]
        elif name == "stage":
            stage = dict(result[0].fields)
            stages.append(Tagged("stage", {"weight_rule": stage.pop("surrogate")} | stage))
        elif name == "trial":
            after = [later for title, later in old[index + 1 : index + 2] if title == "necks"]
            warnings = (*result.fields["warnings"], *(after[0]["result"] if after else ()))
            validation = Tagged("validation", result.fields | {"warnings": warnings})
            steps.append(("distillation", _finished((stages, validation), *(after or [step]))))
            stages = []
    kept = {name: x for name, x in tensors.items() if name.startswith("probes.")}
    encoded = [
        [name, encode(Tagged("finished step", step), f"steps.{index}", kept)]
        for index, (name, step) in enumerate(steps)
    ]
    return kept, settings | {"steps": encoded}


def _finished(result: Any, *steps: dict[str, Any]) -> dict[str, Any]:
    """One step that stands for several: it ends as the last did, and has the points of all."""
    pages = [step["evaluated"] for step in steps if step.get("evaluated") is not None]
    return steps[-1] | {"result": result, "evaluated": pages}


def _search(passes: list[dict[str, Any]], over: bool, arguments: dict[str, str]) -> list[Step]:
    if not passes:
        return []
    if not over:
        starts, walkers = passes[-1]["result"]
        del walkers.fields["extents"]
        found = {
            "walkers": walkers,
            "labels": torch.arange(len(walkers.fields["points"])),
            "new": True,
        }
        found["region"] = torch.stack(starts.aminmax(dim=0))
        return [("first pass", _finished(Tagged("found", found), *passes))]
    starts, walkers = passes[-1]["result"]
    base, settled = None, True
    if len(passes) > 1:  # with a base given, there was one pass
        earlier, base = (_cover(each["result"][1].fields, arguments) for each in passes[-2:])
        reach = (base["mean"] - earlier["mean"]).abs() + base["scale"]
        settled = bool((reach <= 1.75 * earlier["scale"]).all())
    basins = {
        "cover": base and Tagged("normal base", base),
        "points": walkers.fields["points"],
        "region": torch.stack(starts.aminmax(dim=0)),
        "settled": settled,
    }
    return [("search", _finished(Tagged("basins", basins), *passes))]


def _cover(walkers: dict[str, Tensor], arguments: dict[str, str]) -> dict[str, Tensor]:
    """The base that version 1 derived from its search, and did not write down."""
    low, high = walkers["points"].aminmax(dim=0)
    scales, extents = walkers["scales"], walkers["extents"]
    scale = torch.maximum((high - low) / 2, scales.median(0).values)
    if (tilted := (extents > scales).any(1)).any():
        scale = scale.maximum(extents[tilted].median(0).values)
    bounds, periods = (
        ast.literal_eval(arguments[f"potential's {name}"].replace("inf", "1e999"))
        for name in ("bounds", "periods")
    )
    periodic, closed = torch.zeros(2, len(low), dtype=torch.bool)
    periodic[list(periods)] = True
    closed[[i for i, (a, b) in (bounds | periods).items() if b - a < math.inf]] = True
    mean, scale = torch.where(closed, 0, (low + high) / 2), torch.where(closed, 1, scale)
    return {"mean": mean, "scale": scale, "periodic": periodic}


def _progress(old: dict[str, Any]) -> Tagged:
    if last := old["last"]:
        last.fields.pop("thinning", None)
        last.fields["jump_rate"] = last.fields.get("jump_rate") if old.get("guide") else None
    same = ("ladder", "replicas", "nan_counts", "scans", "length", "short_rounds", "last")
    renamed = {
        "tuning": old["move"].fields["tuning"],
        "extra": old["anchors"],
    }
    return Tagged("tempering progress", {name: old[name] for name in same} | renamed)


def _read(tree: Any, tensors: dict[str, Tensor]) -> Any:
    def inner(part: Any) -> Any:
        return _read(part, tensors)

    match tree:
        case {"tensor": name}:
            return tensors[name]
        case {"flow": settings, "periodic": periodic, "weights": weights}:
            return transport_1(settings, inner(weights), periodic)
        case {"surrogate": _, "weights": weights}:
            return Tagged("surrogate", {"weights": inner(weights)})
        case {"dict": parts}:
            return {key: inner(part) for key, part in parts.items()}
        case {"list": parts}:
            return list(map(inner, parts))
        case {"tuple": parts}:
            return tuple(map(inner, parts))
        case {"record": [_, name], "fields": parts}:
            values = inner(parts)
            if name in MOVES:
                step, factor = values.pop("step"), values.pop("factor")
                return tuned_move_1(Tagged(MOVES[name], values), step, factor)
            if name == "Scouts":
                values["doubt"] = values.pop("noise")
            return Tagged(TAGS.get(name, name), values)
    return tree
