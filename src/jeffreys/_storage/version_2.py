"""The JSON of format version 2, rewritten as today's."""

from itertools import takewhile
from typing import Any

from torch import Tensor

# The steps of a fit before it learns its models, and that which holds its finished generator.
LASTING = {
    "first pass",
    "pass",
    "search",
    "mixture",
    "references",
    "tempering",
    "output",
    "distillation",
}


def migrate_records(tree: Any) -> Any:
    """Annealing was a `bridge` of whole stages, and an averaged model held a stage too.

    A walker's `noise` was its `doubt`, and it had `extents` too.
    """
    if isinstance(tree, list):
        return list(map(migrate_records, tree))
    if not isinstance(tree, dict):
        return tree
    match tree := {key: migrate_records(part) for key, part in tree.items()}:
        case {"record": "stage", "fields": {"bridge": {"tuple": bridge}, **rest}}:
            stages = [each["fields"] for each in bridge]
            own = ("t", "move", "moves", "resample_below")
            rungs = [_record("rung", {name: stage[name] for name in own}) for stage in stages]
            restart = stages[0].get("source") if stages else None
            return _record("stage", rest | {"annealing": {"tuple": rungs}, "restart": restart})
        case {"record": "averaged", "fields": {"stage": {"fields": stage}, **rest}}:
            model = stage["source"]
            for bijection in filter(None, (stage["flow"], stage.get("coordinates"))):
                model = _record("pushed", {"source": model, "bijection": bijection})
            return _record("averaged", rest | {"model": model})
        case {"record": "walkers", "fields": {"doubt": noise, **rest}}:
            rest.pop("extents", None)
            return _record("walkers", rest | {"noise": noise})
    return tree


def migrate_steps(
    tensors: dict[str, Tensor], settings: dict[str, Any]
) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """Unfinished training starts again. A fit that had no mixture goes on without one."""
    steps = list(takewhile(lambda step: step[0] in LASTING, settings["steps"]))
    names = [name for name, _ in steps]
    explored = len(steps) > 1 and names[0] in ("search", "references")
    if explored and "mixture" not in names and "beta" not in settings["arguments"]:
        empty = steps[0][1]["fields"] | {"result": None, "evaluated": {"list": []}}
        steps.insert(1, ["mixture", _record("finished step", empty)])
    kept = {name: x for name, x in tensors.items() if name.startswith("probes.")}

    def renamed(tree: Any, name: str) -> Any:
        """A step's tensors are named by its place, which may have changed."""
        match tree:
            case {"tensor": str(old)}:
                kept[new := f"{name}.{old.split('.', 2)[2]}"] = tensors[old]
                return {"tensor": new}
            case dict():
                return {key: renamed(part, name) for key, part in tree.items()}
            case list():
                return [renamed(part, name) for part in tree]
        return tree

    steps = [renamed(step, f"steps.{k}") for k, step in enumerate(migrate_records(steps))]
    return kept, settings | {"steps": steps}


def _record(tag: str, fields: dict[Any, Any]) -> dict[str, Any]:
    return {"record": tag, "fields": fields}
