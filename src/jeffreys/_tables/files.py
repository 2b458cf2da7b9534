"""What kind of file holds the user's samples. Its first bytes say, whatever its name."""

import gzip
import os
import zipfile
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from .columns import matches
from .limits import MOST_TEXT, check_numbers, check_text
from .text import read_text

File = str | os.PathLike[str]

NPY, ZIP, GZIP = b"\x93NUMPY", b"PK", b"\x1f\x8b"
ADVICE = (
    'Save a spreadsheet as "CSV UTF-8", and other text as UTF-8. Open netCDF or HDF5 with its own '
    "library, and pass the result."
)


def load(file: File, names: Sequence[str]) -> Any:
    """An array, a dict of columns, or a dict of arrays by t."""
    start = _start(file)
    if not _is_numpy(start):
        return read_text(str(file), _decoded(file, start.startswith(GZIP)), names)
    try:
        # Mapped, so that its size is known before it is read.
        contents = np.load(file, mmap_mode="r", allow_pickle=False)
    except (EOFError, ValueError, zipfile.BadZipFile) as error:
        raise ValueError(f"{file} is not a .npy or .npz file of numbers: {error}") from error
    if isinstance(contents, np.ndarray):
        return contents
    with contents:
        return _from_archive(file, contents, names)


def check_total_text(origin: str, files: Sequence[File]) -> None:
    check_text(origin, sum(os.path.getsize(f) for f in files if not _is_numpy(_start(f))))


def _start(file: File) -> bytes:
    with open(file, "rb") as stream:
        return stream.read(len(NPY))


def _is_numpy(start: bytes) -> bool:
    return start.startswith((NPY, ZIP + b"\x03\x04", ZIP + b"\x05\x06"))


def _from_archive(file: File, contents: Any, names: Sequence[str]) -> Any:
    members = contents.zip.infolist()
    if not all(member.filename.endswith(".npy") for member in members):
        raise ValueError(f"{file} is not a .npy or .npz file, but another archive. {ADVICE}")
    has_ladder = {"ladder", "points"} <= set(contents)
    members = [m for m in members if not has_ladder or m.filename == "points.npy"]
    check_numbers(str(file), sum(member.file_size for member in members) // 8)
    if len(contents) == 1:
        return contents[contents.files[0]]
    if has_ladder:
        ladder, points = contents["ladder"].ravel().tolist(), contents["points"]
        if len(ladder) == len(points):
            return dict(zip(ladder, points, strict=True))
    elif any(matches(contents.files, [name.partition("[")[0] for name in names])) or all(
        matches(contents.files, names)
    ):
        return dict(contents)
    shapes = {name: array.shape for name, array in contents.items()}
    raise ValueError(
        f"{file} must hold one array, or `points` (rungs, n, dim) with a `ladder` (rungs,), or "
        f"an array for each of the potential's names; it holds {shapes}"
    )


def _decoded(file: File, zipped: bool) -> str:
    check_text(str(file), os.path.getsize(file))
    not_text = f"{file} is not a .npy or .npz file, nor text in UTF-8. {ADVICE}"
    try:
        with (gzip.open if zipped else open)(file, "rt", encoding="utf-8") as stream:
            text: str = stream.read(MOST_TEXT + 1)
    except UnicodeDecodeError as error:
        raise ValueError(not_text) from error
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise ValueError(f"{file} is damaged or cut short: {error}") from error
    check_text(str(file), len(text))
    if "\0" in text:
        raise ValueError(not_text)
    return text.replace("\ufeff", "")  # files that were joined have a byte-order mark each
