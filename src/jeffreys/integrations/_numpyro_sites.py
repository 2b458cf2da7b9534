"""What the sites of a NumPyro trace are: latent or observed, normalised, discrete, masked."""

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
    kind, parts = type(own).__name__, getattr(own, "component_distributions", ())
    if kind.startswith("Hurdle") and not own.support.is_discrete:
        return [(0.0, None)]
    deltas = {k: core(x).v for k, x in enumerate(parts) if isinstance(core(x), dist.Delta)}
    single = getattr(own, "component_distribution", None) if not parts else None
    alone = isinstance(own, dist.Delta) or isinstance(single and core(single), dist.Delta)
    moved = any(isinstance(x, dist.TransformedDistribution) for x in _layers(distribution))
    if (
        alone
        or "Censored" in kind
        or (deltas and (moved or own.event_shape or len(deltas) == len(parts)))
    ):
        raise ValueError(
            f"{name!r} has a point mass that cannot be sampled. One at a fixed value works, as a "
            "Delta in a MixtureGeneral with a continuous part. Use numpyro.deterministic for a "
            "value that is fixed, or that is clipped."
        )
    return [(place, jnp.log(own.mixing_distribution.probs[..., k])) for k, place in deltas.items()]


def step_correction(name: str, site: Site) -> Any:
    """What NumPyro's log-density lacks at a whole number or at a point mass."""
    value, distribution = site["value"], site["fn"]
    if distribution.support.is_discrete:
        return jnp.where(jnp.all(distribution.support(value)), 0.0, -jnp.inf)
    while isinstance(distribution, dist.Independent):
        distribution = distribution.base_dist
    masses = [(value == x, log) for x, log in point_masses(name, distribution) if log is not None]
    if not masses:
        return jnp.where(jnp.all(value >= 0), 0.0, -jnp.inf)
    # It adds the other parts' density to the mass.
    at_one, mass = sum(hit for hit, _ in masses) > 0, sum(hit * jnp.exp(log) for hit, log in masses)
    return jnp.where(
        at_one, jnp.log(jnp.where(at_one, mass, 1)) - distribution.log_prob(value), 0
    ).sum()


def on_its_base(site: Site) -> Any:
    """For a transformed simplex and its like, whose claimed support has too many dimensions."""
    distribution = site["fn"]
    if site["type"] != "sample" or site["is_observed"]:
        return None
    if type(distribution) is not dist.TransformedDistribution or distribution.support.is_discrete:
        return None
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
