"""The evaluated points that a flow is trained on, and how they are renewed as it learns."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._run.random import Random
from .._run.runtime import in_chunks
from .._storage.codec import record
from ..ensemble._weights import effective_fraction, log_mean_exp, systematic_indices, truncated
from ..flows._transport import Transport
from ..models._model import Sample
from ..potentials._path import State
from ._flow_problem import FlowProblem

KEPT_DRAWS, KEPT_REFERENCES = 2**15, 2**14  # the latest; older ones came from a poorer flow
RECENT = 4096  # draws that stand for the flow in the reverse term
REFERENCE_WORTH = 1 / 8  # of an independent draw, since a chain's points are related
LEAST_REFERENCE_SHARE = 1 / 8  # only references remember a mode that the flow has dropped
NEAR = 5.0  # kT above the references' energies
NEGLECTED, REMINDERS = 8.0, 16  # times the mean weight: at 30 a rare basin's error doubles; points


@record("replay buffer")
class ReplayBuffer(NamedTuple):
    """References come from chains, and draws from the flow as it was at the time."""

    references: Sample
    draws: Sample
    log_q: Tensor  # the log-density with which each draw was made
    chains: State | None = None  # they go on at the target, and add to the references

    @classmethod
    def start(cls, problem: FlowProblem) -> "ReplayBuffer":
        references, chains = problem.references.split()[0], None
        if problem.walk:
            move, density, starts = problem.walk
            chains = move.move.init(starts[None], density)
        return cls(references, references.rows(slice(0)), references.energies[:0], chains)

    def renewed(
        self, flow: Transport, problem: FlowProblem, count: int, moves: int, random: Random
    ) -> "ReplayBuffer":
        """With `count` fresh draws, and after `moves` more steps of the chains."""
        sources = problem.sources.split()[0]
        starts = sources.rows(random.integers(len(sources.points), count))
        points, log_det = in_chunks(flow.forward, starts.points)
        drawn = problem.drawn(points)
        log_q = (-starts.energies - log_det).nan_to_num(torch.inf)
        latest = slice(-KEPT_DRAWS, None)
        buffer = self._replace(
            draws=self.draws.joined(drawn).rows(latest),
            log_q=torch.cat([self.log_q, log_q])[latest],
        )
        log_w = -drawn.energies - log_q
        buffer = buffer.reminded(flow, problem, random)
        if self.chains is None or not moves:
            return buffer
        return buffer.jumped(flow, problem, drawn, log_w, random).walked(problem, moves, random)

    def reminded(self, flow: Transport, problem: FlowProblem, random: Random) -> "ReplayBuffer":
        """Rare points of low energy pass for references, for as long as the flow neglects them."""
        rare, references = problem.rare, self.references
        if rare is None:
            return self
        low = rare.rows(rare.energies <= references.energies.max() + NEAR)
        low = low.rows(random.permutation(len(low.points))[:RECENT])
        log_z = log_mean_exp((-self.draws.energies - self.log_q)[-RECENT:])
        neglected = low.rows(problem.pull(flow, low) > log_z + math.log(NEGLECTED))
        return self._replace(references=references.joined(neglected.rows(slice(REMINDERS))))

    def jumped(
        self, flow: Transport, problem: FlowProblem, offers: Sample, log_w: Tensor, random: Random
    ) -> "ReplayBuffer":
        """Each chain is offered a fresh draw, by independence Metropolis.

        So chains leave a basin that has little mass, but stay in one that the flow neglects.
        """
        assert problem.walk
        (move, density, _), own = problem.walk, self.at_chains()
        rows = random.permutation(len(log_w))[: len(own.points)]
        chosen = random.permutation(len(own.points))[: len(rows)]
        taken = random.uniform(len(rows)).log() < log_w[rows] - problem.pull(flow, own.rows(chosen))
        points = own.points.index_copy(0, chosen[taken], offers.points[rows[taken]])
        return self._replace(chains=move.move.init(points[None], density))

    def walked(self, problem: FlowProblem, moves: int, random: Random) -> "ReplayBuffer":
        assert problem.walk
        assert self.chains is not None
        (move, density, _), chains, references = problem.walk, self.chains, self.references
        for _ in range(moves):
            chains = move(chains, density, random)[0]
            references = references.joined(Sample(chains.points[0], density.energy(chains)[0]))
        return self._replace(
            references=references.rows(slice(-KEPT_REFERENCES, None)), chains=chains
        )

    def latest(self, count: int) -> tuple[Sample, Tensor]:
        """The last draws, and their log-weights."""
        draws = self.draws.rows(slice(-count, None))
        return draws, -draws.energies - self.log_q[-count:]

    def at_chains(self) -> Sample:
        assert self.chains is not None
        return Sample(self.chains.points[0], self.chains.target_energy[0])

    def for_forward_term(self, count: int, reweight: bool, random: Random) -> Sample:
        """References and reweighted draws, each in proportion to what they are worth."""
        references, log_w, from_draws = self.references, -self.draws.energies - self.log_q, 0
        if count and reweight and log_w.isfinite().any():
            log_w = truncated(log_w)
            size = len(log_w) * float(effective_fraction(log_w))
            share = size / (size + REFERENCE_WORTH * len(references.points))
            from_draws = round(count * min(share, 1 - LEAST_REFERENCE_SHARE))
        chosen = references.rows(random.integers(len(references.points), count - from_draws))
        if from_draws:
            chosen = chosen.joined(self.draws.rows(systematic_indices(log_w, from_draws, random)))
        return chosen.rows(random.permutation(count))

    def for_reverse_term(self, count: int, reuse: bool, random: Random) -> tuple[Sample, Tensor]:
        """Recent draws and their log-densities. Under a budget, old ones are too dear to waste."""
        recent = slice(0 if reuse else -RECENT, None)
        draws, log_q = self.draws.rows(recent), self.log_q[recent]
        rows = random.integers(max(1, len(log_q)), count)
        return draws.rows(rows), log_q[rows]
