"""A file holds one record: a generator, or the state of a fit."""

import os
import pathlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from .codec import NotSuppliedError, decode, encode
from .container import VERSION, pack, unpack
from .old_checkpoints import import_checkpoint
from .old_generators import import_generator

MISSING = {
    "space": "was fitted with symmetries; pass the Potential that it was fitted to",
    "model": "was made by from_model; pass the same one as model=",
    "flow": "was fitted with a custom flow; pass the same factory as flow=",
}


def write_record(file: str | os.PathLike[str], kind: str, record: object) -> None:
    tensors: dict[str, Tensor] = {}
    pack(pathlib.Path(file), tensors, {kind: encode(record, kind, tensors)}, kind)


def read_tree(file: str | os.PathLike[str], *kinds: str) -> tuple[Any, dict[str, Tensor], str]:
    """The record's JSON in today's format, its tensors, and which of these kinds it is."""
    tensors, settings, version, kind = unpack(pathlib.Path(file), *kinds)
    with _blaming(file):
        if version == VERSION:
            return settings[kind], tensors, kind
        importer = import_generator if kind == "generator" else import_checkpoint
        return *importer(tensors, settings, version), kind


def decoded(
    file: object,
    tree: Any,
    tensors: dict[str, Tensor],
    device: torch.device,
    supplied: Mapping[str, Any],
) -> Any:
    with _blaming(file, " or was fitted with another flow" if supplied.get("flow") else ""):
        return decode(tree, tensors, device, supplied)


def read_generator(
    file: str | os.PathLike[str], device: torch.device, supplied: Mapping[str, Any]
) -> Any:
    """A saved one, or the best so far of a checkpoint."""
    tree, tensors, kind = read_tree(file, "generator", "checkpoint")
    if kind == "checkpoint" and (tree := tree["fields"]["so_far"]) is None:
        raise ValueError(
            f"{file} is a checkpoint that holds no generator yet. Repeat the call that made it, "
            "which goes on from there."
        )
    return decoded(file, tree, tensors, device, supplied)


@contextmanager
def _blaming(file: object, alternative: str = "") -> Iterator[None]:
    try:
        yield
    except NotSuppliedError as missing:
        raise ValueError(f"{file} {MISSING.get(str(missing), MISSING['flow'])}") from None
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{file} is damaged{alternative}: {error!r}") from error
