"""The same draws, weighted to another potential."""

import math
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from .._fit import fit
from .._run.arguments import CPU
from .._run.random import Random
from .._run.runtime import chunk_size, plain_autograd
from ..diagnostics._score import NOTABLE_MISS
from ..diagnostics._weights import DEGENERATE_ESS, exceeds, neglected_rows
from ..ensemble._draws import HEAVY, Draws, Origin
from ..ensemble._ensemble import Ensemble, as_ensemble, draws_of
from ..ensemble._weights import weightless_if_lost
from ..generator._generator import is_same_space, known_centres, with_hints
from ..potentials._evaluator import EnergyFunction
from ..potentials._potential import Potential, as_potential, evaluator_of
from ..potentials._setting import Setting
from ..spaces._space import Space
from ._look import Look, look

FEWEST_EFFECTIVE = 100  # draws, below which an error is itself little more than a guess
NOTABLE = 30.0  # times the mean weight. A heavy tail that stays below it does no harm
NOTABLE_VARIANCE = 0.02  # nor does one whose top makes less of the variance, among very many draws
TRIED, REACH = 64, 3.0  # points of a space, and their spread in its free coordinates
LINE = -math.inf, math.inf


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
    seed, log_reach = _seed_of(draws), draws.log_weights + draws.energies
    draws = replace(draws, points=carried(draws.points, ensemble.names, space))
    energies = energies_of(potential, draws.points, draws.log_weights > -torch.inf)
    found = with_energies(draws, log_reach, energies, space) if energies.isfinite().any() else None
    if found is None or any(doubts(found)):
        return _fresh(potential, draws, None, seed)
    if not draws.origin:  # only a whole fit can then show what they lack
        fresh = _fresh(potential, draws, None, seed)
        return fresh if fresh.log_z.bound or exceeds(fresh.log_z, found.log_z, 3, 0) else found
    seen, draws = _look_at(potential, draws_of(found), draws.origin, seed), draws_of(found)
    if len(seen.strays) or seen.unreached.shares.sum() > max(found.log_z.error, NOTABLE_MISS):
        return _fresh(potential, draws, seen.strays if len(seen.strays) else None, seed)
    resolution = draws.resolution + seen.resolution
    return as_ensemble(
        replace(draws, unreached=seen.unreached, resolution=resolution), space.layout
    )


def _seed_of(draws: Draws) -> int:
    """So that the same draws always give the same result."""
    return zlib.crc32(draws.log_weights[:TRIED].cpu().numpy().tobytes())


def _look_at(potential: Potential, draws: Draws, origin: Origin, seed: int) -> Look:
    setting = Setting.checked(
        evaluator_of(potential), None, draws.points.device, draws.points.dtype
    )
    run, names = setting.new_run(seed, False), potential.names
    with run.running({"look": seed}):
        target, base = setting.ends(run, random := run.random("look"))
        if (hints := known_centres(origin.generator)) is not None:
            hints = carried(hints, origin.space.names, target.space).flatten(1).double()
            hints = hints[target.space.contains(hints)]
            hints = target.space.inverse(hints)[0] if len(hints) else None

        def log_reach(points: Tensor) -> Tensor:
            return origin.log_reach(carried(points, names, origin.space))

        return look(target, base, draws, log_reach, hints, random)


def _fresh(potential: Potential, old: Draws, strays: Tensor | None, seed: int) -> Ensemble:
    """To pool the old draws with these would cost a call at each, as one more of these does."""
    origin, space, start = old.origin, exact_space(potential), None
    if origin and origin.space.names == space.names and is_same_space(origin.space, space):
        start = origin.generator if strays is None else with_hints(origin.generator, strays)
    generator = fit(
        potential,
        start=start,
        seed=seed,
        progress=False,
        device=old.points.device,
        dtype=old.points.dtype,
    )
    return generator.sample(len(old.points), seed=seed)


def carried(points: Tensor, names: Sequence[str], space: Space) -> Tensor:
    """Points with these columns as those of a space: in its order, and with its fixed values."""
    if space.layout.is_array:
        return points
    if tuple(names) != space.names and set(names) == set(space.names):
        points = points[:, list(map(list(names).index, space.names))]
    if space.constants:
        points = points.clone()
        points[:, list(space.constants)] = points.new_tensor(list(space.constants.values()))
    return points


def with_energies(draws: Draws, log_reach: Tensor, energies: Tensor, space: Space) -> Ensemble:
    """`log_reach` is the volume that each draw stands for, which is its weight at energy 0."""
    log_weights = weightless_if_lost(log_reach - energies)
    if not (log_weights > -torch.inf).any():
        raise ValueError("the potential's energy is +inf at every draw")
    new = replace(
        draws,
        log_weights=log_weights,
        energies=energies,
        space=space,
        unreached=None,
        witnesses=None,
        usual_variance=None,
        resolution=float(log_weights.softmax(0).max()),  # an unseen draw may weigh as much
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
    if set(new.names) == set(old.names):
        places = dict(enumerate(map(old.names.index, new.names)))
    else:
        places = {k: k for k in range(len(new.names))}
    shapes = [(x.layout.shape, x.dim, x.steps, x.measure) for x in (new, old)]
    if shapes[0] != shapes[1] or {places[k] for k in new.constants} != set(old.constants):
        return False
    if {places[k]: ends for k, ends in new.periods.items()} != old.periods:
        return False
    for index, place in places.items():
        own, (low, high) = new.bounds.get(index, LINE), old.bounds.get(place, LINE)
        if (own[0] < low or own[1] > high) and not old.steps:
            return False
    points = new(REACH * Random(0, "space", CPU).normal(TRIED, new.dim) / new.dim**0.25)[0]
    return not (new.contains(points) & ~old.contains(carried(points, new.names, old))).any()


def doubts(ensemble: Ensemble) -> Iterator[str]:
    """A change of target is judged more strictly than a fit, whose model has been challenged."""
    size, top = ensemble.ess * len(ensemble), float(ensemble.weights.max())
    notable = top * len(ensemble) > NOTABLE and top**2 * size > NOTABLE_VARIANCE
    start = "The draws cannot speak for this potential, so log Z is only a lower bound: "
    if ensemble.ess < DEGENERATE_ESS / 4 or size < min(FEWEST_EFFECTIVE, len(ensemble) / 4):
        yield f"{start}they are worth only {size:,.0f} of their {len(ensemble):,}."
    elif len(neglected_rows(draws_of(ensemble))) or (notable and ensemble.pareto_k > HEAVY):
        yield f"{start}their weights have a heavy tail (Pareto k = {ensemble.pareto_k:.2f})."


def _on(space: Space | None, energy: EnergyFunction, ensemble: Ensemble) -> Potential:
    """A bare function gets the draws' own domain."""
    if space is None:
        raise TypeError("a pickled ensemble no longer has its space, so pass a Potential")
    potential = as_potential(energy, len(ensemble.names))
    potential._space = space.on(CPU)  # noqa: SLF001
    return potential
