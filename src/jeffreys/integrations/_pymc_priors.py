"""A PyMC model's priors: each as a function that can be probed, and which are normalised."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.distributions.custom import CustomDistRV
from pymc.distributions.transforms import Chain, Interval, Ordered, _default_transform
from pymc.logprob.basic import conditional_logp
from pytensor.graph import rewrite_graph
from pytensor.graph.traversal import ancestors, toposort
from scipy import special

from ._conditionals import Conditional, Reading, repeated, vector_refusal
from ._program import Array
from ._pytensor import Batched, side_by_side, simplified, unnamed

# By the name of the operation's class, since PyMC keeps some of the classes private.
DOUBTS = {
    "FlatRV": "is improper",
    "HalfFlatRV": "is improper",
    "ICARRV": "is improper",
    "CARRV": "lacks its normalising constant",
}
OWN_DENSITY = "is a density of your own, which may not be normalised"
Flatten = Callable[[Sequence[Any], Sequence[Any], Sequence[tuple[int, ...]]], tuple[Any, list[Any]]]


class Normalisation:
    """What can be told from the model's graph.

    Attributes:
        correction: what the log joint density lacks, for the priors that can be normalised.
        doubts: what to say of each that cannot.
        retransformed: the variables whose transforms may reach only a part of their priors.
    """

    def __init__(self, model: Any) -> None:
        self._model, self.correction = model, 0.0
        self.doubts: dict[str, str] = {}
        self.retransformed: list[str] = []
        for rv in model.free_RVs:
            for part in self._parts(rv):
                self._judge_density(rv.name, part)
            self._judge_transform(rv, model.rvs_to_transforms[rv])
        for rv in model.observed_RVs:
            if kind_of(rv) in DOUBTS:
                self.doubts[rv.name] = DOUBTS[kind_of(rv)]

    def _parts(self, rv: Any) -> Iterator[Any]:
        """The variable, and the unnamed distributions in it, such as the start of a random walk."""
        others = set(self._model.basic_RVs) - {rv}
        return (x for x in ancestors([rv], blockers=others) if x.owner and x not in others)

    def _judge_density(self, name: str, rv: Any) -> None:
        kind = kind_of(rv)
        if kind in DOUBTS:
            self.doubts[name] = DOUBTS[kind]
        elif kind.startswith("CustomDistRV"):  # it has a logp of the user's, and no dist
            self.doubts[name] = OWN_DENSITY
        elif kind == "LKJCorrRV" and rv.name == name:
            self.correction += _lkj_correction(*rv.owner.inputs[-2:])
        elif kind == "_LKJCholeskyCovRV" and rv.name == name:
            *_, n, eta, scales = rv.owner.inputs
            self.correction += _lkj_correction(n, eta)
            if evaluated(pm.logp(scales, -1e-9)).max() > -np.inf:
                self.doubts[name] = "has an sd_dist that is cut off at 0, and so not normalised"

    def _judge_transform(self, rv: Any, transform: Any) -> None:
        default = _default_transform(rv.owner.op, rv)
        # An interval may be the distribution's own or a narrower one.
        if transform and (type(transform) is not type(default) or isinstance(transform, Interval)):
            self.retransformed.append(rv.name)
        if _ordering(transform):
            if self._is_exchangeable(rv):
                # Each order has the same mass, and the transform keeps one of them.
                *batch, length = evaluated(rv.shape)
                self.correction += math.prod(batch) * math.lgamma(length + 1)
            else:
                self.doubts[rv.name] = "is ordered but not exchangeable, and so not normalised"

    def _is_exchangeable(self, rv: Any) -> bool:
        """Whether the entries along the last axis are independent, with the same parameters."""
        op = rv.owner.op
        if getattr(op, "ndim_supp", None) != 0 or not hasattr(op, "dist_params"):
            return False
        given = [x for x in rv.owner.inputs if hasattr(x, "ndim")]
        if getattr(op, "extended_signature", True):  # or else the size comes first
            given = [None, *op.dist_params(rv.owner)]
        for parameter in given[1:]:
            if parameter.ndim > rv.ndim:
                return False
            if parameter.ndim and not parameter.type.broadcastable[-1]:
                if set(ancestors([parameter])) & set(self._model.basic_RVs):
                    return False
                if np.ptp(evaluated(parameter), axis=-1).any():
                    return False
        return True


def kind_of(rv: Any) -> str:
    """One of `pymc.dims` wraps the usual operation."""
    op = getattr(rv.owner.op, "core_op", rv.owner.op)
    return "CustomDistRV" if isinstance(op, CustomDistRV) else type(op).__name__


def is_own_density(rv: Any) -> bool:
    return type(rv.owner.op).__name__.startswith("Custom")


def sort_like(transform: Any, draws: Array) -> Array:
    """PyMC's draws ignore an `ordered` transform."""
    if not (ordering := _ordering(transform)):
        return draws
    return np.sort(draws) if ordering.ascending else -np.sort(-draws)


def _ordering(transform: Any) -> Any:
    if isinstance(transform, Chain):
        return next(filter(None, map(_ordering, transform.transform_list)), None)
    return transform if isinstance(transform, Ordered) else None


def _lkj_correction(n: Any, eta: Any) -> float:
    """PyMC 5 multiplies the LKJ density by its integral, where it should divide.

    So its value at the identity is compared with the true one, which also serves once that is
    mended.
    """
    n, eta = int(evaluated(n).item()), float(evaluated(eta).item())
    k = np.arange(1, n)
    shapes = eta + (k - 1) / 2
    log_integral = (k * ((2 * shapes - 1) * math.log(2) + special.betaln(shapes, shapes))).sum()
    given = pm.LKJCorr.dist(n=n, eta=eta)  # its value is a Cholesky factor from PyMC 6 on
    theirs = pm.logp(given, np.eye(n) if given.ndim == 2 else np.zeros(n * (n - 1) // 2))
    return -float(log_integral + evaluated(theirs))


def evaluated(graph: Any) -> Array:
    graph = rewrite_graph(graph, include=("ShapeOpt", "canonicalize"), clone=True)
    return np.asarray(graph.eval(mode="FAST_COMPILE"))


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
