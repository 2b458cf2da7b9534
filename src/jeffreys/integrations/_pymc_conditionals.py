"""Each of a PyMC model's priors, as a function that can be probed."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.logprob.basic import conditional_logp
from pytensor.graph.traversal import ancestors, toposort

from ._conditionals import Conditional, Reading, repeated, vector_refusal
from ._program import Array
from ._pytensor import Batched, side_by_side, simplified, unnamed

Flatten = Callable[[Sequence[Any], Sequence[Any], Sequence[tuple[int, ...]]], tuple[Any, list[Any]]]


def readings(model: Any, draws: Sequence[Array], flatten: Flatten) -> Iterator[tuple[str, Reading]]:
    """For each variable that may be anything but continuous."""
    values = {rv: rv.type() for rv in model.free_RVs}
    terms = conditional_logp(values | {rv: model.rvs_to_values[rv] for rv in model.observed_RVs})
    rows, shapes, end = side_by_side(draws).astype(float), [x.shape[1:] for x in draws], 0
    start = rows[abs(rows - np.nanmedian(rows, 0)).max(1).argsort()[0]]  # a wild draw may fail

    def batched(graphs: Sequence[Any]) -> Batched:
        return Batched(*flatten(graphs, list(values.values()), shapes), start)

    for (rv, value), shape in zip(values.items(), shapes, strict=True):
        columns = slice(end, end := end + math.prod(shape))
        integer, term = "float" not in rv.dtype, unnamed(terms[value])
        if term.ndim < rv.ndim and integer:
            raise vector_refusal(rv.name)
        if term.ndim < rv.ndim or not rows[:, columns].size:
            continue
        tests = _comparisons(term, value)
        if not (
            integer or any(tests.values()) or any(len(repeated(x)) for x in rows[:, columns].T)
        ):
            continue
        tests[pt.zeros(())] = False
        marks = [_by_entry(x, shape) for x in batched(list(tests))(rows)]
        counts = [x.shape[2] for x in marks]
        conditional = Conditional(
            rv.name,
            rows,
            columns,
            partial(_only, batched([term.flatten()])),
            np.concatenate(marks, 2, dtype=float),
            np.repeat([set(values.values()).isdisjoint(ancestors([x])) for x in tests], counts),
            np.repeat(list(tests.values()), counts),
            integer,
            float(np.finfo(float).eps),
        )
        yield rv.name, conditional.read()


def _only(function: Batched, rows: Array) -> Array:
    return function(rows)[0]


def _comparisons(term: Any, value: Any) -> dict[Any, bool]:
    """What the density compares the value with, and whether for equality."""
    varying = {value}
    found: dict[Any, bool] = {}
    for node in toposort(simplified([term])):
        if varying.isdisjoint(node.inputs):
            continue
        varying.update(node.outputs)
        if isinstance(test := getattr(node.op, "scalar_op", None), ps.basic.LogicalComparison):
            for x in (x for x in node.inputs if x not in varying):
                found[x] = found.get(x, False) or isinstance(test, ps.EQ | ps.NEQ)
    return found


def _by_entry(marks: Array, shape: tuple[int, ...]) -> Array:
    """`(rows, size, count)`. Those of a mixture's components have a last axis of their own."""
    for own in (marks[..., None], marks):
        with contextlib.suppress(ValueError, IndexError):
            spread = [np.broadcast_to(x, (*shape, x.shape[-1])) for x in own]
            return np.reshape(spread, (len(marks), math.prod(shape), -1))
    return np.empty((len(marks), math.prod(shape), 0))
