"""Sweeps over any parameter, and over the temperature."""

import math
import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any, TypeVar

import torch
from torch import Tensor

from .._run.arguments import CPU, Device, Numbers, as_float64, whole_number
from .._run.printing import SamplingWarning, announce
from .._run.run import Run
from .._run.runtime import plain_autograd
from ..ensemble._draws import Draws, Origin
from ..ensemble._ensemble import Ensemble, as_ensemble, draws_of
from ..flows._options import TrainingOptions
from ..models._model import Normal
from ..potentials._evaluator import EnergyFunction, Evaluator
from ..potentials._potential import Potential, as_potential, evaluator_of, kind_of
from ._anchors import Anchors, Energies, naming
from ._result import Sweep, TemperatureSweep
from ._reweight import carried, doubts, energies_of, exact_space, lies_in, with_energies

Result = TypeVar("Result", bound=Sweep)

SEARCHED_TEMPERATURES = 4  # every temperature has the same basins, so a few searches will do
ENOUGH_CESS = 0.75  # of each fit. Most values lose far more than that by lying between the fits
PASSED_ON = {"base", "dtype", "thorough", "tempering", "training", "stages"}
CUT_SHORT = "max_calls left no room for a fit that the sweep needed. Raise it."


@plain_autograd()
def sweep(
    family: Callable[[float], Potential],
    values: Numbers,
    *,
    n: int | None = None,
    seed: int | None = None,
    max_calls: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    device: Device = None,
    progress: bool = True,
    **options: Any,
) -> Sweep:
    """log Z and averages at many values of a parameter, for the cost of a few fits.

    It fits at both ends, and wherever the draws overlap too little or a new mode appears.

    Args:
        family: maps a value to a `Potential`. All of them must be on the same space.
        values: in any order.
        n: about so many draws in all. Each is weighed at every value, for a call each. By
            default they cost about what the fits did, and are between 10,000 and 200,000.
        max_calls: a hard cap on the calls of the whole sweep.
        checkpoint: a file, beside which each fit keeps its own. The same call resumes from them.
        options: `base`, `dtype`, `thorough`, `tempering`, `training` and `stages`, for each `fit`.

    Examples:
        >>> def spring(k):
        ...     return Potential(lambda x: k * x[:, 0] ** 2 / 2, 1)
        >>> found = sweep(spring, [1, 2, 4], seed=0, progress=False)
        >>> round((found.log_z[0] - found.log_z[2]).exp().value, 1)
        2.0
    """
    if isinstance(family, Potential) or not callable(family):
        raise TypeError("family must be a function from a value to a Potential")
    given, counted = _checked("values", values), dict[int, tuple[Potential, int]]()

    @cache
    def potential_at(value: float) -> Potential:
        if not isinstance(potential := family(value), Potential):
            raise TypeError(f"family must return a Potential, got {kind_of(potential)}")
        if id(potential) in counted:
            raise ValueError("family must return a new Potential for each value")
        first = next(iter(counted.values()), [potential])[0]
        spaces = exact_space(first), exact_space(potential)
        if not (
            spaces[0].description == spaces[1].description
            and (spaces[0].names == spaces[1].names or set(spaces[0].names) != set(spaces[1].names))
            and lies_in(*spaces)
            and lies_in(*spaces[::-1])
        ):
            raise ValueError(
                f"the family's spaces differ between the values {given[0]:g} and {value:g}. They "
                "must have the same coordinates, bounds, periods and symmetries."
            )
        counted[id(potential)] = potential, potential.calls
        return potential

    def energies(values: Sequence[float], draws: Draws) -> Tensor:
        rows = []
        for value in values:
            potential = potential_at(value)
            points = carried(draws.points, potential.names, exact_space(potential))
            with naming(value):
                rows.append(energies_of(potential, points, draws.log_weights > -torch.inf))
        return torch.stack(rows)

    def spent() -> int:
        return sum(potential.calls - before for potential, before in counted.values())

    for value in given:
        potential_at(value)
    options = _options(options, device, progress)
    anchors = _anchors(given, potential_at, energies, spent, seed, max_calls, checkpoint, options)
    return _swept(Sweep, given, anchors, anchors.values, n, len(anchors.values))


@plain_autograd()
def temperature_sweep(
    potential: Potential | EnergyFunction,
    temperatures: Numbers,
    *,
    dim: int | None = None,
    n: int | None = None,
    seed: int | None = None,
    max_calls: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    device: Device = None,
    progress: bool = True,
    **options: Any,
) -> TemperatureSweep:
    """The sweep of energy / T, with the mean energy, the heat capacity and the entropy.

    One call gives a draw's energy at every temperature. The other keywords are those of `sweep`.

    Args:
        temperatures: positive numbers; for a molecule, in kelvin.
        dim: the number of coordinates; needed only with a bare function.

    Examples:
        >>> found = temperature_sweep(lambda x: x[:, 0] ** 2, [1, 2], dim=1, seed=0, progress=False)
        >>> [round(x, 1) for x in found.heat_capacity.value.tolist()]
        [0.5, 0.5]
    """
    potential = as_potential(potential, dim)
    exact_space(potential)
    if hasattr(temperatures, "value_in_unit_system"):  # a quantity of OpenMM's
        temperatures = temperatures / temperatures.unit  # type: ignore[union-attr]
    given, before = _checked("temperatures", temperatures), potential.calls
    if min(given) <= 0:
        raise ValueError(f"temperatures must be positive, got {min(given):g}")
    unit, known = evaluator_of(potential).temperature, dict[int, tuple[Draws, Tensor]]()

    def energies(values: Sequence[float], draws: Draws) -> Tensor:
        if id(draws) not in known:
            known[id(draws)] = (
                draws,
                energies_of(potential, draws.points, draws.log_weights > -torch.inf),
            )
        return known[id(draws)][1] * unit / draws.log_weights.new_tensor(values)[:, None]

    family, options = cache(partial(AtTemperature, potential)), _options(options, device, progress)
    anchors = _anchors(
        given,
        family,
        energies,
        lambda: potential.calls - before,
        seed,
        max_calls,
        checkpoint,
        options,
    )
    every = math.ceil(len(anchors.values) / (SEARCHED_TEMPERATURES + 1))
    return _swept(TemperatureSweep, given, anchors, anchors.values[every::every], n, 1)


class AtTemperature(Potential):
    """Another potential's energy over a temperature, on its space and on its count of calls."""

    def __init__(self, potential: Potential, temperature: float) -> None:
        self._potential, self._inner = potential, evaluator_of(potential)
        self._heat = temperature / self._inner.temperature
        self._space, self._nan_is_wall = self._inner.space, self._inner.nan_is_wall
        self._black_box = self._inner.black_box

    @property
    def calls(self) -> int:
        return self._potential.calls

    @calls.setter
    def calls(self, count: int) -> None:
        self._potential.calls = count

    def energy(self, x: Tensor) -> Tensor:
        return self._inner.energies(self._space.layout.flat(x)) / self._heat

    def _evaluator(self) -> Evaluator:
        evaluator, base = super()._evaluator(), self._inner.prior
        evaluator.prior = base and Normal.like(base, self._heat**0.5)
        return evaluator


def _checked(name: str, values: Numbers) -> list[float]:
    numbers = as_float64(name, list(values) if isinstance(values, range) else values)
    if numbers.ndim != 1 or not len(numbers):
        raise ValueError(
            f"{name} must be a list of one number or more, got shape {tuple(numbers.shape)}"
        )
    if not numbers.isfinite().all():
        raise ValueError(f"{name} must be finite, got {float(numbers[~numbers.isfinite()][0])}")
    return list(numbers.tolist())


def _options(options: dict[str, Any], device: Device, progress: bool) -> dict[str, Any]:
    if unknown := set(options) - PASSED_ON:
        raise TypeError(f"a sweep takes no {unknown.pop()!r}")
    return (
        {"training": TrainingOptions(enough_cess=ENOUGH_CESS)}
        | options
        | {"device": device, "progress": progress}
    )


def _anchors(
    values: list[float],
    family: Callable[[float], Potential],
    energies: Energies,
    spent: Callable[[], int],
    seed: int | None,
    max_calls: int | None,
    checkpoint: str | os.PathLike[str] | None,
    options: dict[str, Any],
) -> Anchors:
    """The checkpoint itself keeps the seed, from which all else follows."""
    cap = math.inf if max_calls is None else whole_number("max_calls", max_calls)
    run, rising = Run(None, CPU, seed), sorted(set(values))
    with run.running({"sweep": rising, "max_calls": max_calls}, checkpoint):
        drawn = int(run.random("sweep").integers(2**58, 1))
    return Anchors(rising, family, energies, spent, drawn, cap, checkpoint, options)


def _swept(
    kind: type[Result],
    values: list[float],
    anchors: Anchors,
    searched: Sequence[float],
    n: int | None,
    each_draw: int,
) -> Result:
    n = n if n is None else whole_number("n", n)
    with warnings.catch_warnings(action="ignore", category=SamplingWarning):  # they are named below
        anchors.place(searched)
    (draws, owners), fitted = anchors.pooled(n, each_draw), [x.value for x in anchors.anchors]
    known = dict(zip(anchors.values, anchors.energies(anchors.values, draws), strict=True))
    log_reach = anchors.log_reach(draws, owners, torch.stack([known[x] for x in fitted]))

    def ensemble_at(value: float) -> Ensemble:
        energies = known[value] if value in known else anchors.energies([value], draws)[0]
        space = exact_space(anchors.family(value))
        nearest = min(anchors.anchors, key=lambda x: abs(x.value - value)).generator
        origin = Origin(anchors.log_reach_at, space, nearest)
        own = replace(draws, points=carried(draws.points, space.names, space), origin=origin)
        found = with_energies(own, log_reach, energies, space)
        if any(doubts(found)):
            return as_ensemble(replace(draws_of(found), converged=False), space.layout)
        return found

    said = [
        f"In the fit at {x.value:g}: {text}"
        for x in anchors.anchors
        for text in x.generator.report.warnings
    ]
    found = kind(
        values, ensemble_at, fitted, anchors.spent, said + [CUT_SHORT] * (not anchors.complete)
    )
    announce(found.warnings)
    return found
