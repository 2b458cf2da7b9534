"""The JSON of formats 1 to 3, rewritten as today's."""

from typing import Any

from torch import Tensor

from .codec import encode
from .generator_1 import migrate_generator

# Fields by their names up to format 3, for each tag.
RENAMED = {
    "stage": {"patch": "defence", "stratified": "quasi_random", "chain": "chain_length"},
    "patched": {"patch": "defence"},
    "walkers": {"doubt": "noise"},
    "basins": {"floors": "minima"},
}


def import_generator(
    tensors: dict[str, Tensor], settings: dict[str, Any], version: int
) -> tuple[Any, dict[str, Tensor]]:
    if version > 1:
        return migrate_records(settings["generator"]), tensors
    named: dict[str, Tensor] = {}
    return encode(migrate_generator(tensors, settings), "generator", named), named


def migrate_records(tree: Any) -> Any:
    """In format 2, annealing was a `bridge` of whole stages, and an averaged model held a stage."""
    if isinstance(tree, list):
        return list(map(migrate_records, tree))
    if not isinstance(tree, dict):
        return tree
    tree = {key: migrate_records(part) for key, part in tree.items()}
    match tree:
        case {"record": tag, "fields": fields} if tag in RENAMED:
            tree = _with(tag, {RENAMED[tag].get(name, name): x for name, x in fields.items()})
    match tree:
        case {"record": "stage", "fields": {"bridge": {"tuple": bridge}, **rest}}:
            stages = [each["fields"] for each in bridge]
            own = ("t", "move", "moves", "resample_below")
            rungs = [tagged("rung", **{name: stage[name] for name in own}) for stage in stages]
            restart = stages[0].get("source") if stages else None
            return _with("stage", rest, annealing={"tuple": rungs}, restart=restart)
        case {"record": "averaged", "fields": {"stage": {"fields": stage}, **rest}}:
            model = stage["source"]
            for bijection in filter(None, (stage["flow"], stage.get("coordinates"))):
                model = tagged("pushed", source=model, bijection=bijection)
            return _with("averaged", rest, model=model)
        case {"record": "basins", "fields": {"nan_energies": _, **rest}}:
            return _with("basins", rest)
        case {"record": "walkers", "fields": {"extents": _, **rest}}:
            return _with("walkers", rest)
    return tree


def _with(tag: str, old: dict[Any, Any], **new: Any) -> dict[str, Any]:
    return tagged(tag, **old | new)


def tagged(tag: str, /, **fields: Any) -> dict[str, Any]:
    """The JSON of a record."""
    return {"record": tag, "fields": fields}
