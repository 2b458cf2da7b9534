"""The same draws, weighted to another potential."""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from .._run.arguments import CPU
from .._run.printing import announce
from .._run.random import Random
from .._run.runtime import chunk_size, plain_autograd
from ..diagnostics._weights import DEGENERATE_ESS, falls_short, neglected_rows
from ..ensemble._draws import HEAVY, Draws
from ..ensemble._ensemble import Ensemble, as_ensemble, draws_of
from ..ensemble._weights import weightless_if_lost
from ..potentials._evaluator import EnergyFunction
from ..potentials._potential import Potential, as_potential, evaluator_of
from ..spaces._space import Space

FEWEST_EFFECTIVE = 100  # draws, below which an error is itself little more than a guess
NOTABLE = 30.0  # times the mean weight. A heavy tail that stays below it does no harm
NOTABLE_VARIANCE = 0.02  # nor does one whose top makes less of the variance, among very many draws
TRIED, REACH = 64, 3.0  # points of a space, and their spread in its free coordinates


@plain_autograd()
def reweighted(ensemble: Ensemble, given: Potential | EnergyFunction) -> Ensemble:
    draws = draws_of(ensemble)
    if draws.energies is None:
        raise TypeError("only a generator's own draws, with exact energies, can be reweighted")
    potential = given if isinstance(given, Potential) else _on(draws.space, given, ensemble)
    space = exact_space(potential)
    if space.layout.shape != draws.points.shape[1:] or (
        draws.space and not lies_in(space, draws.space)
    ):
        raise ValueError(
            "the potential must be on the same space as the draws: with the same coordinates, and "
            "with no points that they could not reach. Two models must have the same variables, "
            "and two molecules the same unit of length and fixed bonds."
        )
    energies = energies_of(potential, draws.points, draws.log_weights > -torch.inf)
    found = with_energies(draws, draws.log_weights + draws.energies, energies, space)
    advice = " Fit it with jf.fit(potential, start=generator)."
    announce(text + advice for text in [*doubts(found), *_unseen_basins(found, potential)][:1])
    return found


def with_energies(draws: Draws, log_reach: Tensor, energies: Tensor, space: Space) -> Ensemble:
    """`log_reach` is the volume that each draw stands for, which is its weight at energy 0."""
    log_weights = weightless_if_lost(log_reach - energies)
    if not (log_weights > -torch.inf).any():
        raise ValueError("the potential's energy is +inf at every draw")
    new = replace(
        draws, log_weights=log_weights, energies=energies, unreached=None, usual_variance=None
    )
    return as_ensemble(new, space.layout)


def energies_of(potential: Potential, points: Tensor, wanted: Tensor) -> Tensor:
    """+inf at the others. A draw with no weight may lie where an energy overflows."""
    energies = torch.full(wanted.shape, torch.inf, dtype=torch.float64, device=points.device)
    for rows in wanted.nonzero()[:, 0].split(chunk_size(points.device, points[0].numel())):
        energies[rows] = potential(points[rows])
    return energies


def exact_space(potential: Potential) -> Space:
    if (evaluator := evaluator_of(potential)).kind is not None:
        raise TypeError(f"draws are reweighted by exact energies, and not to a {evaluator.kind}")
    return evaluator.space


def lies_in(new: Space, old: Space) -> bool:
    new, old = new.on(CPU), old.on(CPU)
    shapes = [(x.layout.shape, x.periods, x.dim, x.steps, x.measure) for x in (new, old)]
    if shapes[0] != shapes[1]:
        return False
    if new.names != old.names and set(new.names) == set(old.names):
        return False
    for index, (low, high) in old.bounds.items():
        own = new.bounds.get(index, (-math.inf, math.inf))
        if (own[0] < low or own[1] > high) and not old.steps:
            return False
    points = new(REACH * Random(0, "space", CPU).normal(TRIED, new.dim) / new.dim**0.25)[0]
    return not (new.contains(points) & ~old.contains(points)).any()


def doubts(ensemble: Ensemble) -> Iterator[str]:
    """A change of target is judged more strictly than a fit, whose model has been challenged."""
    size, top = ensemble.ess * len(ensemble), float(ensemble.weights.max())
    notable = top * len(ensemble) > NOTABLE and top**2 * size > NOTABLE_VARIANCE
    start = "The draws cannot speak for the new potential, so errors may be far too small: "
    if ensemble.ess < DEGENERATE_ESS / 4 or size < min(FEWEST_EFFECTIVE, len(ensemble) / 4):
        yield f"{start}they are worth only {size:,.0f} of their {len(ensemble):,}."
    elif len(neglected_rows(draws_of(ensemble))) or (notable and ensemble.pareto_k > HEAVY):
        yield f"{start}their weights have a heavy tail (Pareto k = {ensemble.pareto_k:.2f})."


def _unseen_basins(found: Ensemble, potential: Potential) -> Iterator[str]:
    """One that was too faint to be drawn may now hold the mass, and no weight could show that."""
    if not (basin_draws := draws_of(found).basin_draws) or not (drawn := basin_draws()):
        return
    points, log_reach = drawn
    log_weights = log_reach - energies_of(potential, points, log_reach.isfinite())
    if (log_weights > -torch.inf).any():
        other = Ensemble(points, weightless_if_lost(log_weights), found.names)
        if falls_short(found.log_z, other.log_z):
            yield (
                "The new potential has mass in a basin that the draws lack: with it, log Z is "
                f"about {other.log_z}, and not {found.log_z}."
            )


def _on(space: Space | None, energy: EnergyFunction, ensemble: Ensemble) -> Potential:
    """A bare function gets the draws' own domain."""
    potential = as_potential(energy, len(ensemble.names))
    potential._space = space.on(CPU) if space else potential._space  # noqa: SLF001
    return potential
