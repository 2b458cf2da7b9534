"""Which column of the user's table holds each coordinate, and which holds any weights."""

import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from .._run.printing import announce

Index = tuple[int, ...]

LISTED = 12  # names in a message
ELEMENT = re.compile(r"(.+?)(\[[\d, ]*\d *\]|(?:\.\d+)+\.?)")  # w[0, 1], Stan's w.1.2, R's w.1.
UNITS = re.compile(
    r"(?<=\S)\s*\([^()]*[^()\d, ][^()]*\)\s*$|(?<=\S)\s+\[[^\]]*[^\]\d, ][^\]]*\]\s*$"
)  # shift (nm)
UNNAMED = re.compile(r"x_?(\d+)", re.IGNORECASE)
# What samplers and spreadsheets add. It is left out only if there are no names to go by.
BOOKKEEPING = re.compile(
    r"|#|unnamed:_\d+|.*_bias|_?(index|chain|draw|walker|step|iter|iteration|sample|time)"
    r"|lp|(log|ln)_?(p|prob|post|posterior|l|like|likelihood|prior)"
    r"|minuslog(post|prior).*|chi2(_.*)?"
)
WEIGHTS = "weight", "weights"


def spelling(label: str) -> str:
    """A name without its letter case, and with one mark between its words."""
    return re.sub(r"[\s_./-]+", "_", unicodedata.normalize("NFKC", label).strip().casefold())


def element(label: str) -> tuple[str, Index]:
    """A variable and the place in it, which is empty for a scalar."""
    if parts := ELEMENT.fullmatch(label.strip()):
        return parts[1].strip(), tuple(map(int, re.findall(r"\d+", parts[2])))
    return label.strip(), ()


def _are_default(names: Sequence[str]) -> bool:
    return all(name == f"x{index}" for index, name in enumerate(names))


def matches(labels: Sequence[str], names: Sequence[str]) -> list[list[int]]:
    """For each name, the columns that could hold it."""
    labels = [label if label in names else UNITS.sub("", label) for label in labels]
    if _are_default(names):  # they count from 0, and the user's x1, x2 may not
        names, labels = ([_as_element(text) for text in each] for each in (names, labels))
    ours, exact = _variables(names), _variables(labels)
    loose: dict[str, list[str]] = defaultdict(list)
    for variable in exact:
        loose[spelling(variable)].append(variable)
    found: list[list[int]] = [[] for _ in names]
    for variable, wanted in ours.items():
        others = [other for other in loose[spelling(variable)] if other not in ours]
        for theirs in [variable] if variable in exact else others:
            for index, their_index in _paired(sorted(wanted), sorted(exact[theirs])):
                for place in wanted[index]:
                    found[place] += exact[theirs][their_index]
    # Names such as b[1] and b.1 are one element, and only their spelling tells them apart.
    return [
        [c for c in columns if labels[c] == name] or columns
        for name, columns in zip(names, found, strict=True)
    ]


def choose_columns(
    origin: str,
    labels: Sequence[str],
    names: Sequence[str],
    *,
    ordered: bool = True,
    lenient: bool = False,
) -> list[int]:
    """The column of each coordinate.

    Args:
        ordered: whether the order of the columns is the user's own.
        lenient: whether as many columns as names, under other names, pass with a warning.
    """
    found = matches(labels, names)
    for name, columns in zip(names, found, strict=True):
        if len(columns) > 1:
            rivals = _listed([labels[column] for column in columns])
            raise ValueError(f"{origin} has several columns that could be {name!r}: {rivals}")
    chosen = [columns[0] for columns in found if columns]
    if len(set(chosen)) == len(names):
        return chosen
    own = [c for c, label in enumerate(labels) if not _is_bookkeeping(label)]
    if len(own) > len(names):
        own = [c for c in own if spelling(labels[c]) not in WEIGHTS]
    if _are_default(names) and ordered and len(own) == len(names):
        is_vector = len({element(labels[column])[0] for column in own}) == 1
        return sorted(own, key=lambda column: element(labels[column])[1]) if is_vector else own
    mismatch = f"{origin} has columns {_listed(labels)}, but the potential has {_listed(names)}"
    in_place = all(columns in ([], [place]) for place, columns in enumerate(found))
    if lenient and in_place and len(labels) == len(names):
        announce([f"{mismatch}. They were taken in that order. Rename them to match by name."])
        return list(range(len(names)))
    missing = [name for name, columns in zip(names, found, strict=True) if not columns]
    cause = f"nothing matches {_listed(missing)}" if missing else "two names match one column"
    raise ValueError(
        f"{mismatch}: {cause}. Rename the columns, give the potential `names`, or pass an array "
        f"(n, {len(names)})."
    )


def _is_bookkeeping(label: str) -> bool:
    return label.endswith("__") or bool(BOOKKEEPING.fullmatch(spelling(label)))  # as Stan's lp__


def _as_element(label: str) -> str:
    return f"x[{parts[1]}]" if (parts := UNNAMED.fullmatch(label.strip())) else label


def _variables(labels: Sequence[str]) -> dict[str, dict[Index, list[int]]]:
    """The places in `labels` of each element of each variable."""
    variables: dict[str, dict[Index, list[int]]] = {}
    for place, label in enumerate(labels):
        variable, index = element(label)
        variables.setdefault(variable, {}).setdefault(index, []).append(place)
    return variables


def _paired(ours: list[Index], theirs: list[Index]) -> list[tuple[Index, Index]]:
    """Equal indices, or else two whole arrays in order, whether each counts from 0 or from 1.

    A part of a vector is never paired: Stan's slope[1] is not our slope[1] if there is no slope[0].
    """
    if set(ours) <= set(theirs):
        return list(zip(ours, ours, strict=True))
    shape, their_shape = _shape(ours), _shape(theirs)
    if their_shape and shape in (their_shape, (len(theirs),), ()) and len(ours) == len(theirs):
        return list(zip(ours, theirs, strict=True))
    return []


def _shape(indices: list[Index]) -> Index | None:
    """Of the array that these sorted indices fill, if they do."""
    if len(set(map(len, indices))) > 1:
        return None
    first = min(indices[0], default=0)
    shape = tuple(max(axis) + 1 - first for axis in zip(*indices, strict=True))
    return shape if first <= 1 and math.prod(shape) == len(indices) else None


def _listed(labels: Sequence[str]) -> str:
    more = f" and {len(labels) - LISTED:,} more" if len(labels) > LISTED else ""
    return f"{list(labels[:LISTED])}{more}"


def weight_columns(labels: Sequence[str], chosen: Sequence[int]) -> list[int]:
    """The one that holds them, if any does. A coordinate may have that name too."""
    return [c for c, x in enumerate(labels) if spelling(x) in WEIGHTS and c not in chosen][:1]


def resampled(table: np.ndarray, dim: int) -> np.ndarray:
    """As many rows, in their order, each in proportion to any weight that follows its point."""
    points, weights = table[..., :dim], table[..., dim:].ravel()
    # A column that cannot be weights is some other quantity of that name.
    if not (np.isfinite(weights).all() and (weights >= 0).all() and weights.any()):
        return points
    totals = (weights / weights.max()).cumsum()
    places = (np.arange(len(totals)) + 0.5) * totals[-1] / len(totals)
    return points.reshape(-1, dim)[totals.searchsorted(places)]
