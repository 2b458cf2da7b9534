"""Training when calls are expensive: every evaluated point is kept, and trained on again."""

import math
from dataclasses import replace
from functools import partial

import torch

from .._run.random import Random
from .._run.run import Run
from ..flows._transport import Transport, WarmStart
from ..losses._terms import VARIANCE_WEIGHT, JeffreysLoss, reverse_share
from ._loop import Loop, Stored
from ._problem import Problem, Sample
from ._start import BOLD_RATE, GENTLE_RATE, Trained, starting_point

ROUNDS, MOST_DRAWS = 12, 8192
LEAST_STEPS, DRAWS_PER_STEP = 140, 16
REVERSE_SHARE = 0.3
WIDENING = 1.2  # over sqrt(dim): half of the draws come from a wider source, to find the tails
NEGLECTED, GUESTS = 100, 50  # times the mean weight; references for each neglected point added
SETBACK = 4.0  # in cost; a round that loses more is thrown away


class _Store:
    """References and all later draws, weighted against the mixture of the flows that drew them.

    The references count as draws of the first flow, which was fitted to them. So they fade if
    better regions turn up, and stand out if the flows lose one of their modes.
    """

    def __init__(self, problem: Problem, known: Sample) -> None:
        self._problem, self._known = problem, known
        self._pool = problem.references.split()[0]
        self._first_draw = len(self._pool.points)
        self._flows: list[tuple[Transport, int]] = []
        self._log_visits = torch.full_like(self._pool.energies, -torch.inf)  # of mixture / target

    def add(self, flow: Transport, drawn: Sample) -> None:
        def log_visits(flow: Transport, count: int, sample: Sample) -> torch.Tensor:
            return (math.log(count) - self._problem.pull(flow, sample)).nan_to_num(torch.inf)

        count = len(drawn.points) + (0 if self._flows else len(self._pool.points))
        self._flows.append((flow, count))
        old = self._log_visits.logaddexp(log_visits(flow, count, self._pool))
        new = torch.stack([log_visits(*each, drawn) for each in self._flows]).logsumexp(0)
        self._log_visits, self._pool = torch.cat([old, new]), self._pool.joined(drawn)

    def cess(self, flow: Transport) -> float:
        shares, relative = (-self._log_visits).softmax(0), self._relative(flow, self._pool)
        return float((1 / (shares @ relative.clamp(max=len(shares) ** 0.5))).nan_to_num(0))

    def stored(self, flow: Transport | None, random: Random) -> Stored:
        """Known points that the flow neglects pass for references, until it draws there."""
        judge = flow if self._flows else None
        references = self._pool.resampled(-self._log_visits, random) if judge else self._pool
        _, near, ceiling = Stored.near(references, self._known)
        if judge:
            neglected = near.rows(self._relative(judge, near) > NEGLECTED)
            rows = random.permutation(len(neglected.points))
            references = references.joined(neglected.rows(rows[: len(references.points) // GUESTS]))
            # A new start holds out the last rows, which would be just the newest draws.
            references = references.rows(random.permutation(len(references.points)))
        own = self._pool.rows(slice(self._first_draw, None))  # all count, whatever their energies
        return Stored(references, own.joined(near), ceiling)

    def _relative(self, flow: Transport, sample: Sample) -> torch.Tensor:
        """The weights that the flow would give these points, over their mean."""
        log_z = (-self._log_visits).logsumexp(0)
        return (self._problem.pull(flow, sample) - log_z).exp().nan_to_num(torch.inf)


def train_on_stored(
    problem: Problem,
    known: Sample,
    calls: float,
    run: Run,
    loop: Loop,
    warm_start: WarmStart | None,
) -> Trained:
    """Rounds of training on stored points, each followed by one batch of fresh draws.

    The batch first judges the flow. Then it joins the store: as it is for the reverse term, whose
    gradient is that of a variance and holds on any points, and reweighted for the forward term.
    """
    options, random, store = loop.options, loop.random, _Store(problem, known)
    draws, earlier_steps = (
        max(1, int(min(calls / ROUNDS, MOST_DRAWS))),
        warm_start.steps if warm_start else 0,
    )
    steps = max(LEAST_STEPS, draws // DRAWS_PER_STEP)
    steps = min(steps, math.ceil((options.max_steps - earlier_steps) / ROUNDS))
    share, theta, variances = REVERSE_SHARE, options.theta, problem.variances()
    if theta is None:
        loss = JeffreysLoss(share, options.alpha, VARIANCE_WEIGHT)
        theta = reverse_share(share, *variances[::-1])
    else:
        loss = JeffreysLoss(reverse_share(theta, *variances), options.alpha)
    rate = options.learning_rate or (GENTLE_RATE if options.flow else BOLD_RATE)
    widening = 1 + WIDENING / math.sqrt(problem.space.dim)

    def one_round(earlier: Transport | None, rate: float) -> tuple[Trained, Sample, Sample]:
        stored = store.stored(earlier, random)
        seen = replace(problem, references=stored.references)
        flow = starting_point(earlier, seen, options, random)
        skipped = loop.run(flow, problem, loss, steps, rate, stored)
        own, wide = random.integers(len(problem.sources.points), 2, max(1, draws // 2))
        drawn, log_weights = problem.push(flow, problem.sources.rows(own))
        widened = problem.push(flow.widened(widening), problem.sources.rows(wide))[0]
        score = problem.judge(flow, log_weights)
        return Trained(flow, score, theta, steps, skipped), drawn, widened

    kept: list[Trained] = []
    flow, taken, skipped = warm_start.flow if warm_start else None, earlier_steps, 0
    for _ in range(min(ROUNDS, math.ceil((options.max_steps - earlier_steps) / steps))):
        trained, drawn, widened = run.step("reuse", partial(one_round, flow, rate), random)
        taken, skipped = taken + steps, skipped + trained.skipped_steps
        if not trained.score.cess or (kept and trained.score.cost > kept[-1].score.cost + SETBACK):
            rate /= 2
            continue
        kept.append(trained)
        store.add(flow := trained.flow, drawn)
        store.add(flow.widened(widening), widened)
        loop.tick(0, f"CESS {(cess := store.cess(flow)):.1%}")
        if len(kept) > 1 and min(cess, trained.score.two_way_cess) >= options.enough_cess:
            break
    # An early flow may score well on a part of the target, so all are judged on the whole store.
    best = max(kept, key=lambda each: store.cess(each.flow), default=trained)
    return replace(best, steps=taken, skipped_steps=skipped)
