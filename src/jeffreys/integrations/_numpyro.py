"""A NumPyro model as a program."""

import contextlib
import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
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
from numpyro.primitives import Messenger

from ._conditionals import Conditional, Reading, refusal, vector_refusal
from ._jax import QUICK_COMPILE, InBlocks, compiled_apart, fixed_key, widened
from ._numpyro_sites import (
    Site,
    Trace,
    core,
    dims_of,
    entrywise,
    innermost,
    is_angle,
    is_imputed,
    is_latent,
    is_likelihood_only,
    is_numpyro_s,
    log_density,
    marks_of,
    masks_of,
    on_its_base,
    refuse_subsampling,
    step_correction,
)
from ._program import PRIOR_DRAWS, Array, Latent, PriorDraws, Program, check_has_latents, split


class _WithJaxData(Messenger):
    """NumPy data cannot be compared with a support that depends on a traced parameter."""

    def process_message(self, message: dict[str, Any]) -> None:
        if message["type"] == "sample" and isinstance(message["value"], np.ndarray):
            message["value"] = jnp.asarray(message["value"])


class NumPyroProgram(Program):
    def __init__(self, model: Callable[..., Any], args: Sequence[Any], kwargs: Mapping[str, Any]):
        if not callable(model):
            raise TypeError(f"model must be a NumPyro model function, got {type(model).__name__}")
        self._model, self._arguments = model, (tuple(args), dict(kwargs))
        try:
            sites = self._survey()
        except TypeError:
            # A float32 array that is not an argument cannot be widened, and JAX refuses it as the
            # start of a float64 loop. An error of any other kind comes again.
            self.double = False
            sites = self._survey()
        latents = {name: site for name, site in sites.items() if is_latent(site)}
        refuse_subsampling(sites)
        self._angles = {name for name in latents if is_angle(name, sites)}
        self._free_shapes = {name: site["free_shape"] for name, site in latents.items()}
        self._shapes = {name: jnp.shape(site["value"]) for name, site in latents.items()}
        self._whole = {name for name, site in latents.items() if site["integer"]}
        self._draws = self._drawn()
        read = self._readings(
            [x for x in latents if latents[x]["entrywise"] and x not in self._angles]
        )
        self._whole = {name for name, each in read.items() if each.whole}
        self._atoms = {name: each.atoms for name, each in read.items() if each.atoms}
        # Their free coordinates are their values, so NumPyro must not transform them.
        self._direct = self._angles | self._whole | set(self._atoms)
        self._kept: dict[str, Array] = {}
        self.doubts = {name: f"{x.doubt} in NumPyro" for name, x in read.items() if x.doubt}
        masks = self._masks([name for name, site in latents.items() if masks_of(site["fn"])])
        for name, site in latents.items():
            self._judge(name, site, masks.get(name), sites)
        self.latents = [
            self._latent(name, site, read.get(name, Reading())) for name, site in latents.items()
        ]
        self.derived = [name for name, site in sites.items() if site["type"] == "deterministic"]
        self.dims = {name: dims_of(sites[name]) for name in [*latents, *self.derived]}
        self.coords = {}
        observed = [name for name, site in sites.items() if site.get("is_observed")]
        factors = [name for name in observed if isinstance(core(sites[name]["fn"]), dist.Unit)]
        self._observed = [name for name in observed if name not in factors]
        self._factors = factors if len(observed) > 1 else []  # a lone one is the likelihood

    def energy(self, free: Array) -> Array:
        return self._compiled_energy(free)[0]

    def energy_and_gradient(self, free: Array) -> tuple[Array, Array]:
        assert self._compiled_gradient
        energies, gradients = self._compiled_gradient(free)
        return energies, gradients

    @property
    def differentiable(self) -> bool:
        return self._compiled_gradient is not None

    def constrain(self, free: Array) -> Array:
        return self._compiled_constrain(free)[0]

    def unconstrain(self, values: Array) -> tuple[Array, Array]:
        free, log_det = self._compiled_unconstrain(values)
        return free, log_det

    def derive(self, values: Array) -> dict[str, Array]:
        arrays = self._compiled_derive(values) if self.derived else []
        return dict(zip(self.derived, arrays, strict=True))

    def log_likelihoods(self, values: Array) -> dict[str, Array]:
        def observed(row: Any) -> list[Any]:
            return [self._terms_at(row)[name] for name in self._observed]

        arrays = self._compiled(observed, self.width)(values)
        return dict(zip(self._observed, arrays, strict=True))

    def own_terms(self, values: Array) -> dict[str, Array] | None:
        # The arguments as they were given may not run in our precision, as in a float32 loop.
        with contextlib.suppress(TypeError):
            return self._summed_terms(values, as_given=True)
        return None

    def terms(self, values: Array) -> dict[str, Array]:
        return self._summed_terms(values, as_given=False)

    def correction(self, values: Array) -> Array | float:
        if not self._atoms:
            return 0.0
        return np.asarray(self._once(lambda: jax.lax.map(self._correction_at, jnp.asarray(values))))

    def inputs(self) -> dict[str, Array]:
        def observed() -> dict[str, Any]:
            sites = self._trace_anywhere()
            return {name: sites[name]["value"] for name in self._observed}

        args, kwargs = self._arguments
        given = {f"argument {k + 1}": x for k, x in enumerate(args)} | kwargs
        leaves = {name: np.asarray(x) for name, own in given.items() for x in jax.tree.leaves(own)}
        return dict(self._once(observed)) | leaves

    def draw_prior(self) -> PriorDraws | None:
        if self._draws is None:
            return None
        values, factors = self._draws
        free = self.unconstrain(values)[0].astype(float)
        return PriorDraws(free, {name: factors[name] for name in self._factors})

    def _drawn(self) -> tuple[Array, dict[str, Array]] | None:
        """Rows of values from the prior, and each factor there."""

        def draw(key: Any) -> tuple[Any, Any]:
            # The base is uniform in an angle, and one from `CircularReparam` cannot be drawn.
            angles = {name: jnp.zeros(self._free_shapes[name]) for name in self._angles}
            sites = self._trace(handlers.substitute(lambda: self._run(key), data=angles))
            factors = {
                name: site["fn"].log_prob(site["value"]).sum()
                for name, site in sites.items()
                if site.get("is_observed") and isinstance(core(site["fn"]), dist.Unit)
            }
            return self._row_of(sites), factors

        with contextlib.suppress(NotImplementedError):
            values, factors = self._once(
                lambda: jax.lax.map(draw, jax.random.split(fixed_key(), PRIOR_DRAWS))
            )
            return values, factors
        return None

    def _row_of(self, sites: Trace) -> Any:
        return jnp.concatenate(
            [jnp.ravel(sites[name]["value"]) for name in self._shapes], dtype=float
        )

    def _readings(self, names: Sequence[str]) -> dict[str, Reading]:
        constant: dict[str, list[bool]] = {}

        def priors(values: Any) -> list[Any]:
            sites, densities, marks = self._trace_at(values), [], []
            for name in names:
                densities.append(
                    log_density(own := entrywise(sites[name]), sites[name]["value"]).ravel()
                )
                found, constant[name] = marks_of(own, self._shapes[name])
                marks.append(found)
            return densities + marks

        if not names:
            return {}
        rows = (self._draws or self._once(lambda: [self._row_of(self._trace_anywhere())[None]]))[0]
        function = self._compiled(priors, rows.shape[1], quick=True)
        indices = split(np.arange(rows.shape[1]), list(self._shapes.values()))
        columns, marks = dict(zip(self._shapes, indices, strict=True)), function(rows)[len(names) :]

        def conditional(k: int, name: str) -> Conditional:
            return Conditional(
                name,
                rows.astype(float),
                columns[name].ravel(),
                lambda x: function(x)[k].astype(float),
                marks[k].astype(float),
                constant=np.array(constant[name]),
                tested=np.zeros(len(constant[name]), bool),
                integer=name in self._whole,
                resolution=float(np.finfo(rows.dtype).eps),
            )

        return {name: conditional(k, name).read() for k, name in enumerate(names)}

    def _precision(self) -> contextlib.AbstractContextManager[Any]:
        return jax.enable_x64(self.double)

    def _run(self, key: Any = None, as_given: bool = False) -> None:
        args, kwargs = widened(self._arguments) if self.double and not as_given else self._arguments
        model = handlers.reparam(_WithJaxData(self._model), on_its_base)
        # With a fixed key, `param` sites keep their first values, as they do under NUTS.
        handlers.seed(model, fixed_key() if key is None else key)(*args, **kwargs)

    def _trace(self, model: Callable[[], None]) -> Trace:
        return handlers.trace(model).get_trace()

    def _trace_anywhere(self) -> Trace:
        return self._trace(handlers.substitute(self._run, substitute_fn=init_to_uniform))

    def _survey(self) -> Trace:
        """The sites with their shapes but not their values, since that needs no compilation."""
        sites: dict[str, Any] = {}

        def survey() -> None:
            sites.update(self._trace_anywhere())
            latents = {name: site for name, site in sites.items() if is_latent(site)}
            check_has_latents(latents)
            for name, site in latents.items():
                site["integer"], site["entrywise"] = (
                    site["fn"].support.is_discrete,
                    bool(entrywise(site)),
                )
                if site["integer"] and not site["entrywise"]:
                    raise vector_refusal(name)
                if is_likelihood_only(site["fn"]):
                    raise refusal(name)
                support = constraints.real if site["integer"] else site["fn"].support
                site["support"], transform = innermost(support), biject_to(support)
                site["free_shape"] = transform.inverse_shape(jnp.shape(site["value"]))

        with self._precision():
            jax.eval_shape(survey)
        return sites

    def _masks(self, names: Sequence[str]) -> dict[str, list[Array]]:
        def masks() -> dict[str, list[Any]]:
            sites = self._trace_anywhere()
            return {name: masks_of(sites[name]["fn"]) for name in names}

        return self._once(masks) if names else {}

    def _is_observed_later(self, name: str) -> bool:
        """Whether its values fill the gaps in an observed site, which then gives their density."""

        def values() -> list[Any]:
            sites = self._trace_anywhere()
            observed = [jnp.ravel(x["value"]) for x in sites.values() if x.get("is_observed")]
            return [sites[name]["value"], jnp.concatenate([jnp.zeros(0), *observed])]

        return bool(np.isin(*self._once(values)).all())

    def _judge(self, name: str, site: Site, masks: list[Array] | None, sites: Trace) -> None:
        """Note whether this site's prior is normalised."""
        own = core(site["fn"])
        if masks and is_imputed(name, sites):
            # `obs_mask` makes a latent value for every row, and uses only the missing ones.
            shape, batch = self._free_shapes[name], site["fn"].batch_shape
            missing = np.broadcast_to(np.all(np.broadcast_arrays(*masks), 0), batch)
            missing = missing.reshape(batch + (1,) * (len(shape) - len(batch)))
            self._kept[name] = np.flatnonzero(np.broadcast_to(missing, shape))
        elif masks and name in self._atoms:  # another site would then give its density
            raise refusal(name)
        elif masks and not (all(mask.all() for mask in masks) or self._is_observed_later(name)):
            self.doubts[name] = "is masked, and so improper"
        if isinstance(own, dist.ImproperUniform):
            if name not in self._angles:
                self.doubts[name] = "is improper"
        elif is_numpyro_s(type(own).sample) and not is_numpyro_s(type(own)):
            self.doubts[name] = "is a density of your own, which may not be normalised"
        if site["scale"] is not None and not (np.isscalar(site["scale"]) and site["scale"] == 1):
            self.doubts[name] = "is scaled, and so not normalised"

    def _latent(self, name: str, site: Site, read: Reading) -> Latent:
        support = constraints.real if read.whole or read.atoms else site["support"]
        kind = "angle" if name in self._angles else "line" if support is constraints.real else "map"
        if isinstance(support, constraints.greater_than | constraints.less_than):
            kind = "log"
        size = len(self._kept[name]) if name in self._kept else math.prod(self._free_shapes[name])
        atoms = read.atoms.places[self._kept.get(name, slice(None))] if read.atoms else None
        return Latent(name, jnp.shape(site["value"]), size, kind, read.whole, atoms)

    def _bound(self, free: Any) -> tuple[Any, dict[str, Any]]:
        """The model with its direct values put in, and its other sites' unconstrained values."""
        values = {}
        parts = split(free, [(latent.free_size,) for latent in self.latents])
        for (name, shape), part in zip(self._free_shapes.items(), parts, strict=True):
            if name in self._kept:
                part = jnp.zeros(math.prod(shape)).at[self._kept[name]].set(part)
            values[name] = part.reshape(shape)
        direct = {name: values.pop(name) for name in self._direct}
        return handlers.substitute(self._run, data=self._typed(direct)), values

    def _typed(self, values: dict[str, Any]) -> dict[str, Any]:
        return {name: x.astype(int) if name in self._whole else x for name, x in values.items()}

    def _energy_at(self, free: Any) -> Any:
        model, values = self._bound(free)
        energy = potential_energy(model, (), {}, values)
        if not (self._whole or self._atoms):
            return energy
        correction = self._correction_at(self._values_at(free))
        return jnp.where(correction > -jnp.inf, energy - correction, jnp.inf)

    def _correction_at(self, values: Any) -> Any:
        sites = self._trace_at(values)
        return sum(
            (step_correction(sites[x], self._atoms.get(x)) for x in [*self._whole, *self._atoms]),
            jnp.zeros(()),
        )

    def _terms_at(self, values: Any, as_given: bool = False) -> dict[str, Any]:
        """Each site's log-density, entry by entry."""
        sites = self._trace_at(values, as_given).items()
        return {
            name: site["fn"].log_prob(site["value"])
            * (1 if site["scale"] is None else site["scale"])
            for name, site in sites
            if site["type"] == "sample"
        }

    def _summed_terms(self, values: Array, as_given: bool) -> dict[str, Array]:
        def sums(row: Any) -> dict[str, Any]:
            return jax.tree.map(jnp.sum, self._terms_at(row, as_given))

        return dict(self._once(lambda: jax.lax.map(sums, jnp.asarray(values))))

    def _values_at(self, free: Any) -> Any:
        model, values = self._bound(free)
        values = constrain_fn(model, (), {}, values) | model.data
        return jnp.concatenate([values[latent.name].ravel() for latent in self.latents])

    def _trace_at(self, values: Any, as_given: bool = False) -> Trace:
        parts = split(values, list(self._shapes.values()))
        data = dict(zip(self._free_shapes, parts, strict=True))
        run = partial(self._run, as_given=as_given)
        return self._trace(handlers.substitute(run, data=self._typed(data)))

    def _free_of(self, sites: Trace) -> tuple[Any, Any]:
        parts, log_det = [], jnp.zeros(())
        for name in self._free_shapes:
            value = free = sites[name]["value"]
            if name not in self._direct:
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
            return jax.tree.map(np.array, compiled_apart(function, QUICK_COMPILE)())

    def _compiled(self, function: Callable[[Any], Any], width: int, quick: bool = False) -> Any:
        return InBlocks(function, width, self.double, quick)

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
            return [sites[name]["value"] for name in self.derived]

        return self._compiled(derived, self.width)
