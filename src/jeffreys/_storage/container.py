"""Tensors and JSON settings in one safetensors file: versioned, checksummed, written atomically."""

import hashlib
import json
import os
import uuid
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

VERSION = 4


def pack(
    file: Path, tensors: dict[str, Tensor], settings: dict[str, Any], kind: str = "generator"
) -> None:
    """Whatever happens, `file` holds either its old contents or all of the new ones."""
    file = file.resolve()
    if not file.parent.is_dir():
        raise FileNotFoundError(f"cannot save {file}: the folder {file.parent} does not exist")
    tensors = {
        name: tensor.detach().cpu().clone(memory_format=torch.contiguous_format)
        for name, tensor in tensors.items()
    }
    text = json.dumps(settings)
    header = {"format": f"jeffreys.{kind}", "version": str(VERSION), "settings": text}
    data = safetensors.torch.save(tensors, header | {"sha256": _digest(tensors, text)})
    partial = file.with_name(f"{_partial_prefix(file)}{uuid.uuid4().hex}.partial")
    try:
        with partial.open("xb") as stream:
            stream.write(data)
            stream.flush()
            os.fsync(stream.fileno())
        partial.replace(file)
    except OSError as error:
        if error.filename:
            error.filename = str(file)  # the user knows nothing of the partial one
        raise
    finally:
        if partial.exists():  # in a read-only file system, even a missing one cannot be removed
            partial.unlink()


def remove_partials(file: Path) -> None:
    """Clear away what a process left that was killed as it wrote this file."""
    file = file.resolve()
    for partial in file.parent.glob(f"{_partial_prefix(file)}*.partial"):
        partial.unlink(missing_ok=True)


def _partial_prefix(file: Path) -> str:
    return f".{hashlib.sha256(os.fsencode(file.name)).hexdigest()[:12]}."


def unpack(file: Path, *kinds: str) -> tuple[dict[str, Tensor], dict[str, Any], int, str]:
    """The tensors, the settings, the format version, and which of these kinds of file it is."""
    file.open("rb").close()  # Python's own errors for a missing file or a folder are the clearest
    try:
        with safetensors.safe_open(file, "pt") as stream:
            header = stream.metadata() or {}
            _check_format(file, header, kinds)
            # Copied, so that nothing keeps the file mapped.
            tensors = {name: stream.get_tensor(name).clone() for name in list(stream.keys())}
    except safetensors.SafetensorError as error:
        raise ValueError(
            f"{file} is truncated, damaged or not a safetensors file ({error})"
        ) from None
    text = header.get("settings", "")
    if header.get("sha256") != _digest(tensors, text):
        raise ValueError(f"{file} is damaged: its contents do not match its checksum")
    return tensors, json.loads(text), int(header["version"]), header["format"].split(".")[1]


def _check_format(file: Path, header: dict[str, str], kinds: tuple[str, ...]) -> None:
    if header.get("format") not in [f"jeffreys.{kind}" for kind in kinds]:
        found = header.get("format", "safetensors")
        raise ValueError(f"{file} is a {found} file, but not a saved jeffreys {kinds[0]}")
    version = header.get("version", "")
    if version.isdecimal() and int(version) > VERSION:
        raise ValueError(
            f"{file} has format version {version}, newer than this jeffreys reads ({VERSION}); "
            "upgrade jeffreys"
        )
    if not version.isdecimal() or not int(version):
        raise ValueError(f"{file} is damaged: its format version is {version!r}")


def _digest(tensors: dict[str, Tensor], text: str) -> str:
    digest = hashlib.sha256(text.encode())
    for name, tensor in sorted(tensors.items()):
        digest.update(name.encode())
        digest.update(tensor.reshape(-1).view(torch.uint8).numpy().data)
    return digest.hexdigest()
