"""Which of a PyMC model's variables are whole numbers, or have point masses."""

import math
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import rewrite_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from ._program import Array
from ._pymc_priors import evaluated

COUNTS = "Poisson", "NegBinomial", "NegativeBinomial", "Geometric", "DiscreteWeibull"


def whole_range(rv: Any) -> tuple[float, float] | None:
    """A range that holds every value, for a discrete variable. Beyond its support is a wall."""
    if rv.dtype.startswith("float"):
        return None
    kind, op = _kind(rv), rv.owner.op
    if getattr(op, "ndim_supp", 0):
        raise ValueError(
            f"{rv.name!r} is a discrete vector whose entries depend on each other, which is not "
            "supported. Write it as separate discrete variables, or sum it out."
        )
    given = list(op.dist_params(rv.owner)) if hasattr(op, "dist_params") else []
    if kind == "Bernoulli":
        return 0, 1
    if kind == "Categorical":
        return 0, _fixed(given[0].shape[-1], math.inf).max() - 1
    if kind in ("Binomial", "BetaBinomial"):
        return 0, _fixed(given[0], math.inf).max()
    if kind == "DiscreteUniform":
        return _fixed(given[0], -math.inf).min(), _fixed(given[1], math.inf).max()
    return (0 if kind in COUNTS else -math.inf), math.inf


def point_masses(rv: Any) -> Array | None:
    """`(size, points)`: where each entry of a continuous variable has one."""
    if not rv.dtype.startswith("float"):
        return None
    if _kind(rv) == "Censored":
        places = [x for x in rv.owner.inputs[1:3] if np.isfinite(_fixed(x, 0)).any()]
    elif _is_mixture(rv):
        places = [_place(x) for x in _components(rv) if _is_delta(x)]
    else:
        places = []
    others = [x for x in ancestors([rv], blockers=_named(rv)) if x.owner and x not in _named(rv)]
    inner = sum(_is_delta(x) or _kind(x) == "Censored" for x in others)
    explained = len(places) if _is_mixture(rv) else _kind(rv) == "Censored"
    varies = any(np.isnan(_fixed(x, math.nan)).any() for x in places)
    if (
        inner > explained
        or varies
        or (places and _is_mixture(rv) and len(places) == len(_components(rv)))
    ):
        raise ValueError(
            f"{rv.name!r} has a point mass that cannot be sampled. One at a fixed value works, in "
            "a Mixture with a continuous part, a hurdle or Censored. Use pm.Deterministic for a "
            "value that is fixed."
        )
    if not places:
        return None
    shape = tuple(evaluated(rv.shape))
    points = np.stack([np.broadcast_to(_fixed(x, 0), shape).ravel() for x in places], 1)
    return np.asarray(points.clip(-1e100, 1e100), dtype=float)


def mass_term(model: Any, rv: Any, term: Any) -> Any:
    """A mixture's log-density, but at a point mass that mass alone. PyMC adds the density to it."""
    if not _is_mixture(rv) or "Hurdle" in _kind(rv):
        return term
    value, (weights,) = model.rvs_to_values[rv], model.replace_rvs_by_values([rv.owner.inputs[1]])
    hits = {k: pt.eq(value, _place(x)) for k, x in enumerate(_components(rv)) if _is_delta(x)}
    mass = sum(weights[..., k] * hit for k, hit in hits.items())
    at_one = sum(hits.values()) > 0
    return pt.switch(at_one, pt.log(pt.switch(at_one, mass, 1)), term)


def _kind(rv: Any) -> str:
    return type(rv.owner.op).__name__.removesuffix("RV").strip("_")


def _is_mixture(rv: Any) -> bool:
    return _kind(rv) in ("Mixture", "MarginalMixture", "Hurdle")


def _components(rv: Any) -> list[Any]:
    return list(rv.owner.inputs[2:])


def _is_delta(rv: Any) -> bool:
    return bool(rv.owner) and _kind(rv) == "DiracDelta"


def _place(delta: Any) -> Any:
    return delta.owner.inputs[-1]


def _named(rv: Any) -> list[Any]:
    """The model's other variables, which it depends on."""
    return [x for x in ancestors([rv]) if x.owner and x.name and x is not rv]


def _fixed(graph: Any, otherwise: float) -> Array:
    """Its value, unless that depends on another variable."""
    graph = rewrite_graph(pt.as_tensor(graph), include=("ShapeOpt", "canonicalize"), clone=True)
    if any(isinstance(x.type, RandomType) for x in ancestors([graph])):
        return np.array(otherwise)
    return evaluated(graph).astype(float)
