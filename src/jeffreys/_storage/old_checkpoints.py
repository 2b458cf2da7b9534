"""A checkpoint of formats 1 to 3, which listed the steps of a fit in order, as a state.

The search, the mixture, the references, the evaluated points and any finished generator carry
over. Unfinished training starts again.
"""

import math
from typing import Any

import torch
from torch import Tensor

from .checkpoint_1 import migrate_checkpoint
from .old_generators import migrate_records, tagged

Steps = list[tuple[str, dict[str, Any]]]  # a name, and the JSON of its result, cost and points

FIRST_FIT = "fit 0/"
LASTING = "search", "labels", "mixture", "references", "tempering", "output", "distillation"
# A path integral takes these steps twice.
AGAIN = {"tempering": "polymer tempering", "distillation": "refinement"}


def import_checkpoint(
    tensors: dict[str, Tensor], settings: dict[str, Any], version: int
) -> tuple[Any, dict[str, Tensor]]:
    if version == 1:
        tensors, settings = migrate_checkpoint(tensors, settings)
    steps = [(name, step["fields"]) for name, step in migrate_records(settings["steps"])]
    arguments, limits, scope = dict(settings["arguments"]), [], ""
    entries, pages = _entries(steps), [x for _, step in steps for x in step["evaluated"]["list"]]
    if "beta" not in arguments and "sweep" not in arguments:  # a call of `fit`
        calls = int(arguments.pop("max_calls")) if "max_calls" in arguments else math.inf
        limits, scope = [tagged("limits", calls=calls, seconds=math.inf)], FIRST_FIT
        entries, pages = entries | _of_modes(steps, tensors), pages + _mode_pages(steps, tensors)
    probes = {
        name: {
            "tuple": [{"tensor": f"probes.{name}.{x}"} for x in ("points", "energies", "errors")]
        }
        for name in {key.split(".")[1] for key in tensors if key.startswith("probes.")}
    }
    state = tagged(
        "fit state",
        arguments={"dict": arguments},
        seed=settings["seed"],
        limits={"list": limits},
        entries={"dict": {scope + name: entry for name, entry in entries.items()}},
        archive=tagged("archive", pages={"list": pages}),
        probes={"dict": probes},
        so_far=None,
    )
    return state, tensors


def _entries(steps: Steps) -> dict[str, Any]:
    entries: dict[str, Any] = {}
    for name, step in steps:
        if name in ("first pass", "pass"):
            entries["search/passes/latest"] = _entry(step["result"], step)
        elif name in LASTING and (name not in entries or name in AGAIN):
            is_running = name == "tempering" and not step["result"]["fields"]["last"]
            name = AGAIN[name] if name in entries else name
            entries[f"{name}/latest" if is_running else name] = _entry(step["result"], step)
    # A fit that went on without one of these steps must not take it now.
    if any(name in ("tempering", "distillation") for name, _ in steps):
        first = next(step for name, step in steps if name in (*LASTING, "walkers"))
        skipped = ["size", "labels", "mixture"]
        entries = dict.fromkeys(skipped, _entry(None, first)) | entries
    return entries


def _of_modes(steps: Steps, tensors: dict[str, Tensor]) -> dict[str, Any]:
    """A large target had walkers in place of a search, and chains in place of tempering."""
    last = dict(steps)
    if "walkers" not in last or any(x in last for x in ("first pass", "search", "references")):
        return {}
    entries = {"size": _entry(1, start := last["walkers"])}
    if searched := start["result"].get("tuple"):  # or else they came from the user's references
        walkers, region = searched
        count = len(tensors[walkers["fields"]["points"]["tensor"]])
        tensors["labels"] = torch.zeros(count, dtype=torch.long)
        found = tagged(
            "found", walkers=walkers, labels={"tensor": "labels"}, region=region, new=True
        )
        entries["leads/passes/latest"] = _entry(found, start)
    if "distillation" not in last or "move" not in last:
        return entries
    if searched:
        points = walkers["fields"]["points"]
        basins = tagged(
            "basins", cover=None, points=points, region=region, settled=True, started=count
        )
        entries["leads"] = _entry(basins, start)
    bridged = last["distillation"]["result"]["tuple"][1]["fields"]["second_opinion"]
    modes = tagged(
        "learnt modes",
        chains=last["mode"]["result"]["fields"]["references"],
        move=last["move"]["result"],
        log_z=bridged or tagged("estimate", value=0.0, error=math.inf),
        number=sum(name == "weighing" for name, _ in steps),
    )
    return entries | {"modes": _entry(modes, last["move"])}


def _mode_pages(steps: Steps, tensors: dict[str, Tensor]) -> list[Any]:
    pages = []
    for number, (name, step) in enumerate(steps):
        if name == "mode":
            chains = step["result"]["fields"]["references"]["fields"]
            points, energies = (tensors[chains[x]["tensor"]] for x in ("points", "energies"))
            tensors[f"page {number}"] = torch.cat([points, energies[..., None]], 2).flatten(0, 1)
            pages.append({"tensor": f"page {number}"})
    return pages


def _entry(result: Any, step: dict[str, Any]) -> Any:
    return tagged("entry", result=result, spent=step["spent"])
