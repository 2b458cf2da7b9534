"""A NumPyro model as a program."""

import contextlib
import gc
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.distributions import constraints
from numpyro.distributions.transforms import biject_to
from numpyro.infer import init_to_uniform
from numpyro.infer.util import constrain_fn, potential_energy

from ._program import PRIOR_DRAWS, Array, Latent, PriorDraws, Program, check_latents, split
from ._threads import in_threads

# One compiled shape serves every batch. Each block costs about 50 microseconds to dispatch, and
# the last is padded, so this is a balance; it also bounds the memory for a model with many rows.
BLOCK = 32
# For what runs rarely, and so costs more to compile than to run.
QUICK_COMPILE = {"xla_backend_optimization_level": 0}

Site = Mapping[str, Any]
Trace = Mapping[str, Site]


class NumPyroProgram(Program):
    def __init__(self, model: Callable[..., Any], args: Sequence[Any], kwargs: Mapping[str, Any]):
        if not callable(model):
            raise TypeError(f"model must be a NumPyro model function, got {type(model).__name__}")
        self._model, self._arguments = model, (args, kwargs)
        try:
            sites = self._survey()
        except TypeError:
            # A float32 array that is not an argument cannot be widened, and JAX refuses it as the
            # start of a float64 loop. An error of any other kind comes again.
            self.double = False
            sites = self._survey()
        latents = {name: site for name, site in sites.items() if _is_latent(site)}
        _refuse_subsampling(sites)
        self._angles = {name for name in latents if _is_angle(name, sites)}
        self._free_shapes = {name: site["free_shape"] for name, site in latents.items()}
        self._kept: dict[str, Array] = {}
        self.doubts = {}
        masks = self._masks([name for name, site in latents.items() if _masks_of(site["fn"])])
        for name, site in latents.items():
            self._judge(name, site, masks.get(name), sites)
        self.latents = [self._latent(name, site) for name, site in latents.items()]
        self._derived = [name for name, site in sites.items() if site["type"] == "deterministic"]
        self.dims = {name: _dims(sites[name]) for name in [*latents, *self._derived]}
        self.coords = {}
        observed = [name for name, site in sites.items() if site.get("is_observed")]
        factors = [name for name in observed if isinstance(_core(sites[name]["fn"]), dist.Unit)]
        self._factors = factors if len(observed) > 1 else []  # a lone one is the likelihood

    def energy(self, free: Array) -> Array:
        return self._in_blocks(self._compiled_energy, free)[0]

    def energy_and_gradient(self, free: Array) -> tuple[Array, Array]:
        assert self._compiled_gradient
        energies, gradients = self._in_blocks(self._compiled_gradient, free)
        return energies, gradients

    @property
    def differentiable(self) -> bool:
        return self._compiled_gradient is not None

    def constrain(self, free: Array) -> Array:
        return self._in_blocks(self._compiled_constrain, free)[0]

    def unconstrain(self, values: Array) -> tuple[Array, Array]:
        free, log_det = self._in_blocks(self._compiled_unconstrain, values)
        return free, log_det

    def derive(self, values: Array) -> dict[str, Array]:
        arrays = self._in_blocks(self._compiled_derive, values) if self._derived else []
        return dict(zip(self._derived, arrays, strict=True))

    def draw_prior(self) -> PriorDraws | None:
        def draw(key: Any) -> tuple[Any, Any]:
            # The base is uniform in an angle, and one from `CircularReparam` cannot be drawn.
            angles = {name: jnp.zeros(self._free_shapes[name]) for name in self._angles}
            sites = self._trace(handlers.substitute(lambda: self._run(key), data=angles))
            factors = {
                name: sites[name]["fn"].log_prob(sites[name]["value"]).sum()
                for name in self._factors
            }
            return self._free_of(sites)[0], factors

        try:
            free, factors = self._once(
                lambda: jax.lax.map(draw, jax.random.split(_key(), PRIOR_DRAWS))
            )
        except NotImplementedError:
            return None
        return PriorDraws(free.astype(float), factors)

    def _precision(self) -> contextlib.AbstractContextManager[Any]:
        return jax.enable_x64(self.double)

    def _run(self, key: Any = None) -> None:
        args, kwargs = jax.tree.map(_widened, self._arguments) if self.double else self._arguments
        # With a fixed key, `param` sites keep their first values, as they do under NUTS.
        handlers.seed(self._model, _key() if key is None else key)(*args, **kwargs)

    def _trace(self, model: Callable[[], None]) -> Trace:
        return handlers.trace(model).get_trace()

    def _trace_anywhere(self) -> Trace:
        return self._trace(handlers.substitute(self._run, substitute_fn=init_to_uniform))

    def _survey(self) -> Trace:
        """The sites with their shapes but not their values, since that needs no compilation."""
        sites: dict[str, Any] = {}

        def survey() -> None:
            sites.update(self._trace_anywhere())
            latents = {name: site for name, site in sites.items() if _is_latent(site)}
            check_latents({name: site["fn"].support.is_discrete for name, site in latents.items()})
            for site in latents.values():
                site["support"] = _innermost(site["fn"].support)
                transform = biject_to(site["fn"].support)
                site["free_shape"] = transform.inverse_shape(jnp.shape(site["value"]))

        with self._precision():
            jax.eval_shape(survey)
        return sites

    def _masks(self, names: Sequence[str]) -> dict[str, list[Array]]:
        def masks() -> dict[str, list[Any]]:
            sites = self._trace_anywhere()
            return {name: _masks_of(sites[name]["fn"]) for name in names}

        return self._once(masks) if names else {}

    def _judge(self, name: str, site: Site, masks: list[Array] | None, sites: Trace) -> None:
        """Note whether this site's prior is normalised."""
        core = _core(site["fn"])
        if masks and _is_imputed(name, sites):
            # `obs_mask` makes a latent value for every row, and uses only the missing ones.
            shape, batch = self._free_shapes[name], site["fn"].batch_shape
            missing = np.broadcast_to(np.all(np.broadcast_arrays(*masks), 0), batch)
            missing = missing.reshape(batch + (1,) * (len(shape) - len(batch)))
            self._kept[name] = np.flatnonzero(np.broadcast_to(missing, shape))
        elif masks and not all(mask.all() for mask in masks):
            self.doubts[name] = "is masked, and so improper"
        if isinstance(core, dist.ImproperUniform):
            if name not in self._angles:
                self.doubts[name] = "is improper"
        elif _is_numpyro_s(type(core).sample) and not _is_numpyro_s(type(core)):
            self.doubts[name] = "is a density of your own, which may not be normalised"
        if site["scale"] is not None and not (np.isscalar(site["scale"]) and site["scale"] == 1):
            self.doubts[name] = "is scaled, and so not normalised"

    def _latent(self, name: str, site: Site) -> Latent:
        support = site["support"]
        kind = "angle" if name in self._angles else "line" if support is constraints.real else "map"
        if isinstance(support, constraints.greater_than | constraints.less_than):
            kind = "log"
        size = len(self._kept[name]) if name in self._kept else math.prod(self._free_shapes[name])
        return Latent(name, jnp.shape(site["value"]), size, kind)

    def _bound(self, free: Any) -> tuple[Any, dict[str, Any]]:
        """The model with its angles put in, and the unconstrained values of its other sites."""
        values = {}
        parts = split(free, [(latent.free_size,) for latent in self.latents])
        for (name, shape), part in zip(self._free_shapes.items(), parts, strict=True):
            if name in self._kept:
                part = jnp.zeros(math.prod(shape)).at[self._kept[name]].set(part)
            values[name] = part.reshape(shape)
        angles = {name: values.pop(name) for name in self._angles}
        return handlers.substitute(self._run, data=angles), values

    def _energy_at(self, free: Any) -> Any:
        model, values = self._bound(free)
        return potential_energy(model, (), {}, values)

    def _values_at(self, free: Any) -> Any:
        model, values = self._bound(free)
        values = constrain_fn(model, (), {}, values) | model.data
        return jnp.concatenate([values[latent.name].ravel() for latent in self.latents])

    def _trace_at(self, values: Any) -> Trace:
        parts = split(values, [latent.shape for latent in self.latents])
        data = dict(zip(self._free_shapes, parts, strict=True))
        return self._trace(handlers.substitute(self._run, data=data))

    def _free_of(self, sites: Trace) -> tuple[Any, Any]:
        parts, log_det = [], jnp.zeros(())
        for name in self._free_shapes:
            value = free = sites[name]["value"]
            if name not in self._angles:
                transform = biject_to(sites[name]["fn"].support)
                slopes = transform.log_abs_det_jacobian(free := transform.inv(value), value)
                if name in self._kept:
                    rows = np.unique(self._kept[name] // (free.size // slopes.size))
                    slopes = slopes.ravel()[rows]
                log_det += slopes.sum()
            parts.append(free.ravel()[self._kept.get(name, slice(None))])
        return jnp.concatenate(parts), log_det

    def _once(self, function: Callable[[], Any]) -> Any:
        with self._precision():
            return jax.tree.map(np.array, _compile(function, QUICK_COMPILE)())

    def _compiled(self, function: Callable[[Any], Any], width: int, quick: bool = False) -> Any:
        with self._precision():
            block = jax.ShapeDtypeStruct((BLOCK, width), jnp.result_type(float))
            return _compile(jax.vmap(function), QUICK_COMPILE if quick else None, block)

    @cached_property
    def _compiled_energy(self) -> Any:
        return self._compiled(lambda free: [self._energy_at(free)], self.dim)

    @cached_property
    def _compiled_gradient(self) -> Any:
        def forward_mode(free: Any) -> tuple[Any, Any]:
            gradient, energy = jax.jacfwd(lambda z: (self._energy_at(z),) * 2, has_aux=True)(free)
            return energy, gradient

        # A while loop has forward derivatives only, and a callback has none.
        for function in (jax.value_and_grad(self._energy_at), forward_mode):
            with contextlib.suppress(ValueError, NotImplementedError):
                return self._compiled(function, self.dim)
        return None

    @cached_property
    def _compiled_constrain(self) -> Any:
        return self._compiled(lambda free: [self._values_at(free)], self.dim, quick=True)

    @cached_property
    def _compiled_unconstrain(self) -> Any:
        return self._compiled(lambda x: self._free_of(self._trace_at(x)), self.width, quick=True)

    @cached_property
    def _compiled_derive(self) -> Any:
        def derived(values: Any) -> list[Any]:
            sites = self._trace_at(values)
            return [sites[name]["value"] for name in self._derived]

        return self._compiled(derived, self.width)

    def _in_blocks(self, compiled: Any, rows: Array) -> list[Array]:
        count, dtype = len(rows), np.float64 if self.double else np.float32
        # The padding repeats real rows, since a solver might take for ever on made-up ones.
        blocks = np.resize(rows.astype(dtype), (max(1, -(-count // BLOCK)), BLOCK, rows.shape[1]))

        def run(block: Array) -> list[Array]:
            with self._precision():
                return [np.asarray(part) for part in compiled(block)]

        results = in_threads(run, list(blocks))
        return [np.concatenate(parts)[:count] for parts in zip(*results, strict=True)]


def _compile(function: Callable[..., Any], options: Any, *arguments: Any) -> Any:
    """Compile it without sharing the user's NumPy arrays with work in another precision.

    JAX remembers its conversion of an array for as long as any trace holds that, whichever
    precision is asked for next. A float32 NUTS run before or after ours would then fail.
    """
    trace = jax.make_jaxpr(function, return_shape=True)
    closed, outputs = trace(*arguments)
    if jax.config.jax_enable_x64 and any(map(_is_narrowed, closed.consts)):
        del closed
        jax.clear_caches()
        gc.collect()
        closed, outputs = trace(*arguments)
    jaxpr, structure = closed.jaxpr, jax.tree.structure(outputs)
    constants = [np.array(x) if isinstance(x, np.ndarray) else x for x in closed.consts]

    def detached(*inputs: Any) -> Any:
        return structure.unflatten(jax.core.eval_jaxpr(jaxpr, constants, *inputs))

    return jax.jit(detached).lower(*arguments).compile(options)


def _is_narrowed(constant: Any) -> bool:
    return isinstance(constant, np.ndarray) and constant.dtype in (np.float32, np.int32)


def _key() -> Any:
    return jax.random.key(0)


def _widened(leaf: Any) -> Any:
    """NumPy arrays are copied, for the reason that `_compile` gives."""
    if isinstance(leaf, np.ndarray | np.generic | jax.Array) and leaf.dtype == np.float32:
        return leaf.astype(np.float64)
    return leaf.copy() if isinstance(leaf, np.ndarray) else leaf


def _is_latent(site: Site) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def _is_angle(name: str, sites: Trace) -> bool:
    """A circular site, or the line that `CircularReparam` puts in the place of one."""
    stem = name.removesuffix("_unwrapped")
    unwrapped = stem != name and stem in sites and f"{stem}_factor" in sites
    return unwrapped or sites[name]["support"] is constraints.circular


def _is_imputed(name: str, sites: Trace) -> bool:
    stem = name.removesuffix("_unobserved")
    return stem != name and stem in sites and f"{stem}_observed" in sites


def _refuse_subsampling(sites: Trace) -> None:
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


def _core(distribution: Any) -> Any:
    """The distribution inside any masks, reshaping and transforms."""
    wrappers = (
        dist.MaskedDistribution,
        dist.ExpandedDistribution,
        dist.Independent,
        dist.TransformedDistribution,
    )
    return next(layer for layer in _layers(distribution) if not isinstance(layer, wrappers))


def _is_numpyro_s(definition: Any) -> bool:
    return bool(definition.__module__.startswith("numpyro."))


def _masks_of(distribution: Any) -> list[Any]:
    masked = [each for each in _layers(distribution) if isinstance(each, dist.MaskedDistribution)]
    return [each._mask for each in masked]  # noqa: SLF001  (NumPyro has no public name for it)


def _innermost(support: Any) -> Any:
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return support


def _dims(site: Site) -> tuple[str | None, ...]:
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
