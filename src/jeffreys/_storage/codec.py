"""The library's records as JSON and tensors, for files and for messages between processes.

A record is written under a tag that never changes, so its class is free to move or be renamed.
Nothing is pickled, and a file can name no class but those registered here.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, fields, is_dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

Kind = TypeVar("Kind", bound=type)

_KINDS: dict[str, Any] = {}
_TAGS: dict[type, str] = {}


def record(tag: str) -> Callable[[Kind], Kind]:
    """Register a dataclass, a named tuple, or a class with `to_fields` and `from_fields`."""

    def register(kind: Kind) -> Kind:
        assert tag not in _KINDS, tag
        _KINDS[tag], _TAGS[kind] = kind, tag
        return kind

    return register


def is_record(value: object) -> bool:
    return type(value) in _TAGS


@dataclass(frozen=True)
class Supplied:
    """Stands for the user's own code, which is not written, and must be passed again."""

    argument: str


@dataclass(frozen=True)
class Tagged:
    """A record by its tag and fields. Migrations write these, and so need none of the classes."""

    tag: str
    fields: dict[str, Any]


class NotSuppliedError(Exception):
    """Its message is the name of the missing argument."""


def encode(value: Any, name: str, tensors: dict[str, Tensor]) -> Any:
    """JSON for the value. Copies of its tensors go into `tensors`, named by their place in it."""

    def each(parts: Iterable[tuple[Any, Any]]) -> dict[str, Any]:
        return {key: encode(part, f"{name}.{key}", tensors) for key, part in parts}

    if value is None or isinstance(value, int | float | str):
        return value
    if isinstance(value, Tensor):
        tensors[name] = value.detach().to("cpu", copy=True)
        return {"tensor": name}
    if isinstance(value, Supplied):
        return {"supplied": value.argument}
    if isinstance(value, dict):
        return {"dict": each(value.items())}
    if type(value) in (list, tuple):
        return {type(value).__name__: list(each(enumerate(value)).values())}
    tagged = value if isinstance(value, Tagged) else Tagged(_TAGS[type(value)], _fields(value))
    return {"record": tagged.tag, "fields": each(tagged.fields.items())}


def decode(
    tree: Any, tensors: dict[str, Tensor], device: torch.device, supplied: Mapping[str, Any]
) -> Any:
    def inner(part: Any) -> Any:
        return decode(part, tensors, device, supplied)

    match tree:
        case {"tensor": name}:
            return tensors[name].to(device, copy=True)
        case {"supplied": argument}:
            if supplied.get(argument) is None:
                raise NotSuppliedError(argument)
            return supplied[argument]
        case {"dict": parts}:
            return {key: inner(part) for key, part in parts.items()}
        case {"list": parts}:
            return list(map(inner, parts))
        case {"tuple": parts}:
            return tuple(map(inner, parts))
        case {"record": tag, "fields": parts}:
            if not isinstance(tag, str) or tag not in _KINDS:
                raise ValueError(f"{tag} is not a record of jeffreys")
            build = getattr(_KINDS[tag], "from_fields", _KINDS[tag])
            value = build(**inner({"dict": parts}))
            return value.to(device) if isinstance(value, nn.Module) else value
    return tree


def _fields(value: Any) -> dict[str, Any]:
    if hasattr(value, "to_fields"):
        return dict(value.to_fields())
    if is_dataclass(value):
        return {each.name: getattr(value, each.name) for each in fields(value)}
    return dict(value._asdict())
