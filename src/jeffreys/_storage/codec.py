"""The library's own records as JSON and tensors, with no pickle."""

import sys
from dataclasses import fields, is_dataclass
from typing import Any

import torch
from torch import Tensor

from .._flows.flow import Flow
from .._flows.surrogate import Surrogate
from .._options import FlowFactory
from .flows import flow_settings, restore_flow

PACKAGE = __name__.partition(".")[0]


def encode(value: Any, prefix: str, tensors: dict[str, Tensor]) -> Any:
    """JSON for the value. Copies of its tensors go into `tensors`, under names from `prefix`."""

    def inner(part: Any) -> Any:
        return encode(part, prefix, tensors)

    if value is None or isinstance(value, int | float | str):
        return value
    if isinstance(value, Tensor):
        name = f"{prefix}.{len(tensors)}"
        tensors[name] = value.detach().to("cpu", copy=True)
        return {"tensor": name}
    if isinstance(value, Flow):
        shape = {"flow": flow_settings(value), "periodic": value.periodic.tolist()}
        return shape | {"weights": inner(value.state_dict())}
    if isinstance(value, Surrogate):
        return {"surrogate": len(value.mean) // 2, "weights": inner(value.state_dict())}
    if isinstance(value, dict):
        return {"dict": {key: inner(part) for key, part in value.items()}}
    if type(value) in (list, tuple):
        return {type(value).__name__: list(map(inner, value))}
    names = [field.name for field in fields(value)] if is_dataclass(value) else value._fields
    record = [type(value).__module__, type(value).__name__]
    return {"record": record, "fields": inner({name: getattr(value, name) for name in names})}


def decode(
    tree: Any, tensors: dict[str, Tensor], device: torch.device, factory: FlowFactory | None
) -> Any:
    def inner(part: Any) -> Any:
        return decode(part, tensors, device, factory)

    match tree:
        case {"tensor": name}:
            return tensors[name].to(device, copy=True)
        case {"flow": settings, "periodic": periodic, "weights": weights}:
            return restore_flow(settings, inner(weights), periodic, factory).to(device)
        case {"surrogate": dim, "weights": weights}:
            surrogate = Surrogate(dim).requires_grad_(False)
            surrogate.load_state_dict(inner(weights))
            return surrogate.to(device)
        case {"dict": parts}:
            return {key: inner(part) for key, part in parts.items()}
        case {"list": parts}:
            return list(map(inner, parts))
        case {"tuple": parts}:
            return tuple(map(inner, parts))
        case {"record": [module, name], "fields": parts}:
            return _record_type(module, name)(**inner(parts))
    return tree


def _record_type(module: str, name: str) -> Any:
    """A file may name our dataclasses and named tuples, and nothing else."""
    kind = getattr(sys.modules.get(module), name, None)
    ours = isinstance(kind, type) and kind.__module__.partition(".")[0] == PACKAGE
    if not (ours and (is_dataclass(kind) or hasattr(kind, "_fields"))):
        raise ValueError(f"{module}.{name} is not a record of {PACKAGE}")
    return kind
