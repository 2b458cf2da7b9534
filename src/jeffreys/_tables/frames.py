"""Named columns in memory. pandas, xarray and ArviZ are known by their attributes, not imported."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._run.arguments import as_float64
from .columns import choose_columns, element, resampled, spelling, weight_columns
from .limits import check_numbers

SAMPLE_AXES = ("chain", "walker", "draw", "step", "sample")


def is_table(source: Any) -> bool:
    if isinstance(source, Mapping) and source and all(isinstance(key, str) for key in source):
        return True
    fields = getattr(getattr(source, "dtype", None), "names", None)
    return bool(fields) or any(hasattr(source, x) for x in ("columns", "data_vars", "coords"))


def read_table(origin: str, source: Any, names: Sequence[str]) -> Any:
    """An array whose last axis is the coordinates."""
    if hasattr(source, "data_vars") or _has_posterior(source):
        return _from_dataset(origin, source, names)
    if isinstance(source, Mapping):
        return _from_mapping(origin, source, names)
    if hasattr(source, "columns"):
        return _from_frame(origin, source, names)
    if hasattr(source, "coords"):
        return _from_labelled_array(origin, source, names)
    return _from_mapping(origin, {key: source[key] for key in source.dtype.names}, names)


def _has_posterior(source: Any) -> bool:
    return isinstance(source, Mapping) and hasattr(source, "posterior")


def _from_frame(origin: str, frame: Any, names: Sequence[str]) -> Any:
    keys = list(getattr(frame, "column_names", frame.columns))
    if not any(isinstance(key, str) for key in keys):
        return frame  # numbered columns are an array
    chosen = choose_columns(origin, labels := list(map(str, keys)), names, lenient=True)
    chosen += weight_columns(labels, chosen)
    columns = [frame.iloc[:, c] if hasattr(frame, "iloc") else frame[keys[c]] for c in chosen]
    return resampled(
        _stacked(origin, [labels[c] for c in chosen], columns).cpu().numpy(), len(names)
    )


def _from_labelled_array(origin: str, array: Any, names: Sequence[str]) -> Any:
    array, others = _samples_first(array)
    if len(others) != 1 or not isinstance((labels := array[others[0]].values.tolist())[0], str):
        return array
    return array[..., choose_columns(origin, labels, names, lenient=True)]


def _from_dataset(origin: str, data: Any, names: Sequence[str]) -> Tensor:
    data = data["posterior"] if _has_posterior(data) else data
    if not data.data_vars:
        raise ValueError(f"{origin} has no posterior; its groups are {list(data)}")
    labels: list[str] = []
    places: list[tuple[Any, tuple[int, ...]]] = []
    for key, variable in data.data_vars.items():
        variable, others = _samples_first(variable)
        indices = list(np.ndindex(*(variable.sizes[axis] for axis in others)))
        ticks = [_label(key, at) for at in product(*(variable[a].values for a in others))]
        # Names may use the coordinates' own labels, as in school[Choate].
        ours = {name.replace(", ", ",") for name in names if name.startswith(f"{key}[")}
        labels += ticks if ours and ours <= set(ticks) else [_label(key, at) for at in indices]
        places += [(variable, index) for index in indices]
    plain = [name.replace(", ", ",") if name not in labels else name for name in names]
    # Libraries sort their variables, so the order of several says nothing.
    chosen = choose_columns(origin, labels, plain, ordered=len(data.data_vars) == 1)
    columns = [variable[(..., *index)] for variable, index in (places[c] for c in chosen)]
    return _stacked(origin, [labels[c] for c in chosen], columns)


def _samples_first(variable: Any) -> tuple[Any, list[Any]]:
    """An xarray variable with its axes of samples in front, and its other axes."""
    leading = [axis for axis in SAMPLE_AXES if axis in variable.dims] or variable.dims[:1]
    others = [axis for axis in variable.dims if axis not in leading]
    return variable.transpose(*leading, *others), others


def _from_mapping(origin: str, source: Mapping[str, Any], names: Sequence[str]) -> Any:
    arrays = {key: _as_array(values) for key, values in source.items()}
    arrays = {key: array for key, array in arrays.items() if array.ndim}
    leading = _sample_axes({key: array.shape for key, array in arrays.items()}, names)
    places = [
        (key, at) for key, array in arrays.items() for at in np.ndindex(array.shape[leading:])
    ]
    labels = [_label(key, index) for key, index in places]
    chosen = choose_columns(origin, labels, names)
    chosen += weight_columns(labels, chosen)
    columns = [arrays[key][(..., *index)] for key, index in (places[c] for c in chosen)]
    return resampled(
        _stacked(origin, [labels[c] for c in chosen], columns).cpu().numpy(), len(names)
    )


def _as_array(values: Any) -> Any:
    if isinstance(values, Tensor):
        return values
    try:
        return np.asarray(values)
    except ValueError:  # ragged, which matters only if it is wanted
        return np.fromiter(values, dtype=object)


def _sample_axes(shapes: Mapping[str, Sequence[int]], names: Sequence[str]) -> int:
    """1 if the arrays start with (rows,), and 2 if with (chains, draws)."""
    sizes = Counter(spelling(element(name)[0]) for name in names) | Counter(map(spelling, names))
    widths = {key: math.prod(shape[1:]) for key, shape in shapes.items()}
    if known := [key for key in shapes if spelling(key) in sizes]:
        return 1 if any(widths[key] == sizes[spelling(key)] for key in known) else 2
    return 1 if 1 in widths.values() or sum(widths.values()) == len(names) else 2


def _label(key: object, index: Sequence[object]) -> str:
    return f"{key}[{','.join(map(str, index))}]" if index else str(key)


def _stacked(origin: str, labels: Sequence[str], columns: Sequence[Any]) -> Tensor:
    shapes = [tuple(np.shape(column)) for column in columns]
    for label, shape in zip(labels, shapes, strict=True):
        if shape != shapes[0]:
            raise ValueError(
                f"{origin} has columns of different shapes: {labels[0]!r} is {shapes[0]} and "
                f"{label!r} is {shape}"
            )
    check_numbers(origin, len(columns) * math.prod(shapes[0]))
    named = zip(labels, columns, strict=True)
    return torch.stack([as_float64(f"column {key!r} of {origin}", x) for key, x in named], -1)
