"""A model that a learner offers, and how well it has done."""

from dataclasses import dataclass

from torch import Tensor

from .._storage.codec import record
from ..diagnostics._score import UNSCORED, Score
from ..ensemble._estimate import Estimate
from ..flows._transport import Transport
from ..models._composed import Defence, Pushed, defended
from ..models._model import Model
from ..models._sample import Sample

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
