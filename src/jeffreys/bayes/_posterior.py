"""A likelihood and a prior, as a potential."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, cast

import numpy as np
import torch
from torch import Tensor

from .._run.arguments import as_float64, whole_number
from .._run.random import Random
from .._run.runtime import cpu_by_default
from ..potentials._bases import Uniform
from ..potentials._black_box import BlackBox, NumpyFunction, Walls
from ..potentials._energy import TargetEnergy, pull_back
from ..potentials._evaluator import Evaluator
from ..potentials._potential import Potential
from ..potentials._priors.base import PriorBase
from ..potentials._priors.prior import Prior
from ..potentials._symmetries import Symmetries, declare_symmetries
from ..simulators._simulator import PREDICTION, Predictions, Simulator
from ..spaces._box import Box
from ..spaces._declaration import declare_box
from ..spaces._images import UnitCube
from ..spaces._space import Space


class Posterior(Potential):
    """The energy -log(prior x likelihood). Its base is the prior, and its log Z is the evidence.

    The prior's support gives the bounds, and the likelihood is never called outside it. A prior
    whose draws, density and support disagree is refused.

    Args:
        log_likelihood: maps a torch tensor `(n, dim)` to `(n,)`. -inf rules a point out.
        prior: a torch or SciPy distribution, or a list or a dict of them. A dict's keys name the
            columns, in order. A pair `(low, high)` is uniform, and a number fixes its column. A
            von Mises prior makes an angle. A Dirichlet, an `LKJCholesky`, a Wishart, a direction
            or an `Ordered` makes a constrained variable, with a column for each of its entries.
            A discrete prior gives whole numbers, in the same dtype as the rest.
        named: give the likelihood a dict of tensors by the prior's names, each `(n, *shape)`.
        symmetries: as in `Potential`, and they must keep the prior too. With `named=True` each
            gets a dict, and returns one of the variables that it changes.
        names, nan_is_wall: as in `Potential`.

    Examples:
        >>> from scipy import stats
        >>> rate = Posterior(lambda x: 3 * x[:, 0].log() - x[:, 0], {"rate": stats.expon()})
        >>> rate.names, rate.bounds
        (('rate',), {0: (0.0, inf)})
    """

    _named = False

    @cpu_by_default()
    def __init__(
        self,
        log_likelihood: Callable[[Any], Tensor],
        prior: Any,
        *,
        named: bool = False,
        names: Sequence[str] | None = None,
        nan_is_wall: bool = False,
        symmetries: Symmetries | None = None,
    ) -> None:
        if not callable(log_likelihood):
            kind = type(log_likelihood).__name__
            raise TypeError(f"log_likelihood must be a function, got {kind}")
        self._log_likelihood, self._prior = log_likelihood, Prior(prior, names, named=named)
        self._named = named
        if named and isinstance(log_likelihood, BlackBox):
            log_likelihood.pass_by_name(self._prior.space.layout)
        super().__init__(dim=self._prior.box.dim, nan_is_wall=nan_is_wall)
        self._space, self._base = self._prior.space, PriorBase(self._prior, self._prior.box)
        declare_symmetries(self._space, symmetries, log_likelihood, named)

    @classmethod
    def from_numpy(  # type: ignore[override]
        cls,
        log_likelihood: NumpyFunction,
        prior: Any,
        *,
        vectorized: bool = False,
        gradient: NumpyFunction | None = None,
        pool: Any = None,
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
        walls: Walls = (),
        **options: Any,
    ) -> Self:
        """A posterior from a NumPy log-likelihood. The keywords are as in `Potential.from_numpy`.

        `gradient` is that of the log-likelihood. With `named=True` both get a dict of arrays by
        the prior's names, each in its own shape, and the gradient returns such a dict.
        """
        box = BlackBox(
            log_likelihood, vectorized, gradient, pool, args, kwargs, wall=-math.inf, walls=walls
        )
        posterior = cls(box, prior, **options)
        posterior._black_box = box
        return posterior

    @classmethod
    @cpu_by_default()
    def from_simulator(
        cls,
        simulate: NumpyFunction,
        data: Any,
        noise: Any,
        prior: Any,
        *,
        vectorized: bool = False,
        pool: Any = None,
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
        walls: Walls = (),
        **options: Any,
    ) -> Self:
        """The posterior of data = simulate(parameters) + normal noise.

        A fit learns far more from a prediction than from a likelihood, and so takes far fewer
        calls. The likelihood is normalised. `ensemble["prediction"]` has each draw's prediction.

        Args:
            simulate: maps a NumPy point `(dim,)` to an array in the data's shape.
            noise: a standard deviation, one for each datum, or the covariance of the flat data.
            vectorized, pool, args, kwargs, walls: as in `Potential.from_numpy`.
            options: `named`, `names`, `nan_is_wall` and `symmetries`, as in `Posterior`.

        Examples:
            >>> line = Posterior.from_simulator(lambda x: x * [0, 1, 2], [0, 2, 4], 1, [(0, 5)])
            >>> line([[2]]) < line([[3]])
            tensor([True])
        """
        calling = {"pool": pool, "args": args, "kwargs": kwargs, "walls": walls}
        box = Simulator(simulate, data, noise, vectorized, **calling)
        posterior = cls(box, prior, **options)
        posterior._black_box, space = box, posterior._space
        if PREDICTION in space.layout:
            raise ValueError(f"{PREDICTION!r} names the simulator's output; rename that parameter")
        extras = Predictions(box, posterior)
        space.layout = replace(space.layout, extras=extras, derived=(PREDICTION,))
        return posterior

    @classmethod
    @cpu_by_default()
    def from_unit_cube(
        cls,
        log_likelihood: NumpyFunction,
        prior_transform: NumpyFunction,
        dim: int,
        *,
        vectorized: bool = False,
        pool: Any = None,
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
        walls: Walls = (),
        periodic: Sequence[int] = (),
        names: Sequence[str] | None = None,
        nan_is_wall: bool = False,
    ) -> Self:
        """A posterior as dynesty, UltraNest and MultiNest take it. Results are in the parameters.

        The transform has no known inverse, so `log_prob` and `references=` are not available.

        Args:
            prior_transform: maps a point of the unit cube, `(dim,)`, to the parameters. It may
                add derived ones, or write them into its argument and return nothing.
            vectorized: whether both functions take `(n, dim)`.
            pool, args, kwargs, walls: for the likelihood, as in `Potential.from_numpy`.
            periodic: the indices of the cube's coordinates that wrap round.

        Examples:
            >>> Posterior.from_unit_cube(lambda x: -x @ x, lambda u: 10 * u - 5, 2).names
            ('x0', 'x1')
        """
        dim, transform = whole_number("dim", dim), PriorTransform(prior_transform, vectorized)
        names = declare_box(transform(np.full((1, dim), 0.5)).shape[1], names=names).names
        turns = dict.fromkeys(periodic, (0, 1))
        sides = dict.fromkeys(
            set(range(dim)) - set(declare_box(dim, periodic=turns).periods), (0, 1)
        )
        cube = declare_box(dim, sides, turns, [f"cube[{index}]" for index in range(dim)])
        options = {"vectorized": vectorized, "pool": pool, "args": args, "kwargs": kwargs}
        posterior = cls.from_numpy(
            log_likelihood, Uniform([0] * dim, 1), nan_is_wall=nan_is_wall, walls=walls, **options
        )
        return posterior._on_cube(UnitCube(cube, names, transform), cube)  # noqa: SLF001

    @classmethod
    def from_pymc(cls, model: Any, *, nan_is_wall: bool = False) -> "Posterior":
        """The posterior of a `pm.Model`, with the evidence as its log Z.

        The columns are the entries of the free variables, discrete ones included. Later changes
        to the model or its data have no effect.

        Args:
            nan_is_wall: as in `Potential`.
        """
        from ..integrations._models import from_pymc

        return from_pymc(model, nan_is_wall)

    @classmethod
    def from_numpyro(
        cls, model: Callable[..., Any], *args: Any, nan_is_wall: bool = False, **kwargs: Any
    ) -> "Posterior":
        """The posterior of a NumPyro model, with the evidence as its log Z.

        The columns are the entries of the latent sites, discrete ones included.

        Args:
            args, kwargs: passed on to the model.
            nan_is_wall: as in `Potential`.
        """
        from ..integrations._models import from_numpyro

        return from_numpyro(model, args, kwargs, nan_is_wall)

    def _on_cube(self, space: UnitCube, cube: Box) -> Self:
        self._space, self._base = space, PriorBase(self._prior, cube)
        return self

    def energy(self, x: Tensor) -> Tensor:
        return self._energy(x, super()._evaluator())

    def _energy(self, x: Tensor, evaluator: Evaluator) -> Tensor:
        space = self._space.on(x.device)
        projected, log_det = space.project(x.double())
        log_prior = self._prior.log_prob(projected) + log_det
        allowed = space.contains(x) & (log_prior > -torch.inf)  # a support may have holes
        inside = space(self._base.typical.to(x.device))[0].to(x.dtype)
        energies = self._likelihood_energy(torch.where(allowed[:, None], x, inside), evaluator)
        if not energies.requires_grad:
            log_prior = log_prior.detach()  # half a gradient would pass for a whole one
        return torch.where(allowed, energies - log_prior, torch.inf)

    def _likelihood_energy(self, x: Tensor, evaluator: Evaluator) -> Tensor:
        given = self._space.layout.split(x) if self._named and not self._black_box else x
        return -evaluator.checked("log_likelihood", self._log_likelihood(given), x)

    def _evaluator(self) -> Evaluator:
        if type(self).energy is not Posterior.energy:
            evaluator = super()._evaluator()
        else:
            evaluator = PosteriorEvaluator(self, self._space, self._nan_is_wall, self._black_box)
            evaluator.formula, evaluator.likelihood = self._energy, self._likelihood_energy
            evaluator.named = self._named
        evaluator.prior = self._base
        return evaluator


class PosteriorEvaluator(Evaluator):
    likelihood: Callable[[Tensor, Any], Tensor]
    named = False

    def calling_convention(self) -> str:
        if not self.named:
            return super().calling_convention()
        batch = () if self.slow else ("n",)
        shapes = {each.name: (*batch, *each.shape) for each in self.space.layout.variables}
        listed = ", ".join(f"{name!r} ({', '.join(map(str, x))})" for name, x in shapes.items())
        kind = "NumPy arrays" if self.black_box else "torch tensors"
        return f"Your function gets a dict of {kind}, with the shapes {listed}."


class PosteriorEnergy(TargetEnergy):
    """The prior is taken in free coordinates, where it cannot underflow or round onto a wall."""

    def returned(self, points: Tensor) -> Tensor:
        prior_energies, inside = self._supported(points)
        return super().returned(inside).where(prior_energies < torch.inf, torch.inf)

    def at_user_points(self, rows: Tensor) -> Tensor:
        points, log_det = self.space.inverse(rows)
        return self._value_at(points) - log_det

    def _value_at(self, points: Tensor) -> Tensor:
        prior_energies, inside = self._supported(points.double())
        energies = self._call(self.user_points(inside)) + prior_energies
        return energies.where(prior_energies < torch.inf, torch.inf)

    def _supported(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The prior's energies, and the points with a stand-in for any that it rules out."""
        prior = cast(PriorBase, self.evaluator.prior).to(self.device)
        energies = prior.value(points)
        return energies, points.where(energies[:, None] < torch.inf, prior.typical)


@pull_back.register
def _(
    evaluator: PosteriorEvaluator,
    space: Space,
    device: torch.device,
    dtype: torch.dtype = torch.float64,
    differentiable: bool = True,
    random: Random | None = None,
) -> TargetEnergy:
    if not space.box.same_as(evaluator.space.box):
        return TargetEnergy(evaluator, space, device, dtype, differentiable)
    evaluator = copy.copy(evaluator)
    evaluator.formula = evaluator.likelihood
    return PosteriorEnergy(evaluator, space, device, dtype, differentiable)


@dataclass(frozen=True)
class PriorTransform:
    function: NumpyFunction
    vectorized: bool

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(
                f"prior_transform must be a function, got {type(self.function).__name__}"
            )

    def __call__(self, cube: np.ndarray) -> np.ndarray:
        given = cube.copy()  # many transforms write to their argument
        results = self._applied(given) if self.vectorized else list(map(self._applied, given))
        points = as_float64("the result of prior_transform", results).numpy()
        if points.ndim > 2 or points.shape[:1] != cube.shape[:1]:
            raise ValueError(
                f"prior_transform must return a vector for each point, but {len(cube)} gave shape "
                f"{points.shape}. Is vectorized= right?"
            )
        points = points.reshape(len(cube), -1)
        if (bad := np.isnan(points).any(1)).any():
            raise ValueError(f"prior_transform gives NaN at {cube[bad][0].tolist()}")
        return points

    def _applied(self, given: np.ndarray) -> Any:
        result = self.function(given)
        return given if result is None else result
