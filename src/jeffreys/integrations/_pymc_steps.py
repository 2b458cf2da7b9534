"""Which of a PyMC model's variables are whole numbers, or have point masses.

The draws show whole numbers, but not a rare point mass, so those are read from the graph. One that
is built in another way is then found in the draws, and refused.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph import rewrite_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.random.type import RandomType

from ._program import Array
from ._pymc_priors import evaluated

COUNTS = "Poisson", "NegBinomial", "NegativeBinomial", "Geometric", "DiscreteWeibull"


class PointMass(NamedTuple):
    """Graphs that broadcast to the variable. With no `weight`, PyMC's density there is the mass."""

    place: Any
    weight: Any = None


def whole_range(rv: Any, draws: Array | None) -> tuple[float, float] | None:
    """A range that holds every value, for a discrete variable. Beyond its support is a wall."""
    inner = _unclipped(rv)
    # One that is nearly always at its point masses may draw only whole numbers too.
    if "float" in inner.dtype and (draws is None or not _are_counts(draws) or _point_masses(rv)):
        return None
    kind, op = _kind(inner), inner.owner.op
    if getattr(op, "ndim_supp", 0):
        raise ValueError(
            f"{rv.name!r} is a discrete vector whose entries depend on each other, which is not "
            "supported. Write it as separate discrete variables, or sum it out."
        )
    if _is_clipped(source := _source(rv)):  # it may be moved beyond the range, or between values
        bounds = np.concatenate([_fixed(x, 0).ravel() for x in source.owner.inputs[1:3]])
        if (bounds != bounds.round()).any():
            raise _refusal(rv)
        return -math.inf, math.inf
    given = partial(op.dist_params, inner.owner) if hasattr(op, "dist_params") else list
    if kind == "Bernoulli":
        return 0, 1
    if kind == "Categorical":
        return 0, _fixed(given()[0].shape[-1], math.inf).max() - 1
    if kind in ("Binomial", "BetaBinomial"):
        return 0, _fixed(given()[0], math.inf).max()
    if kind == "DiscreteUniform":
        return _fixed(given()[0], -math.inf).min(), _fixed(given()[1], math.inf).max()
    return (0 if kind in COUNTS else -math.inf), math.inf


def _are_counts(draws: Array) -> bool:
    """Huge floats are whole in any case, and so is a 0 that they all underflow to."""
    return bool((draws == draws.round()).all() and 0 < np.ptp(draws, 0).max() < 2**31)


def point_masses(rv: Any) -> Array | None:
    """`(size, points)`: where each entry of a continuous variable has one."""
    places = [_fixed(x.place, math.nan) for x in _point_masses(rv)]
    if any(np.isnan(x).any() for x in places) or not _has_a_density(rv):
        raise _refusal(rv)
    if not places:
        return None
    shape = tuple(evaluated(rv.shape))
    points = np.stack([np.broadcast_to(x, shape).ravel() for x in places], 1)
    return np.asarray(np.unique(points.clip(-1e100, 1e100), axis=1), dtype=float)


def mass_term(model: Any, rv: Any, term: Any) -> Any:
    """A mixture's log-density, but at a point mass that mass alone. PyMC adds the density to it."""
    weighed = [x for x in _point_masses(rv) if x.weight is not None]
    if not weighed:
        return term
    value, weights = (
        model.rvs_to_values[rv],
        model.replace_rvs_by_values([x.weight for x in weighed]),
    )
    hits = [pt.eq(value, _fixed(x.place, 0)) for x in weighed]
    mass = sum(weight * hit for weight, hit in zip(weights, hits, strict=True))
    at_one = sum(hits) > 0
    return pt.switch(at_one, pt.log(pt.switch(at_one, mass, 1)), term)


def _point_masses(rv: Any, whole: Any = None) -> list[PointMass]:
    """Those of the variable, or of a component of the variable `whole`."""
    if _kind(rv) == "PartialObserved":
        inner, missing = rv.owner.inputs[:2]
        zeros = np.zeros(tuple(evaluated(inner.shape)))
        return [
            PointMass(*(None if x is None else (x + zeros)[missing] for x in each))
            for each in _point_masses(inner)
        ]
    source, owner = _inlined(rv), rv if whole is None else whole
    if _kind(source) == "DiracDelta":
        return [PointMass(source.owner.inputs[-1], pt.ones(()))]
    if _kind(source) in ("Mixture", "MarginalMixture"):
        weights, *components = source.owner.inputs[1:]
        return [
            PointMass(place, weights[..., k] * weight)
            for k, component in enumerate(components)
            for place, weight in _point_masses(component, owner)
        ]
    places = []
    if _kind(source) == "Hurdle":
        places = [source.owner.inputs[2].owner.inputs[-1]]
    elif _is_clipped(source):
        places = [x for x in source.owner.inputs[1:3] if np.isfinite(_fixed(x, 0)).any()]
    parts = [x for x in ancestors([source], blockers=_named(rv)) if x.owner and x not in _named(rv)]
    hidden = sum(_kind(x) in ("DiracDelta", "Censored") for x in parts)
    # In a mixture, PyMC would add other densities to a mass that we do not know.
    if (places and whole is not None) or hidden > (_kind(source) in ("Hurdle", "Censored")):
        raise _refusal(owner)
    return [PointMass(x) for x in places]


def _has_a_density(rv: Any) -> bool:
    if _kind(source := _source(rv)) in ("Mixture", "MarginalMixture"):
        return any(map(_has_a_density, source.owner.inputs[2:]))
    return _kind(source) != "DiracDelta"


def _refusal(rv: Any) -> ValueError:
    return ValueError(
        f"{rv.name or 'a variable with missing data'!r} has a point mass that cannot be sampled. "
        "One at a fixed value works, in a Mixture with a continuous part, a hurdle or Censored. "
        "Use pm.Deterministic for a value that is fixed."
    )


def _kind(rv: Any) -> str:
    return type(rv.owner.op).__name__.removesuffix("RV").strip("_")


def _inlined(rv: Any) -> Any:
    """What a `CustomDist` is made of."""
    op = rv.owner.op
    if not (_kind(rv).startswith("Custom") and hasattr(op, "inner_outputs")):
        return rv
    # PyTensor 3 freezes an inner graph, which can then be rebuilt but not cloned.
    new = dict(zip(op.inner_inputs, rv.owner.inputs, strict=True))
    for node in toposort([op.inner_outputs[rv.index]]):
        rebuilt = node.op.make_node(*(new.get(x, x) for x in node.inputs))
        new |= zip(node.outputs, rebuilt.outputs, strict=True)
    return _inlined(new[op.inner_outputs[rv.index]])


def _source(rv: Any) -> Any:
    """Missing data are a part of another variable."""
    return _inlined(rv.owner.inputs[0] if _kind(rv) == "PartialObserved" else rv)


def _is_clipped(rv: Any) -> bool:
    return _kind(rv) == "Censored" or isinstance(getattr(rv.owner.op, "scalar_op", None), ps.Clip)


def _unclipped(rv: Any) -> Any:
    return _unclipped(source.owner.inputs[0]) if _is_clipped(source := _source(rv)) else source


def _named(rv: Any) -> list[Any]:
    """The model's other variables, which it depends on."""
    return [x for x in ancestors([rv]) if x.owner and x.name and x is not rv]


def _fixed(graph: Any, otherwise: float) -> Array:
    """Its value, unless that depends on another variable."""
    graph = rewrite_graph(pt.as_tensor(graph), include=("ShapeOpt", "canonicalize"), clone=True)
    if any(isinstance(x.type, RandomType) for x in ancestors([graph])):
        return np.array(otherwise)
    return evaluated(graph).astype(float)
