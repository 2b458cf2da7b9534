"""What a learner is given, and what it hands on to the next."""

import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from torch import Tensor

from .._plan import Plan
from .._run.random import Random
from .._run.run import Run
from .._storage.codec import record
from ..diagnostics._score import UNSCORED, Score
from ..ensemble._estimate import Estimate
from ..explore._references import ReferenceSet
from ..flows._transport import Transport
from ..models._composed import Defence, Pushed, carried, defended
from ..models._model import MAX_SCORED, Model, Normal, Sample
from ..moves._tuned import TunedMove
from ..potentials._energy import TargetEnergy
from ..potentials._path import Path
from ..potentials._transformed import Reparametrised
from ..smc._stage import Coordinates, Emulation
from ._mixture import MixtureFit

MISS_COST = 0.1  # so that a model which misses references is never good enough


@record("candidate")
@dataclass(frozen=True)
class Candidate:
    """A flow, which may be the identity, from the stage's source or from one of its own.

    Attributes:
        held_out: references that it was not fitted to, if not the usual ones.
        log_weights: of the fresh draws that it was scored on.
        theta: the balance of the loss; `None` if no step improved on the start.
        settled: whether all the mass that it was seen to neglect has been weighed.
    """

    flow: Transport
    score: Score = UNSCORED
    source: Model | None = None
    defence: Defence | None = None
    held_out: Sample | None = None
    log_weights: Tensor | None = None
    log_z: Estimate | None = None
    theta: float | None = None
    steps: int = 0
    skipped_steps: int = 0
    settled: bool = True

    @classmethod
    def of(cls, model: Model, held_out: Sample | None = None) -> "Candidate":
        """With no flow, and not yet scored."""
        flow = Transport(model.periodic.tolist()).to(model.mean.device)
        return cls(flow, source=model, held_out=held_out)

    @property
    def cost(self) -> float:
        return self.score.cost + (MISS_COST if self.score.misses else 0)

    def model(self, source: Model) -> Model:
        return defended(Pushed(self.source or source, self.flow), self.defence)


@record("chains")
class Chains(NamedTuple):
    """At the target, ready to go on."""

    move: TunedMove
    points: Tensor


@record("lesson")
class Lesson(NamedTuple):
    """What has been learnt of a stage's target. All of it lies behind the `coordinates`, if any.

    Attributes:
        references: the paper's mu_k, chain after chain. The last eighth is held out.
        seeds: walkers from every basin that may have much of the mass.
        source: a normal for flows to start from, in place of the density before the stage.
        candidate: the latest learner's offer.
        from_base: a flow to the same target, which the next stage of a ladder may undo.
        of_modes: whether the candidate is made of modes that walkers have challenged already.
        most_seen: archived points that can challenge it, if its density is dear.
        emulation: carries the candidate's draws nearer to the target, at no call.
    """

    references: Sample
    seeds: Tensor | None = None
    mixture: MixtureFit | None = None
    source: Model | None = None
    coordinates: Coordinates | None = None
    chains: Chains | None = None
    candidate: Candidate | None = None
    from_base: Candidate | None = None
    of_modes: bool = False
    most_seen: int = sys.maxsize
    emulation: Emulation | None = None

    def with_references(self, more: Sample) -> "Lesson":
        return self._replace(references=self.references.merged(more))

    def offering(self, candidate: Candidate | None) -> "Lesson":
        return self._replace(candidate=candidate)


@dataclass(frozen=True)
class Task:
    """Find a model of U_end, starting from U_start.

    Attributes:
        before: the density at the start.
        archived: points that any model must explain, with their energies under U_end.
        best: the best that the learners so far have offered.
        tempered: references at every rung.
        show: takes each lesson whose candidate is the best so far.
    """

    plan: Plan
    random: Random
    path: Path
    before: Model
    archived: Sample
    lesson: Lesson
    tempered: ReferenceSet
    start: float = 0.0
    end: float = 1.0
    best: Candidate | None = None
    show: Callable[[Lesson], None] = lambda _: None

    @property
    def run(self) -> Run:
        return self.plan.run

    @property
    def source(self) -> Model:
        return self.lesson.source or self.before

    @cached_property
    def target(self) -> TargetEnergy:
        """In the lesson's coordinates."""
        target, coordinates = self.path.partway(self.end), self.lesson.coordinates
        return Reparametrised(target, coordinates) if coordinates else target

    @property
    def seen(self) -> Sample:
        """The archived points, in the lesson's coordinates."""
        coordinates, seen = self.lesson.coordinates, self.archived.thinned(self.lesson.most_seen)
        return carried(coordinates.inverse, seen) if coordinates else seen

    @property
    def candidate(self) -> Candidate:
        assert self.lesson.candidate
        return self.lesson.candidate

    def knowing(self, lesson: Lesson) -> "Task":
        return replace(self, lesson=lesson)

    def behind(self, coordinates: Coordinates, references: Sample) -> "Task":
        """A fresh start on the input side of a map, where these references lie."""
        source = Normal.over(references.points, self.target.space.periodic)
        return self.knowing(Lesson(references, source=source, coordinates=coordinates))

    def held_out(self, candidate: Candidate) -> Sample:
        return (candidate.held_out or self.lesson.references.split()[1]).thinned(4 * MAX_SCORED)

    def show_if_best(self, candidate: Candidate) -> None:
        if not self.best or candidate.score.cost < self.best.score.cost:
            self.show(self.lesson.offering(candidate))


Learner = Callable[[Task], Lesson]
