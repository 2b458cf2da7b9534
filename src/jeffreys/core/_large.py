"""The modes of a large target, as references and as a model."""

import math
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from .._run.random import Random
from .._storage.codec import record
from ..diagnostics._references import energy_warnings
from ..diagnostics._report import TemperingReport
from ..ensemble._estimate import Estimate, as_evidence
from ..ensemble._weights import systematic_indices
from ..explore._basins import Basins
from ..explore._references import ReferenceSet, Rungs
from ..learners._mode import CHAINS, FEW_LEAPFROGS
from ..learners._modes import Modes
from ..learners._task import Candidate, Chains, Lesson
from ..models._composed import Defence, DefensiveMixture, carried
from ..models._model import Model, Normal, Sample
from ..moves._hmc import HMC
from ..moves._random_walk import RandomWalk
from ..moves._tuned import TunedMove
from ..potentials._energy import TargetEnergy
from ..potentials._path import Path
from ..potentials._symmetries import check_symmetries

LEAST_SHARE = 0.01  # of the draws for a light mode, so that its weight is measured too
TUNING_MOVES = 8  # the step starts near its best, so a few settle it
UNMIXED = (
    "The chains did not mix, so estimates may be off by more than their errors. The target may "
    "have barriers or funnels that the fit could not undo. Pass tempering=jf.TemperingOptions("
    "chains=32) to use parallel tempering instead, which is much slower."
)


@record("learnt modes")
class LearntModes(NamedTuple):
    """Those that have mass.

    Attributes:
        chains: `(chains, moves, ...)`, of each mode by its weight.
        log_z: by bridge sampling.
        complete: unless a walker was left that may lead to another mode.
        basins: of the search, if they had one of their own.
    """

    chains: Sample
    move: TunedMove
    log_z: Estimate
    number: int
    mixed: bool = True
    complete: bool = True
    warnings: tuple[str, ...] = ()
    lesson: Lesson | None = None
    basins: Basins | None = None


def learnt(modes: Modes, target: TargetEnergy, random: Random) -> LearntModes:
    parts = Sample.joined(*(x.mode.references for x in modes.heavy))
    log_z, errors = parts.energies.new_tensor(
        [(x.log_z.value, x.log_z.error) for x in modes.heavy]
    ).T
    rows = systematic_indices(log_z.repeat_interleave(CHAINS), CHAINS, random)
    chains = parts.rows(rows[random.permutation(CHAINS)])
    error = (log_z.softmax(0) * errors).norm().nan_to_num(math.inf, math.inf)
    seen = Sample(chains.points.flatten(0, 1), chains.energies.flatten())
    check_symmetries(target, seen.points)
    move = HMC(FEW_LEAPFROGS) if target.differentiable else RandomWalk()
    density = Path(Normal.over(seen.points, target.space.periodic), target).rungs(1)
    with target.forgiving():
        state = move.init(chains.points[None, :, -1], density)
        first = TunedMove.fitted(move, state, density, random)
        tuned = first.warmed_up(state, density, random, TUNING_MOVES)[0]
    lesson = _lesson(modes, seen, log_z)
    return LearntModes(
        chains,
        tuned,
        Estimate(float(log_z.logsumexp(0)), float(error)),
        len(modes.heavy),
        modes.have_mixed,
        modes.complete,
        energy_warnings(target, *seen),
        lesson if target.differentiable else lesson._replace(chains=None),
    )


def as_references(
    modes: LearntModes,
    target: TargetEnergy,
    base: Model | None,
    basins: Basins | None,
    random: Random,
) -> ReferenceSet:
    """There are no `basins` if the walkers came from the user's references."""
    run, (points, energies) = target.evaluator.run, modes.chains
    run.recognise("modes", target, points[:, -1])
    path = Path(base or Normal.over(points.flatten(0, 1), target.space.periodic), target)
    rungs = Rungs(
        (0.0, 1.0),
        [path.base.draw(random, *energies.shape), points],
        [torch.full_like(energies, torch.inf), energies - path.base.value(points)],
        [Estimate(0.0, math.inf), modes.log_z],
    )
    report = TemperingReport(
        ladder=rungs.ladder,
        log_z=as_evidence(modes.log_z, target.space.layout.no_evidence),
        chains=CHAINS if basins else 0,
        modes=modes.number,
        searched=target.space.ranges(basins.region) if basins else {},
        screened=(basins.screened or basins.started) if basins else 0,
        warnings=modes.warnings if modes.mixed or run.budget.capped else (UNMIXED, *modes.warnings),
        **run.meter.read()._asdict(),
    )
    is_whole = modes.mixed and modes.complete and not (basins and basins.cut_short)
    return ReferenceSet(
        path, rungs, modes.move, report, cut_short=not is_whole, converged=modes.mixed
    )


def _lesson(modes: Modes, references: Sample, log_z: Tensor) -> Lesson:
    """Behind the map of the only mode, or else a mixture of them all."""
    first, *others = (x.mode for x in modes.heavy)
    if not others:
        references = carried(first.map.inverse, references)
        return Lesson(
            references,
            source=first.source,
            coordinates=first.map,
            chains=Chains(first.move, references.points[:CHAINS]),
            candidate=Candidate.of(first.source, references),
            of_modes=True,
        )
    # The less the weights are known, the more alike the shares.
    doubt = max(min(x.log_z.error, x.bounds[1] - x.bounds[0]) for x in modes.heavy)
    shares = (log_z / max(1, doubt)).softmax(0) + LEAST_SHARE
    parts = map(Defence, (x.model for x in others), (shares / shares.cumsum(0))[1:].tolist())
    model = reduce(DefensiveMixture, parts, first.model)
    return Lesson(references, candidate=Candidate.of(model, references), of_modes=True)
