"""The user's own samples, in place of a tempering run."""

import math
import zlib
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from .._run.random import Random
from .._run.run import Run
from ..diagnostics._references import energy_warnings
from ..diagnostics._report import TemperingReport
from ..ensemble._estimate import Estimate
from ..models._model import Model, Normal
from ..moves._move import Move, Tuning
from ..moves._tuned import TunedMove, choose_move
from ..potentials._energy import TargetEnergy
from ..potentials._path import Path, State
from ..potentials._symmetries import check_symmetries
from ._references import ReferenceSet, Rungs

LEAST_USED, MOST_USED = 8192, 65_536  # enough to train on; more add calls and no accuracy
ROUGH_CHAINS = 32  # enough to tune a step
GROUPS, BLOCKS = 8, 16  # of consecutive rows: the blocks are dealt out to the groups in turn
MOVES, TUNED_POINTS = 16, 2048  # enough to settle a step, and to fit a preconditioner
POINTS_SHARE, MOVES_SHARE = 0.1, 0.3  # of a budget
# A mode makes up for a higher energy by its volume. Along one coordinate, float64 resolves widths
# in a ratio of 2^53, or e^37, and what is left beyond that weighs e^-100 of the rest.
ABSURD, ABSURD_PER_DIM = 100, 37
SPREADS = 20  # of the energies below the median: references that are all too hot lose no rows
MANY_ABSURD = 0.1  # more than a burn-in explains


def fingerprint(samples: dict[float, Tensor]) -> dict[float, str]:
    """What a checkpoint knows them by."""
    return {t: f"{zlib.crc32(x.cpu().numpy().tobytes()):08x}" for t, x in samples.items()}


def adopt(
    samples: dict[float, Tensor],
    target: TargetEnergy,
    base: Model | None,
    run: Run,
    random: Random,
    rough: bool,
) -> ReferenceSet:
    """A few moves at each rung mend the samples' local faults. Weights mend the rest.

    If `rough` ones will do, since chains go on from them, only a few move, to tune the step.
    """
    target.evaluator.check_supports("references")
    longest = min(max(LEAST_USED, *map(len, samples.values())), MOST_USED)
    size = run.budget.count(longest, POINTS_SHARE, len(samples), GROUPS * BLOCKS)
    size -= size % (GROUPS * BLOCKS)
    moves = run.budget.length(MOVES, MOVES_SHARE, size * len(samples))
    points, rows = zip(*(_dealt(x, size, target) for x in samples.values()), strict=True)
    given, ladder = torch.stack(points), (0.0, *samples)
    run.recognise("references", target, points[-1])
    t, move = given.new_tensor(ladder[1:])[:, None], choose_move(None, target)
    work = partial(_relax, given, torch.stack(rows), move, moves, base, target, t, rough, random)
    # The step's result has a third part only if some rows were left out.
    tuning, state, *absurd = run.once("references", work, random)
    path = Path(base or cover_of(_without(given, *absurd) if absurd else given, target), target)

    # Nothing reweights from the base's rung, so its energies are not needed.
    shape, unknown = (len(ladder), GROUPS, size // GROUPS), Estimate(0.0, math.inf)
    all_points = torch.cat([path.base.draw(random, 1, size), state.points])
    gaps = torch.cat([torch.full_like(state.gap[:1], torch.inf), state.gap])
    rungs = Rungs(
        ladder, [*all_points.view(*shape, -1)], [*gaps.view(shape)], len(ladder) * [unknown]
    )
    check_symmetries(target, state.points[-1])
    checks = run.once("checks", partial(energy_warnings, target, *rungs.coldest(path.base)), random)
    report = TemperingReport(
        ladder=ladder,
        log_z=unknown,
        warnings=(
            *checks,
            *(text for mask in absurd for text in _absurd_warnings(mask, rows)),
        ),
        **run.meter.read()._asdict(),
    )
    return ReferenceSet(path, rungs, TunedMove(move, tuning), report)


def _dealt(points: Tensor, size: int, target: TargetEnergy) -> tuple[Tensor, Tensor]:
    """`size` points in free coordinates, and their rows.

    Runs may come one after another, each in its own basin. Dealing gives every group a part of
    each, so that no basin is wholly held out.
    """
    points = _inside(points, target)
    rows = torch.arange(size, device=target.device) * len(points) // size
    rows = rows.view(BLOCKS, GROUPS, -1).transpose(0, 1).flatten()
    return target.space.inverse(points[rows])[0], rows


def _inside(points: Tensor, target: TargetEnergy) -> Tensor:
    points = points.to(target.device)
    if len(outside := (~target.space.contains(points)).nonzero()):
        raise ValueError(f"row {int(outside[0])} of references lies outside the bounds")
    return points


def checked_rows(points: Tensor, target: TargetEnergy) -> Tensor:
    """Some of the rows as free points, without any that are absurd."""
    target.evaluator.check_supports("references")
    rows = torch.arange(0, len(points), math.ceil(len(points) / LEAST_USED), device=target.device)
    free = target.space.inverse(_inside(points, target)[rows])[0]
    energies = target.value(free)
    target.check()
    if len(walled := rows[energies.isinf()]):
        raise ValueError(f"row {int(walled.min())} of references has infinite energy")
    return free[~_absurd(energies[None], target.space.dim)[0]]


def cover_of(points: Tensor, target: TargetEnergy) -> Model:
    points = points.flatten(0, 1)
    if not (spread := points.std(0)).all():
        name = target.space.box.names[int(spread.argmin())]
        raise ValueError(f"the references do not vary along {name!r}")
    return Normal(points.mean(0), spread, target.space.periodic)


def _relax(
    given: Tensor,
    rows: Tensor,
    move: Move,
    moves: int,
    base: Model | None,
    target: TargetEnergy,
    t: Tensor,
    rough: bool,
    random: Random,
) -> tuple[Tuning, State] | tuple[Tuning, State, Tensor]:
    # The target comes first, since a base that covered the absurd rows would be far too wide.
    points = target.space.wrap_angles(given)
    distinct, places = points.flatten(0, 1).unique(dim=0, return_inverse=True)
    energies, gradients = (x[places.view(rows.shape)] for x in target.value_and_gradient(distinct))
    target.check()
    base_energies = base.value(points) if base else torch.zeros_like(energies)
    if len(walled := rows[energies.isinf() | base_energies.isinf()]):
        raise ValueError(f"row {int(walled.min())} of references has infinite energy")
    absurd = _absurd((1 - t) * base_energies + t * energies, target.space.dim)
    given, points, energies, gradients = (
        _without(x, absurd) for x in (given, points, energies, gradients)
    )
    base = base or cover_of(given, target)
    base_energies, base_gradients = base.value_and_gradient(points)
    state = State(points, base_energies, energies, base_gradients, gradients)
    density = Path(base, target).rungs(t)
    few = random.permutation(points.shape[1])[:TUNED_POINTS]
    tuned = TunedMove.fitted(move, state.map(lambda x: x[:, few]), density, random)
    if rough:
        tuned = tuned.warmed_up(
            state.map(lambda x: x[:, few[:ROUGH_CHAINS]]), density, random, moves
        )[0]
    else:
        tuned, state = tuned.warmed_up(state, density, random, moves)
    density.check()
    return (tuned.tuning, state, absurd) if absurd.any() else (tuned.tuning, state)


def _absurd(energies: Tensor, dim: int) -> Tensor:
    """Which of each rung's points lie too high for any mode that has weight.

    Only differences of energy enter, so neither units nor an added constant matter.
    """
    median = energies.median(1, keepdim=True).values
    spread = median - energies.quantile(0.25, dim=1, keepdim=True)
    return energies - median > ABSURD + ABSURD_PER_DIM * dim + SPREADS * spread


def _without(values: Tensor, absurd: Tensor) -> Tensor:
    """Each rung `(size, ...)` filled evenly from its other points, in their order."""
    size = absurd.shape[1]
    places = torch.arange(size, device=absurd.device)
    kept = [rung[~mask] for rung, mask in zip(values, absurd, strict=True)]
    return torch.stack([rung[places * len(rung) // size] for rung in kept])


def _absurd_warnings(absurd: Tensor, rows: tuple[Tensor, ...]) -> Iterator[str]:
    shares = absurd.double().mean(1)
    if shares[rung := int(shares.argmax())] > MANY_ABSURD:
        yield (
            f"{shares[rung]:.0%} of the references were left out for their huge energies, first "
            f"row {int(rows[rung][absurd[rung]].min())}. Unless they are a burn-in, check the "
            "units and the columns: a mode that only they show is missed."
        )
