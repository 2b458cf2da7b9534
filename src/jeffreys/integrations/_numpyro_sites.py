"""What the sites of a NumPyro trace are: latent or observed, normalised, discrete, masked."""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints
from numpyro.distributions.transforms import biject_to
from numpyro.infer.reparam import TransformReparam

Site = Mapping[str, Any]
Trace = Mapping[str, Site]


def whole_range(name: str, site: Site) -> tuple[float, float] | None:
    """A range that holds every value, for a discrete site. Beyond its support is a wall."""
    if not (support := innermost(site["fn"].support)).is_discrete:
        return None
    if support.event_dim:
        raise ValueError(
            f"{name!r} is a discrete vector whose entries depend on each other, which is not "
            "supported. Write it as separate discrete sites, or sum it out."
        )
    if support is constraints.boolean:
        return 0, 1
    low, high = (_fixed(getattr(support, x, None)) for x in ("lower_bound", "upper_bound"))
    return -math.inf if low is None else low.min(), math.inf if high is None else high.max()


def _fixed(value: Any) -> Any:
    """`None` for a value that JAX is tracing, which may depend on another site."""
    return (
        np.asarray(value, float)
        if isinstance(value, int | float | np.ndarray | np.generic)
        else None
    )


def point_masses(name: str, distribution: Any) -> list[tuple[Any, Any]]:
    """The place and the log-probability of each. A hurdle's density has its own already."""
    own = core(distribution)
    masses, has_density = ([(0.0, None)], True) if _is_hurdle(own) else _spikes(name, distribution)
    if not has_density or (masses and (_is_moved(distribution) or own.event_shape)):
        raise _refusal(name)
    return masses


def _is_hurdle(own: Any) -> bool:
    return type(own).__name__.startswith("Hurdle") and not own.support.is_discrete


def _spikes(name: str, distribution: Any) -> tuple[list[tuple[Any, Any]], bool]:
    """The deltas of any nest of mixtures, and whether it has anything else."""
    own = core(distribution)
    if isinstance(own, dist.Delta):
        return [(own.v, 0.0)], False
    parts = getattr(own, "component_distributions", ())
    # In these, we could not tell the mass from what NumPyro adds to it.
    inner = None if parts else getattr(own, "component_distribution", None)
    inner = getattr(own, "base_dist", None) if inner is None else inner
    if _is_hurdle(own) or "Censored" in type(own).__name__ or (inner and _spikes(name, inner)[0]):
        raise _refusal(name)
    found = [_spikes(name, part) for part in parts]
    if any(spikes and _is_moved(part) for part, (spikes, _) in zip(parts, found, strict=True)):
        raise _refusal(name)
    masses = [
        (place, log + jnp.log(own.mixing_distribution.probs[..., k]))
        for k, (spikes, _) in enumerate(found)
        for place, log in spikes
    ]
    return masses, not parts or any(has_density for _, has_density in found)


def _is_moved(distribution: Any) -> bool:
    outer = itertools.takewhile(lambda x: x is not core(distribution), _layers(distribution))
    return any(isinstance(x, dist.TransformedDistribution) for x in outer)


def _refusal(name: str) -> ValueError:
    return ValueError(
        f"{name!r} has a point mass that cannot be sampled. One at a fixed value works, as a "
        "Delta in a MixtureGeneral with a continuous part. Use numpyro.deterministic for a "
        "value that is fixed, or that is clipped."
    )


def step_correction(name: str, site: Site) -> Any:
    """What NumPyro's log-density lacks at whole numbers or point masses, if they are not masked."""
    value, distribution = site["value"], site["fn"]
    own = core(distribution)
    if distribution.support.is_discrete:
        each = jnp.where(innermost(distribution.support)(value), 0.0, -jnp.inf)
    elif masses := [(value == x, log) for x, log in point_masses(name, own) if log is not None]:
        # It adds the other parts' density to the mass.
        at_one = sum(hit for hit, _ in masses) > 0
        mass = jnp.where(at_one, sum(hit * jnp.exp(log) for hit, log in masses), 1)
        each = jnp.where(at_one, jnp.log(mass) - own.log_prob(value), 0)
    else:
        each = jnp.where(value >= 0, 0.0, -jnp.inf)
    for layer in _layers(distribution):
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
        raise _refusal(site["name"])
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
