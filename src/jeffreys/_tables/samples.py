"""The user's own samples, from whatever form they have to rows of points."""

import math
import os
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .._run.arguments import as_float64, as_points, real_number
from ..spaces._variables import Layout
from .files import check_total_text, load
from .frames import is_table, read_table
from .limits import check_numbers

FEWEST = 32  # fewer cannot show a shape
RESAMPLED = 2**14  # rows from an ensemble; a fit would thin more


def read_samples(source: Any, names: Sequence[str]) -> dict[float, Tensor]:
    """Checked `(n, dim)` points by rising t, with the columns in the order of `names`."""
    if _is_file(source):
        source = load(source, names)
    by_t = source if isinstance(source, Mapping) and not is_table(source) else {1.0: source}
    samples = {}
    for key, values in by_t.items():
        t = real_number("a key of references", key, 0, 1)
        name = f"references[{t:g}]" if len(by_t) > 1 else "references"
        samples[t] = as_points(name, _points(name, values, names), len(names)).contiguous()
        if len(samples[t]) < FEWEST:
            raise ValueError(f"{name} needs at least {FEWEST} rows, got {len(samples[t])}")
    if 1 not in samples:
        raise ValueError(f"references must include the target, t = 1; got t = {list(samples)}")
    return {t: samples[t] for t in sorted(samples) if t}  # the base is drawn exactly


def as_rows(source: Any, layout: Layout) -> Any:
    """Arrays that end in the shape of a space, flattened. All else is left as it is."""
    if hasattr(source, "log_weights") and hasattr(source, "resample"):  # an ensemble
        rows = source.resample(min(len(source), RESAMPLED), seed=0).flatten(1)
        same = layout.is_array or tuple(source.names) == layout.names
        return rows if same else dict(zip(source.names, rows.T, strict=True))
    if isinstance(source, list | tuple) and source and hasattr(source[0], "log_weights"):
        return [as_rows(each, layout) for each in source]
    if isinstance(source, Mapping) and any(hasattr(x, "log_weights") for x in source.values()):
        return {key: as_rows(values, layout) for key, values in source.items()}
    if not layout.is_array:
        return source
    if isinstance(source, Mapping):
        return {key: as_rows(values, layout) for key, values in source.items()}
    source = getattr(source, "xyz", source)  # of an MDTraj trajectory, which is in nm too
    shape = tuple(getattr(source, "shape", ()))
    return layout.flat(source) if shape[1:][-len(layout.shape) :] == layout.shape else source


def _is_file(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def _points(origin: str, source: Any, names: Sequence[str]) -> Tensor:
    if _is_file(source):
        origin, source = str(source), load(source, names)
    if _is_runs(source):
        return _joined(origin, source, names)
    if is_table(source):
        source = read_table(origin, source, names)
    elif isinstance(source, Mapping):
        raise ValueError(f"{origin} has its own values of t, so it must be the only references")
    check_numbers(origin, math.prod(_shape(source)))
    points, dim = as_float64(origin, source), len(names)
    if points.ndim != 3:
        return points[:, None] if points.ndim == dim == 1 else points
    if points.shape[2] != dim:
        raise ValueError(
            f"{origin} must have shape (n, {dim}), (chains, draws, {dim}) or "
            f"(draws, walkers, {dim}), got {tuple(points.shape)}"
        )
    # Chain after chain, so that evenly spaced rows visit them all. The longer axis is taken for
    # the draws; if it is not, only the order of the rows differs.
    return (points.transpose(0, 1) if len(points) > points.shape[1] else points).flatten(0, 1)


def _is_runs(source: Any) -> bool:
    """Whether this is a list of files, tables or unequal chains, and not an array as lists."""
    if not isinstance(source, list | tuple) or not source:
        return False
    if _is_file(first := source[0]):
        return not isinstance(first, str) or os.path.exists(first) or not _is_numeral(first)
    if is_table(first):
        return len(_shape(first)) != 1 or not hasattr(first, "coords")
    return len(_shape(first)) > 1 and len({_shape(run) for run in source}) > 1


def _is_numeral(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _joined(origin: str, runs: Sequence[Any], names: Sequence[str]) -> Tensor:
    check_total_text(origin, [run for run in runs if _is_file(run)])
    parts, count = [], 0
    for index, run in enumerate(runs):
        label = str(run) if _is_file(run) else f"{origin}[{index}]"
        parts.append(as_points(label, _points(label, run, names), len(names)))
        check_numbers(origin, count := count + parts[-1].numel())
    return torch.cat(parts)


def _shape(source: Any) -> tuple[int, ...]:
    """Found without a copy. Nested lists are judged by their first items."""
    if isinstance(source, list | tuple):
        return (len(source), *(_shape(source[0]) if source else ()))
    return tuple(getattr(source, "shape", ()))
