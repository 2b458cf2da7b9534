"""The file of a saved generator: one record."""

import os
import pathlib
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .codec import NotSuppliedError, decode, encode
from .container import pack, unpack
from .generator_1 import migrate_generator
from .version_2 import migrate_records


def write_generator(file: str | os.PathLike[str], saved: object) -> None:
    tensors: dict[str, Tensor] = {}
    pack(pathlib.Path(file), tensors, {"generator": encode(saved, "generator", tensors)})


def read_generator(
    file: str | os.PathLike[str], device: torch.device, supplied: Mapping[str, Any]
) -> Any:
    tensors, settings, version = unpack(pathlib.Path(file))
    try:
        if version == 1:
            migrated, tensors = migrate_generator(tensors, settings), {}
            settings = {"generator": encode(migrated, "generator", tensors)}
        tree = migrate_records(settings["generator"]) if version <= 2 else settings["generator"]
        return decode(tree, tensors, device, supplied)
    except NotSuppliedError as missing:
        if str(missing) == "space":
            raise ValueError(
                f"{file} was fitted with symmetries; pass the Potential that it was fitted to"
            ) from None
        if str(missing) == "model":
            raise ValueError(
                f"{file} was made by from_model; pass the same one as model="
            ) from None
        raise ValueError(
            f"{file} was fitted with a custom flow; pass the same factory as flow="
        ) from None
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        alternative = " or was fitted with another flow" if supplied.get("flow") else ""
        raise ValueError(f"{file} is damaged{alternative}: {error!r}") from error
