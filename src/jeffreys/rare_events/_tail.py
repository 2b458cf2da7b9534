"""The probability that a score exceeds a level."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from .._run.printing import Tick
from ..diagnostics._score import UNEXPLAINED
from ..ensemble._weights import log_mean_exp
from ..models._composed import Pushed
from ..potentials._path import State
from ._adaptation import FEWEST_POINTS, Adaptation, Adapted, Drawn, Models, enough, scaled
from ._biased import Biased
from ._charts import charts_for
from ._design_points import find_design_points
from ._result import TailProbability, summarised
from ._score import Score
from ._start import Start
from ._stepping import affordable_size, step_through
from ._subset import TURNS, USUAL_LEVELS, Above, SubsetSimulation
from ._wide_draws import SEARCH_TURNS, hidden_hits, local_search, wide_hits

CHAINS, FEWEST_CHAINS = 320, 12  # at a level: 580 points pass it, enough for a few normals
CLIMB_SHARE, CLIMB_ENDS_AT = 0.3, 0.6  # of a cap; it may take twice its share, not to fall short
WIDE_SHARE, SEARCH_SHARE = 0.03, 0.04  # of a cap: small, since a search may be made five times
DESIGN_SHARE = 0.25  # of a cap at most; an event of one or two parts stops far below it
ROUND_SHARE = 0.05  # of a cap, so that a few rounds leave most of the rest to the final draws
WIDE_DRAWS, SEARCHES, MOST_LOOKS = 4096, 64, 4  # a part with a twentieth of the hits gets 3 of them
# Plain draws meet a part of probability 1e-5, if the score is cheap; of a cap.
PLAIN_DRAWS, SLOW_PLAIN_DRAWS, PLAIN_SHARE = 2**20, 4096, 0.08
LOW_LEVEL = 1  # the second, which one draw in 25 passes
NEEDED = 0.2  # a share of the draws. Half-spaces get less where normals do better, as on a sphere
FOUND_SHARE = 0.3  # of the draws, until such a part has been weighed
ROUND, ROUND_EACH = 4096, 12  # draws; for each effective point that a refit needs
WANTED_ERROR, FEWEST_DRAWS, MOST_DRAWS = 0.01, 20_000, 400_000  # the fewest are for the curve
POOR = 0.003  # effective points for each draw; stepping through the levels is then the cheaper
OVERLOOKED = 0.01  # of the references, so that one stray chain does not condemn a proposal
TRIAL = 4  # times fewer draws than the final ones try a proposal out
SURPRISE = 4.0  # a trial that is worth so much less than its round has found new ground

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
        self.unfinished: Pushed | None = None  # half-spaces whose search the calls cut short
        self.points, self.log_z = start.first_draws()
        # A generator that anneals has a target that normals do not fit, so local moves must help.
        forces = start.target.differentiable and start.calls > 1
        self.density = Biased(start.target, score, self.points.std(0), forces)
        chains = self._count(CHAINS, CLIMB_SHARE / USUAL_LEVELS / TURNS, FEWEST_CHAINS)
        self.doubts += [FEW_CHAINS] * (chains == FEWEST_CHAINS)
        self.climb = SubsetSimulation(
            self.density, charts_for(start, self.points), chains, self.random, tick
        )
        size = self._count(max(ROUND, ROUND_EACH * enough(self.points.shape[1])), ROUND_SHARE)
        self.adaptation = Adaptation(self.climb, level, size, cap)

    def estimate(self) -> TailProbability:
        climb, wanted = self.climb, self.climb.chains * TURNS
        first = self.points[:: max(1, len(self.points) // wanted)][:wanted]
        references = climb.to(self.level, first, CLIMB_ENDS_AT * self.cap)
        if adapted := self._explored(references):
            if any(x is self.unfinished and share > NEEDED for share, x in adapted.event):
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
        """Local searches go on until they find nothing that the models neglect."""
        half_spaces, chains = self._searched(min(DESIGN_SHARE * self.cap, self._left() / 2))
        event = (self.adaptation.fitted(references) if references else []) + half_spaces
        usual = self.adaptation.log_weights(event, references).median() if references else -math.inf
        new = self._neglected(event, chains, float(usual))
        new += self._neglected(event + new, self._hidden(), float(usual))
        if not event + new:
            return None
        for _ in range(MOST_LOOKS):
            adapted = self.adaptation.rounds(event + new)
            if not new or adapted.efficiency < POOR:
                return adapted
            if self._left() < 2 * (WIDE_SHARE + SEARCH_SHARE) * self.cap < math.inf:
                break
            event, usual = adapted.event, adapted.log_mass - math.log(adapted.efficiency)
            if not (new := self._neglected(event, self._searched(0)[1], usual)):
                return adapted
        self.doubts.append(MORE_PARTS)
        return adapted._replace(efficiency=0)

    def _searched(self, calls: float) -> tuple[Models, State | None]:
        """Half-spaces at the design points that so many calls find, and some local searches."""
        chart, event = self.climb.charts[-1], self.density.under(Above(self.level))
        count = self._count(SEARCHES, SEARCH_SHARE / SEARCH_TURNS, 0)
        with self.score.forgiving():
            hits = wide_hits(event, chart, self._count(WIDE_DRAWS, WIDE_SHARE), self.random)
            half_spaces, cut_short = find_design_points(
                hits.points[:, 0], chart, self.level, event, calls
            )
            chains = local_search(hits, event, chart, count, self.random)
        self.tick(1, "looking for other parts")
        self.unfinished = self.unfinished or (half_spaces if cut_short else None)
        return [(1.0, half_spaces)] if half_spaces else [], chains

    def _hidden(self) -> State | None:
        """Chains in any parts that plain draws show, and that the levels do not lead to."""
        climb, chart, basins = self.climb, self.climb.charts[0], self.start.basins
        if len(climb.rungs) <= LOW_LEVEL:
            return None
        wanted = SLOW_PLAIN_DRAWS if self.score.slow else PLAIN_DRAWS
        count = self._count(self.start.target.evaluator.run.budget.count(wanted, 0.05), PLAIN_SHARE)
        event = self.density.under(Above(self.level))

        def draw(n: int) -> Tensor:
            plain = chart.standard().draw(self.random, n)
            return (
                torch.cat([basins.draw(self.random, n // 8), plain[n // 8 :]])
                if basins and n > 8
                else plain
            )

        lower = climb.rungs[LOW_LEVEL], climb.models[LOW_LEVEL + 1]
        with self.score.forgiving():
            hits = hidden_hits(
                replace(event, forces=False), self.level, *lower, draw, count, self.random
            )
            searches = self._count(SEARCHES, SEARCH_SHARE / SEARCH_TURNS, 0)
            return hits and local_search(
                event.evaluate(hits.points), event, self.climb.charts[-1], searches, self.random
            )

    def _neglected(self, event: Models, chains: State | None, usual: float) -> Models:
        """Of those chains whose log-weights are far above the `usual` one."""
        if chains and event:
            excess = self.adaptation.log_weights(event, chains).median(1).values - usual
            chains = chains.map(lambda x: x[excess > math.log(UNEXPLAINED)])
        if not chains or not len(chains.points):
            return []
        together = chains.map(lambda x: x.flatten(0, 1)[None])
        return scaled(self.adaptation.fitted(together), FOUND_SHARE)

    def _final_draws(self, adapted: Adapted, references: State | None) -> Drawn:
        """A trial settles how they are made. To choose by what they show would bias them."""
        efficiency = min(adapted.efficiency, self._seen_from(references, adapted))
        if efficiency >= POOR:
            trial = self.adaptation.draw(adapted.event, n := self._draws(efficiency) // TRIAL)
            surprised = SURPRISE * trial.effective_size < efficiency * n
            if surprised and len(trial.rows) >= FEWEST_POINTS:
                if self._left() > TRIAL * n + self.adaptation.size:
                    adapted = self.adaptation.rounds(adapted.event, trial)
                    efficiency = min(adapted.efficiency, self._seen_from(references, adapted))
                else:
                    efficiency = trial.effective_size / n
        if efficiency < POOR:
            if stepped := self._stepped(references):
                return stepped
            self.doubts += [NO_MODEL] * (not self.doubts)
        return self.adaptation.draw(adapted.event, self._draws(efficiency))

    def _draws(self, efficiency: float) -> int:
        wanted = max(1 / max(efficiency, POOR) / WANTED_ERROR**2, FEWEST_DRAWS)
        return int(min(wanted, MOST_DRAWS, self._left()))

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
