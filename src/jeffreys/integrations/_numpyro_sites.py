"""What the sites of a NumPyro trace are: latent or observed, normalised, discrete, masked."""

import contextlib
import math
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro.distributions import constraints
from numpyro.distributions.transforms import biject_to
from numpyro.infer.reparam import TransformReparam

from ._conditionals import Atoms, refusal

Site = Mapping[str, Any]
Trace = Mapping[str, Site]


def entrywise(site: Site) -> Any:
    """The distribution of its entries with no mask, or `None` if they depend on each other."""
    wrappers = dist.MaskedDistribution, dist.ExpandedDistribution, dist.Independent
    own = next(layer for layer in _layers(site["fn"]) if not isinstance(layer, wrappers))
    return None if own.event_shape else own


def log_density(own: Any, value: Any) -> Any:
    """Beyond its support, NumPyro's formula may give any number."""
    return jnp.where(own.support(value), own.log_prob(value), -jnp.inf)


def marks_of(own: Any, shape: tuple[int, ...]) -> tuple[Any, list[bool]]:
    """Each entry's parameters and bounds, `(size, count)`, and which are known to be constant."""
    bounds = [getattr(own.support, end, 0) for end in ("lower_bound", "upper_bound")]
    marks, constant = [], []
    for leaf in (0, *bounds, *jax.tree.leaves(own)):
        with contextlib.suppress(TypeError, ValueError):  # it is not one number for each entry
            marks.append(jnp.broadcast_to(leaf, shape).astype(float).ravel())
            constant.append(not isinstance(leaf, jax.core.Tracer))
    return jnp.stack(marks, 1), constant


def is_likelihood_only(distribution: Any) -> bool:
    """A censored distribution's `log_prob` is a tail's mass at every value, and so no density."""
    parts = getattr(distribution, "component_distributions", ())
    inner = getattr(distribution, "base_dist", None)
    return hasattr(distribution, "censored") or any(
        map(is_likelihood_only, [*parts, *filter(None, [inner])])
    )


def step_correction(site: Site, atoms: Atoms | None) -> Any:
    """What NumPyro's log-density lacks at whole numbers or point masses, if they are not masked."""
    value, own = site["value"], entrywise(site)
    each = jnp.where(own.support(value), 0.0, -jnp.inf)
    if atoms:
        each += atoms.correction(
            lambda flat: log_density(own, flat.reshape(value.shape)).ravel(), value.ravel(), jnp
        ).reshape(value.shape)
    for layer in _layers(site["fn"]):
        for mask in masks_of(layer)[:1] if isinstance(layer, dist.MaskedDistribution) else ():
            each = jnp.where(jnp.reshape(mask, jnp.shape(mask) + (1,) * layer.event_dim), each, 0)
    return each.sum()


def on_its_base(site: Site) -> Any:
    """For a transformed simplex and its like, whose claimed support has too many dimensions."""
    distribution = site["fn"]
    if site["type"] != "sample" or site["is_observed"]:
        return None
    if type(distribution) is not dist.TransformedDistribution or distribution.support.is_discrete:
        return None
    if distribution.base_dist.support.is_discrete:
        raise refusal(site["name"])
    sizes = (
        math.prod(biject_to(x.support).inverse_shape(x.shape()))
        for x in (distribution.base_dist, distribution)
    )
    return TransformReparam() if next(sizes) < next(sizes) else None


def is_latent(site: Site) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def is_angle(name: str, sites: Trace) -> bool:
    """A circular site, or the line that `CircularReparam` puts in the place of one."""
    stem = name.removesuffix("_unwrapped")
    unwrapped = stem != name and stem in sites and f"{stem}_factor" in sites
    return unwrapped or sites[name]["support"] is constraints.circular


def is_imputed(name: str, sites: Trace) -> bool:
    stem = name.removesuffix("_unobserved")
    return stem != name and stem in sites and f"{stem}_observed" in sites


def refuse_subsampling(sites: Trace) -> None:
    for name, site in sites.items():
        if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
            raise ValueError(
                f"the plate {name!r} is subsampled, so the model's density is random. "
                "Leave out subsample_size."
            )


def _layers(distribution: Any) -> Iterator[Any]:
    while distribution is not None:
        yield distribution
        distribution = getattr(distribution, "base_dist", None)


def core(distribution: Any) -> Any:
    """The distribution inside any masks, reshaping and transforms."""
    wrappers = (
        dist.MaskedDistribution,
        dist.ExpandedDistribution,
        dist.Independent,
        dist.TransformedDistribution,
    )
    return next(layer for layer in _layers(distribution) if not isinstance(layer, wrappers))


def is_numpyro_s(definition: Any) -> bool:
    return bool(definition.__module__.startswith("numpyro."))


def masks_of(distribution: Any) -> list[Any]:
    masked = [each for each in _layers(distribution) if isinstance(each, dist.MaskedDistribution)]
    return [each._mask for each in masked]  # noqa: SLF001  (NumPyro has no public name for it)


def innermost(support: Any) -> Any:
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return support


def dims_of(site: Site) -> tuple[str | None, ...]:
    """A plate names its axis, and `infer={"event_dims": ...}` the last ones, as in ArviZ."""
    shape = jnp.shape(site["value"])
    events = site["fn"].event_dim if site["type"] == "sample" else 0
    dims: list[str | None] = [None] * len(shape)
    for frame in site.get("cond_indep_stack", ()):
        if (axis := len(shape) - events + frame.dim) >= 0 and shape[axis] == frame.size:
            dims[axis] = frame.name
    if named := list(site.get("infer", {}).get("event_dims", ())):
        dims[-len(named) :] = named
    return tuple(dims)
