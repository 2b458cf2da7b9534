"""A PyMC model as a program."""

import contextlib
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.backends.arviz import find_constants, find_observations
from pymc.logprob.transforms import CircularTransform, LogTransform
from pymc.logprob.utils import local_check_parameter_to_ninf_switch, replace_rvs_by_values
from pymc.model.transform.conditioning import change_value_transforms
from pymc.pytensorf import rewrite_pregrad
from pytensor.compile import SharedVariable
from pytensor.graph import clone_replace, rewrite_graph
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.random.type import RandomType

from ._conditionals import Atoms
from ._program import PRIOR_DRAWS, Array, Latent, PriorDraws, Program, check_has_latents, split
from ._pymc_priors import OWN_DENSITY, Normalisation, is_own_density, readings, sort_like
from ._pytensor import FAILURES, Batched, overflows, side_by_side, uncompiled, unnamed, widened

KINDS = {type(None): "line", LogTransform: "log", CircularTransform: "angle"}
OWN_MODULES = ("pytensor.", "pymc.distributions", "pymc.logprob", "pymc.math")


class PyMCProgram(Program):
    """It keeps the data as they are now, so that `pm.set_data` for predictions changes nothing."""

    @uncompiled()
    def __init__(self, model: Any) -> None:
        if not isinstance(model, pm.Model):
            raise TypeError(f"model must be a pm.Model, got {type(model).__name__}")
        check_has_latents(model.free_RVs)
        draws = _draw(model, model.free_RVs, {}, PRIOR_DRAWS)
        read = dict(readings(model, draws or _draw_the_rest(model), self._flattened))
        whole = {name: x.whole for name, x in read.items() if x.whole}
        atoms = {name: x.atoms for name, x in read.items() if x.atoms}
        if changed := [x for x in (*whole, *atoms) if model.rvs_to_transforms[model[x]]]:
            order = [rv.name for rv in model.free_RVs]
            model = change_value_transforms(model, dict.fromkeys(changed))
            draws = draws and [draws[order.index(rv.name)] for rv in model.free_RVs]
        variables = list(model.free_RVs)
        unconstrained = [model.rvs_to_values[rv] for rv in variables]
        transforms = [model.rvs_to_transforms[rv] for rv in variables]
        initial = model.initial_point(random_seed=0)
        self._starts = starts = [initial[value.name] for value in unconstrained]
        self._start = np.concatenate([start.ravel() for start in starts], dtype=float)

        def of_free(graphs: Sequence[Any]) -> tuple[Any, list[Any]]:
            return self._flattened(graphs, unconstrained, [start.shape for start in starts])

        constrained = model.replace_rvs_by_values(variables)
        self._constrain = Batched(*of_free(constrained), self._start, hot=True)
        shapes = [values.shape[1:] for values in self._constrain(self._start[None])]
        self.latents = [
            Latent(
                rv.name,
                shape,
                start.size,
                KINDS.get(type(transform), "map"),
                whole.get(rv.name),
                atoms[rv.name].places if rv.name in atoms else None,
            )
            for rv, shape, start, transform in zip(
                variables, shapes, starts, transforms, strict=True
            )
        ]

        def of_values(graphs: Sequence[Any]) -> tuple[Any, list[Any]]:
            plain = {rv: rv.type() for rv in variables}
            given = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs} | plain
            graphs = replace_rvs_by_values(graphs, rvs_to_values=given)
            return self._flattened(graphs, list(plain.values()), shapes)

        self._inverse = of_values(_inverse(variables, transforms))
        self.derived = [variable.name for variable in model.deterministics]
        self._derived = of_values(model.deterministics)
        # A lone potential is the likelihood.
        potentials = model.potentials if len(model.potentials + model.observed_RVs) > 1 else []
        self._factors = {each.name: of_values([each.sum()]) for each in potentials}

        self._draws = draws and list(map(sort_like, transforms, draws))
        normalisation = Normalisation(model)
        self.doubts = normalisation.doubts | self._doubts_from_draws(variables, normalisation)
        self.doubts |= {name: f"{x.doubt} in PyMC" for name, x in read.items() if x.doubt}
        self._model, self._constant = model, normalisation.correction
        self._observed = [rv.name for rv in model.observed_RVs]
        self._names = [x.name for x in variables + model.observed_RVs + model.potentials]
        self._own_terms = model.logp(jacobian=False, sum=False)
        self._terms = of_free(self._own_terms)
        terms = dict(zip(self._names, self._own_terms, strict=True))
        changes = [_to_masses(terms[x], model.rvs_to_values[model[x]], atoms[x]) for x in atoms]
        self._point, (log_joint, *masses) = of_free([model.logp(jacobian=True), *changes])
        self._masses = Batched(self._point, [sum(masses)], self._start) if masses else None
        endless = [name for name, ends in whole.items() if np.isinf(ends).any()]
        graphs = [terms[name].flatten() for name in endless]
        self._counts = Batched(*of_free(graphs), self._start, hot=True) if endless else None
        _refuse_noise(log_joint)
        self._energy = -rewrite_pregrad(sum(masses, log_joint)) - normalisation.correction
        self.slow = any(map(_is_foreign, toposort([self._energy])))

        self.dims = dict(model.named_vars_to_dims)
        self.coords = {name: list(ticks) for name, ticks in model.coords.items() if ticks}
        groups = {"observed_data": find_observations(model), "constant_data": find_constants(model)}
        self._data = {group: arrays for group, arrays in groups.items() if arrays}

    def energy(self, free: Array) -> Array:
        return self._where_possible(self._batched_energy, free)[0]

    def energy_and_gradient(self, free: Array) -> tuple[Array, Array]:
        assert self._batched_gradient
        energies, gradients = self._where_possible(self._batched_gradient, free)
        return energies, gradients

    @property
    def differentiable(self) -> bool:
        return self._batched_gradient is not None

    def constrain(self, free: Array) -> Array:
        return side_by_side(self._constrain(free))

    def unconstrain(self, values: Array) -> tuple[Array, Array]:
        log_det, *parts = self._batched_inverse(values)
        return side_by_side(parts), log_det

    def derive(self, values: Array) -> dict[str, Array]:
        arrays = self._batched_derived(values) if self.derived else []
        return dict(zip(self.derived, arrays, strict=True))

    def log_likelihoods(self, values: Array) -> dict[str, Array]:
        return self._entrywise(self._observed, values)

    def terms(self, values: Array) -> dict[str, Array]:
        arrays = self._entrywise(self._names, values, hot=True).items()
        return {name: x.reshape(len(x), -1).sum(1) for name, x in arrays}

    @uncompiled()
    def own_terms(self, values: Array) -> dict[str, Array] | None:
        model, free = self._model, self.unconstrain(values)[0]
        graphs = [x.sum() for x in self._own_terms]
        if overflows(graphs):  # PyMC's own density is then wrong
            return None
        own = model.compile_fn(
            graphs, inputs=model.value_vars, on_unused_input="ignore", mode="FAST_COMPILE"
        )
        shapes, rows = [x.shape for x in self._starts], []
        for row in free:
            parts = zip(model.value_vars, split(row, shapes), strict=True)
            try:
                rows.append(own({x.name: part.astype(x.dtype) for x, part in parts}))
            except FAILURES:
                rows.append([np.nan] * len(graphs))
        return dict(zip(self._names, np.array(rows, dtype=float).T, strict=True))

    def correction(self, values: Array) -> Array | float:
        return self._constant + (
            self._masses(self.unconstrain(values)[0])[0] if self._masses else 0
        )

    def _where_possible(self, function: Batched, free: Array) -> list[Array]:
        """A whole number that its prior rules out may be no valid index, so it goes no further."""
        if self._counts is None:
            return function(free)
        impossible = np.isneginf(np.hstack(self._counts(free)).sum(1))
        energies, *rest = function(np.where(impossible[:, None], self._start, free))
        return [np.where(impossible, np.inf, energies), *rest]

    def _entrywise(
        self, names: Sequence[str], values: Array, hot: bool = False
    ) -> dict[str, Array]:
        point, graphs = self._terms[0], [self._terms[1][self._names.index(x)] for x in names]
        arrays = (
            Batched(point, graphs, self._start, hot)(self.unconstrain(values)[0]) if names else []
        )
        return dict(zip(names, arrays, strict=True))

    def draw_prior(self) -> PriorDraws | None:
        if self._draws is None:
            return None
        values = side_by_side(self._draws)
        factors = {name: self._on_values(each)(values)[0] for name, each in self._factors.items()}
        return PriorDraws(self.unconstrain(values)[0], factors)

    def data(self) -> dict[str, dict[str, Array]]:
        return self._data

    def _flattened(
        self, graphs: Sequence[Any], inputs: Sequence[Any], shapes: Sequence[tuple[int, ...]]
    ) -> tuple[Any, list[Any]]:
        """A vector, and the graphs as functions of it alone, in float64 if they can be."""
        data = {
            x: x.type.make_constant(x.get_value())
            for x in ancestors(graphs)
            if isinstance(x, SharedVariable) and not isinstance(x.type, RandomType)
        }
        point = pt.dvector(shape=(sum(int(np.prod(shape)) for shape in shapes),))
        parts = dict(zip(inputs, split(point, shapes), strict=True))
        single = any(x.dtype == "float32" for x in inputs)
        if single or overflows(graphs):
            whole = {x: part.astype(x.dtype) for x, part in parts.items() if "int" in x.dtype}
            try:
                return point, _walled(widened(graphs, data | parts | whole))
            except (TypeError, ValueError, NotImplementedError):
                self.double &= not single
        parts = {x: part.astype(x.dtype) for x, part in parts.items()}
        return point, _walled(clone_replace(list(graphs), data | parts))

    def _on_values(self, graphs: tuple[Any, list[Any]], hot: bool = False) -> Batched:
        return Batched(*graphs, self.constrain(self._start[None])[0], hot)

    def _doubts_from_draws(self, variables: Sequence[Any], known: Normalisation) -> dict[str, str]:
        if self._draws is None:
            cut = "may be cut off by its transform"
            doubts = dict.fromkeys(known.retransformed, cut)
            return doubts | {rv.name: OWN_DENSITY for rv in variables if is_own_density(rv)}
        if not known.retransformed:
            return {}
        returned = self._constrain(self.unconstrain(side_by_side(self._draws))[0])
        sound = np.isfinite(side_by_side(self._draws)).all(1)
        return {
            rv.name: "is cut off by its transform, and so not normalised"
            for rv, before, after in zip(variables, self._draws, returned, strict=True)
            if rv.name in known.retransformed and not np.allclose(before[sound], after[sound], 1e-4)
        }

    @cached_property
    def _batched_inverse(self) -> Batched:
        return self._on_values(self._inverse, hot=True)

    @cached_property
    def _batched_derived(self) -> Batched:
        return self._on_values(self._derived)

    @cached_property
    def _batched_energy(self) -> Batched:
        return Batched(self._point, [self._energy], self._start, hot=True)

    @cached_property
    def _batched_gradient(self) -> Batched | None:
        try:
            with uncompiled():
                gradient = pytensor.grad(self._energy, self._point, disconnected_inputs="ignore")
        except (NotImplementedError, TypeError):
            return None
        return Batched(self._point, [self._energy, gradient], self._start, hot=True)


def _inverse(variables: Sequence[Any], transforms: Sequence[Any]) -> list[Any]:
    """The log-determinant of the transforms, then each variable's unconstrained form."""
    log_det, parts = pt.zeros((), "float64"), []
    for rv, transform in zip(variables, transforms, strict=True):
        parts.append(transform.forward(rv, *rv.owner.inputs) if transform else rv)
        if transform:
            log_det += transform.log_jac_det(parts[-1], *rv.owner.inputs).sum()
    return [log_det, *parts]


def _to_masses(term: Any, value: Any, atoms: Atoms) -> Any:
    plain = unnamed(value)

    def log_density(flat: Any) -> Any:
        other = value.type.filter_variable(flat.reshape(plain.shape).astype(value.dtype))
        return clone_replace(unnamed(term), {value: other}).flatten()

    return atoms.correction(log_density, plain.flatten(), pt).sum()


def _draw_the_rest(model: Any) -> list[Array]:
    """With each variable that cannot be drawn held at its initial value."""
    values, point = model.replace_rvs_by_values(model.free_RVs), model.initial_point(random_seed=0)
    initial = model.compile_fn(values, inputs=model.value_vars, mode="FAST_COMPILE")(point)
    held: dict[Any, Any] = {}
    for rv, value in zip(model.free_RVs, initial, strict=True):
        if _draw(model, [rv], held, 2) is None:
            held[rv] = rv.type.filter_variable(value)
    return _draw(model, model.free_RVs, held, PRIOR_DRAWS) or [x[None] for x in initial]


def _draw(model: Any, variables: list[Any], held: dict[Any, Any], count: int) -> list[Array] | None:
    # A prior may depend on an observed variable, which keeps its value.
    given = {rv: rv.type.filter_variable(model.rvs_to_values[rv]) for rv in model.observed_RVs}
    # The copies have generators of their own, so the model's are left as they were.
    generators = [x for x in ancestors(variables) if not x.owner and isinstance(x.type, RandomType)]
    copies = clone_replace(
        variables,
        given | held | {x: type(x)(x.type, x.get_value(), strict=False) for x in generators},
    )
    with contextlib.suppress(NotImplementedError, RuntimeError, ValueError):
        return list(pm.draw(copies, count, random_seed=0, mode="FAST_COMPILE"))
    return None


def _walled(graphs: list[Any]) -> list[Any]:
    """A parameter out of its range gives -inf, as it does in PyMC's own samplers."""
    rule = in2out(local_check_parameter_to_ninf_switch)
    return list(rewrite_graph(graphs, include=(), custom_rewrite=rule)) if graphs else []


def _refuse_noise(log_joint: Any) -> None:
    if any(isinstance(x.type, RandomType) for x in ancestors([log_joint])):
        raise ValueError(
            "the model's density is random, as it is with pm.Minibatch or pm.Simulator, so it "
            "cannot be sampled. Give it all of the data, and an exact likelihood."
        )


def _is_foreign(node: Any) -> bool:
    """Whether the operation is a Python function of the user's, or a solver that calls one."""
    op = getattr(node.op, "core_op", node.op)
    is_wrapped = isinstance(op, pytensor.compile.ops.FromFunctionOp)
    return is_wrapped or not type(op).__module__.startswith(OWN_MODULES)
