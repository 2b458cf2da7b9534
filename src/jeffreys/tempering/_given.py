"""The user's own samples, in place of a tempering run."""

import math
import os
import zlib
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._run.arguments import as_float64, as_points, real_number
from .._run.random import Random
from .._run.run import Run
from ..diagnostics._references import energy_warnings, repeatability_warnings
from ..diagnostics._report import TemperingReport
from ..ensemble._estimate import Estimate
from ..moves._move import Move, Tuning
from ..moves._tuned import TunedMove, choose_move
from ..potentials._base_energy import BaseEnergy
from ..potentials._energy import TargetEnergy
from ..potentials._path import Path, State, Tempered
from ._references import ReferenceSet, Rungs

FEWEST, LEAST_USED, MOST_USED = 32, 8192, 65_536
GROUPS, BLOCKS = 8, 16  # of consecutive rows: the blocks are dealt out to the groups in turn
MOVES, TUNED_POINTS = 16, 2048
POINTS_SHARE, MOVES_SHARE = 0.1, 0.3  # of a budget


def read_samples(source: Any, dim: int) -> dict[float, Tensor]:
    """Checked `(n, dim)` points by rising t, from an array, a mapping or a NumPy file."""
    if isinstance(source, str | os.PathLike):
        source = _loaded(source)
    by_t = source if isinstance(source, Mapping) else {1.0: source}
    samples = {}
    for key, values in by_t.items():
        t = real_number("a key of references", key, 0, 1)
        name = f"references[{t:g}]" if len(by_t) > 1 else "references"
        points = as_float64(name, values)
        samples[t] = as_points(name, points[:, None] if points.ndim == dim == 1 else points, dim)
        if len(points) < FEWEST:
            raise ValueError(f"{name} needs at least {FEWEST} rows, got {len(points)}")
    if 1 not in samples:
        raise ValueError(f"references must include the target, t = 1; got t = {list(samples)}")
    return {t: samples[t] for t in sorted(samples) if t}  # the base is drawn exactly


def fingerprint(samples: dict[float, Tensor]) -> dict[float, str]:
    """What a checkpoint knows them by."""
    return {t: f"{zlib.crc32(x.cpu().numpy().tobytes()):08x}" for t, x in samples.items()}


def _loaded(file: str | os.PathLike[str]) -> Any:
    try:
        contents = np.load(file, allow_pickle=False)
    except (EOFError, ValueError) as error:
        raise ValueError(f"{file} is not a .npy or .npz file of numbers") from error
    if isinstance(contents, np.ndarray):
        return contents
    with contents:
        if len(contents) == 1:
            return contents[contents.files[0]]
        if {"ladder", "points"} <= set(contents):
            ladder, points = contents["ladder"].ravel().tolist(), contents["points"]
            if len(ladder) == len(points):
                return dict(zip(ladder, points, strict=True))
        shapes = {name: array.shape for name, array in contents.items()}
    raise ValueError(
        f"{file} must hold one array, or `points` (rungs, n, dim) with a `ladder` (rungs,); "
        f"it holds {shapes}"
    )


def adopt(
    samples: dict[float, Tensor],
    target: TargetEnergy,
    base: BaseEnergy | None,
    run: Run,
    random: Random,
) -> ReferenceSet:
    """A few moves at each rung mend the samples' local faults. Weights mend the rest."""
    target.evaluator.check_supports("references")
    longest = min(max(LEAST_USED, *map(len, samples.values())), MOST_USED)
    size = run.budget.count(longest, POINTS_SHARE, len(samples), GROUPS * BLOCKS)
    size -= size % (GROUPS * BLOCKS)
    moves = run.budget.count(MOVES, MOVES_SHARE, size * len(samples))
    points, rows = zip(*(_dealt(x, size, target) for x in samples.values()), strict=True)
    path, ladder = Path(base or _cover(torch.cat(points), target), target), (0.0, *samples)
    run.recognise("references", target, points[-1])
    t = points[0].new_tensor(ladder[1:])[:, None]
    move = choose_move(None, target)
    work = partial(
        _relax, torch.stack(points), torch.stack(rows), move, moves, path.rungs(t), random
    )
    tuning, state = run.step("references", work, random)

    # Nothing reweights from the base's rung, so its energies are not needed.
    shape, unknown = (len(ladder), GROUPS, size // GROUPS), Estimate(0.0, math.inf)
    all_points = torch.cat([path.base.draw(random, 1, size), state.points])
    gaps = torch.cat([torch.full_like(state.gap[:1], torch.inf), state.gap])
    rungs = Rungs(
        ladder, [*all_points.view(*shape, -1)], [*gaps.view(shape)], len(ladder) * [unknown]
    )
    seen = target, *rungs.coldest(path.base)
    report = TemperingReport(
        ladder=ladder,
        acceptance=(),
        swap_rates=(),
        round_trips=0,
        effective_size=0.0,
        log_z=unknown,
        chains=0,
        scans=0,
        searched={},
        warnings=(*energy_warnings(*seen), *repeatability_warnings(*seen)),
        **run.meter.read()._asdict(),
    )
    return ReferenceSet(path, rungs, TunedMove(move, tuning), report)


def _dealt(points: Tensor, size: int, target: TargetEnergy) -> tuple[Tensor, Tensor]:
    """`size` points in free coordinates, and their rows.

    Runs may come one after another, each in its own basin. Dealing gives every group a part of
    each, so that no basin is wholly held out.
    """
    points = points.to(target.device)
    if len(outside := (~target.space.contains(points)).nonzero()):
        raise ValueError(f"row {int(outside[0])} of references lies outside the bounds")
    rows = torch.arange(size, device=target.device) * len(points) // size
    rows = rows.view(BLOCKS, GROUPS, -1).transpose(0, 1).flatten()
    return target.space.inverse(points[rows])[0], rows


def _cover(points: Tensor, target: TargetEnergy) -> BaseEnergy:
    if not (spread := points.std(0)).all():
        name = target.space.names[int(spread.argmin())]
        raise ValueError(f"the references do not vary along {name!r}")
    return BaseEnergy(points.mean(0), spread, target.space.periodic)


def _relax(
    points: Tensor, rows: Tensor, move: Move, moves: int, density: Tempered, random: Random
) -> tuple[Tuning, State]:
    state = density.evaluate(points)
    density.check()
    if len(walled := rows[state.gap.isinf()]):
        raise ValueError(f"row {int(walled.min())} of references has infinite energy")
    few = random.permutation(points.shape[1])[:TUNED_POINTS]
    tuned = TunedMove.fitted(move, state.map(lambda x: x[:, few]), density, random)
    tuned, state = tuned.warmed_up(state, density, random, moves)
    density.check()
    return tuned.tuning, state
