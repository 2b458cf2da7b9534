"""Lines of text into cells, and cells into numbers."""

import csv
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence

SPACES, ONE_COLUMN = " ", "\x1f"  # the second is a delimiter that no file has
SIGNS = str.maketrans({"\u2212": "-", "d": "e", "D": "e"})  # typeset minus, Fortran's exponent
GROUPED = re.compile(r"([-+]?[1-9]\d{0,2}([.,'\u2019\s])\d{3}(?:\2\d{3})*)(?!\2)([.,]\d*)")
EITHER = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")  # 1,234


def rows_of(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    """Stripped cells, without the empty ones at the end."""
    if delimiter == SPACES:
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True):
        cells = [cell.strip() for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        yield cells


def cells_of(line: str, delimiter: str) -> list[str]:
    return next(rows_of([line], delimiter), [])


def parsed(cell: str) -> tuple[float, str] | None:
    """A cell's number and its decimal mark, if it is a number."""
    try:
        return float(cell), "." * ("." in cell)
    except ValueError:
        cell = unicodedata.normalize("NFKC", cell).translate(SIGNS)
    if parts := GROUPED.fullmatch(cell):
        cell = parts[1].replace(parts[2], "") + parts[3]
    try:
        return float(cell.replace(",", ".")), "," if "," in cell else "." * ("." in cell)
    except ValueError:
        return None


def is_number(cell: str) -> bool:
    return parsed(cell) is not None


def find_delimiter(lines: Sequence[str], dim: int) -> str:
    """Unlike `csv.Sniffer`, this is not misled by decimal commas or by aligned columns."""
    for delimiter in "\t;|":  # no number holds these, so it is enough that they split
        rows = [cells_of(line, delimiter) for line in lines]
        if sum(len(row) > 1 and any(map(is_number, row)) for row in rows) > len(rows) / 2:
            return delimiter

    def share_of_numbers(delimiter: str) -> float:
        rows = [cells_of(line, delimiter) or [""] for line in lines]
        return sorted(sum(map(is_number, row)) / len(row) for row in rows)[len(rows) // 2]

    # The first wins a tie: 1,5 is one number if one is expected, and else two.
    return max([ONE_COLUMN] * (dim == 1) + [",", SPACES], key=share_of_numbers)
