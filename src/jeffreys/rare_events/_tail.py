"""The probability that a score exceeds a level."""

import math
from dataclasses import replace

from .._run.progress import Tick
from ..ensemble._weights import log_mean_exp
from ..potentials._path import State
from ._adaptation import FEWEST_POINTS, Adaptation, Adapted, enough, scaled
from ._biased import Biased
from ._charts import Model, charts_for
from ._climb import TURNS, USUAL_LEVELS, Above, Climb
from ._faces import find_faces
from ._proposal import Drawn, Models
from ._result import TailProbability, summarised
from ._score import Score
from ._scouts import SCOUT_TURNS, scout, wide_hits
from ._start import Start
from ._stepping import affordable_size, step_through

CHAINS, FEWEST_CHAINS = 320, 12  # at a level: 580 points pass it, enough for a few normals
CLIMB_SHARE, CLIMB_ENDS_AT = 0.3, 0.6  # of a cap; it may take twice its share, not to fall short
WIDE_SHARE, SCOUT_SHARE = 0.03, 0.04  # of a cap: small, since a search may be made five times
FACE_SHARE = 0.25  # of a cap at most; an event of one or two parts stops far below it
ROUND_SHARE = 0.05  # of a cap, so that a few rounds leave most of the rest to the final draws
WIDE_DRAWS, SCOUTS, SCOUTINGS = 4096, 64, 4  # a part with a twentieth of the hits gets 3 scouts
NEGLECTED = 20.0  # times the usual weight, above which a scout has found something new
NEEDED = 0.2  # a share of the draws. Faces get less where normals do better, as on a sphere
SCOUTED_SHARE = 0.3  # of the draws, until such a part has been weighed
ROUND, ROUND_EACH = 4096, 12  # draws; for each effective point that a refit needs
WANTED_ERROR, FEWEST_DRAWS, MOST_DRAWS = 0.01, 20_000, 400_000  # the fewest are for the curve
POOR = 0.003  # effective points for each draw; stepping through the levels is then the cheaper
OVERLOOKED = 0.01  # of the references, so that one stray chain does not condemn a proposal
SURPRISE = 4.0  # final draws that are worth so much less than their round have found new ground

MORE_PARTS = (
    "Each search for other parts of the event found more. Some may still be missing, so its "
    "probability may be too low."
)
FEW_CHAINS = (
    "So few calls allow only a dozen chains. If the event has several parts, some may be lost, and "
    "its probability too low."
)
NO_MODEL = (
    "No model of the event fits it well, so its probability may be off by more than its error. "
    "Allow more calls."
)


class Tail:
    """Climb to the event, look for other parts of it, fit a proposal, and draw from that."""

    def __init__(self, start: Start, score: Score, level: float, cap: float, tick: Tick) -> None:
        self.start, self.score, self.level, self.cap, self.tick = start, score, level, cap, tick
        self.random, self.doubts = start.random, list[str]()
        self.faces_cut_short: Model | None = None
        self.points, self.log_z = start.first_draws()
        # A generator that anneals has a target that normals do not fit, so local moves must help.
        forces = start.target.differentiable and start.calls > 1
        self.density = Biased(start.target, score, self.points.std(0), forces)
        chains = self._count(CHAINS, CLIMB_SHARE / USUAL_LEVELS / TURNS, FEWEST_CHAINS)
        self.doubts += [FEW_CHAINS] * (chains == FEWEST_CHAINS)
        self.climb = Climb(self.density, charts_for(start, self.points), chains, self.random, tick)
        size = self._count(max(ROUND, ROUND_EACH * enough(self.points.shape[1])), ROUND_SHARE)
        self.adaptation = Adaptation(self.climb, level, size, cap)

    def estimate(self) -> TailProbability:
        climb, wanted = self.climb, self.climb.chains * TURNS
        first = self.points[:: max(1, len(self.points) // wanted)][:wanted]
        references = climb.to(self.level, first, CLIMB_ENDS_AT * self.cap)
        if adapted := self._explored(references):
            if any(x is self.faces_cut_short and share > NEEDED for share, x in adapted.event):
                self.doubts.append(MORE_PARTS)
            drawn = self._final_draws(adapted, references)
        else:
            drawn = self.adaptation.draw([(1, climb.models[-1])], self.adaptation.size)
        rough = climb.least_log_probability if references else -math.inf
        found = summarised(drawn, self.level, self.log_z, rough, self.score, self.start.target)
        return replace(
            found, warnings=(*found.warnings, *list(dict.fromkeys(self.doubts)) * found.seen)
        )

    def _explored(self, references: State | None) -> Adapted | None:
        """Scouts go out until they find nothing that the models neglect."""
        faces, scouts = self._scouted(min(FACE_SHARE * self.cap, self._left() / 2))
        event = (self.adaptation.fitted(references) if references else []) + faces
        usual = self.adaptation.log_weights(event, references).median() if references else -math.inf
        new = self._neglected(event, scouts, float(usual))
        if not event + new:
            return None
        for _ in range(SCOUTINGS):
            adapted = self.adaptation.rounds(event + new)
            if not new or adapted.efficiency < POOR:
                return adapted
            if self._left() < 2 * (WIDE_SHARE + SCOUT_SHARE) * self.cap < math.inf:
                break
            event, usual = adapted.event, adapted.log_mass - math.log(adapted.efficiency)
            if not (new := self._neglected(event, self._scouted(0)[1], usual)):
                return adapted
        self.doubts.append(MORE_PARTS)
        return adapted._replace(efficiency=0)

    def _scouted(self, calls: float) -> tuple[Models, State | None]:
        """The faces that so many calls find, and scouts. Both set out from wide draws."""
        chart, event = self.climb.charts[-1], self.density.under(Above(self.level))
        count = self._count(SCOUTS, SCOUT_SHARE / SCOUT_TURNS, 0)
        with self.score.forgiving():
            hits = wide_hits(event, chart, self._count(WIDE_DRAWS, WIDE_SHARE), self.random)
            faces, cut_short = find_faces(hits.points[:, 0], chart, self.level, event, calls)
            scouts = scout(hits, event, chart, count, self.random)
        self.tick(1, "looking for other parts")
        self.faces_cut_short = self.faces_cut_short or (faces if cut_short else None)
        return [(1.0, faces)] if faces else [], scouts

    def _neglected(self, event: Models, scouts: State | None, usual: float) -> Models:
        """Of those scouts whose log-weights are far above the `usual` one."""
        if scouts and event:
            excess = self.adaptation.log_weights(event, scouts).median(1).values - usual
            scouts = scouts.map(lambda x: x[excess > math.log(NEGLECTED)])
        if not scouts or not len(scouts.points):
            return []
        together = scouts.map(lambda x: x.flatten(0, 1)[None])
        return scaled(self.adaptation.fitted(together), SCOUTED_SHARE)

    def _final_draws(self, adapted: Adapted, references: State | None, again: bool = True) -> Drawn:
        efficiency = min(adapted.efficiency, self._seen_from(references, adapted))
        if efficiency < POOR and (stepped := self._stepped(references)):
            return stepped
        wanted = max(1 / max(efficiency, POOR) / WANTED_ERROR**2, FEWEST_DRAWS)
        drawn = self.adaptation.draw(adapted.event, n := int(min(wanted, MOST_DRAWS, self._left())))
        surprised = SURPRISE * drawn.worth < efficiency * n and len(drawn.rows) >= FEWEST_POINTS
        if surprised and again and self._left() > 2 * n + self.adaptation.size:
            return self._final_draws(
                self.adaptation.rounds(adapted.event, drawn), references, False
            )
        if drawn.worth < POOR * n and (stepped := self._stepped(references)):
            return stepped
        if efficiency < POOR and not self.doubts:
            self.doubts.append(NO_MODEL)
        return drawn

    def _seen_from(self, references: State | None, adapted: Adapted) -> float:
        """What a draw is worth, judged by the references, which can show a part that it misses."""
        if not references:
            return 1
        log_weights = self.adaptation.log_weights(adapted.event, references)[0]
        log_weights = log_weights.clamp(max=log_weights.quantile(1 - OVERLOOKED))
        return float((adapted.log_mass - log_mean_exp(log_weights)).exp())

    def _stepped(self, references: State | None) -> Drawn | None:
        rungs = self.climb.rungs
        if references and (size := affordable_size(rungs, self._left())):
            return step_through(rungs, size, self.start, self.density, self.tick)
        return None

    def _left(self) -> float:
        return self.cap - self.score.calls

    def _count(self, wanted: int, share: float, least: int = 1) -> int:
        return int(max(least, min(wanted, share * self.cap)))
