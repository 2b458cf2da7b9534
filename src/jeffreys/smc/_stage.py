"""A frozen stage of Algorithm 1: push, reweight, resample, rejuvenate."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import reduce
from typing import NamedTuple, Protocol, Self

import torch
from torch import Tensor

from .._run.random import Random
from .._run.repeated import Repeated
from .._run.runtime import in_chunks
from .._storage.codec import record
from ..diagnostics._report import EMULATED
from ..flows._sparse import SparseMap
from ..flows._transport import Transport
from ..flows._triangular import TriangularMap
from ..models._composed import Defence, DefensiveMixture, Empirical, Pushed, carried, defended
from ..models._mixture import Mixture
from ..models._model import Model, Sample
from ..moves._move import Move, Tuning
from ..moves._tuned import TunedMove
from ..potentials._energy import TargetEnergy
from ..potentials._path import Path, State
from ..potentials._transformed import Reparametrised
from ._step import Kernel, Particles, StepInfo, in_turn, reweight, smc_step

Coordinates = TriangularMap | SparseMap


class WeightRule(Protocol):
    """Weights a stage's points in place of the exact energies."""

    def weigh(
        self, sources: Tensor, points: Tensor, log_det: Tensor, path: Path, t: float
    ) -> tuple[Tensor, Tensor]:
        """The energies of the pushed points, and their log-weights."""

    def caveat(self, moved: bool) -> str:
        """The bias that errors leave out."""

    def to(self, device: torch.device) -> Self: ...


@record("rung")
class Rung(NamedTuple):
    """A step with no flow, to U_t."""

    t: float
    move: TunedMove
    moves: int
    resample_below: float


def through(
    rungs: Sequence[Rung],
    particles: Particles,
    path: Path,
    random: Random,
    compile: bool | None = None,
) -> Iterator[Particles]:
    """The particles after each of these rungs of a path. All the rungs share their two steps."""
    run, moves = path.target.evaluator.run, sum(rung.moves for rung in rungs)

    def reweighted(particles: Particles, t: Tensor, resample_below: float) -> Particles:
        return reweight(particles, path.rungs(t), resample_below, random)

    def moved(state: State, t: Tensor, move: Move, tuning: Tuning) -> State:
        return move.step(state, path.rungs(t), tuning, random)[0]

    reweigh = Repeated("SMC", reweighted, run, len(rungs), compile)
    move = Repeated("SMC", moved, run, moves, compile)
    for rung in rungs:
        density, (kind, tuning) = path.rungs(rung.t), (rung.move.move, rung.move.tuning)
        particles = reweigh(particles, density.t, rung.resample_below)
        if rung.moves:
            state = particles.state or kind.init(particles.points, density)
            for _ in range(rung.moves):
                state = move(state, density.t, kind, tuning)
            particles = Particles.at(state, density, particles.log_weights)
        yield particles


class StandIn(Protocol):
    """Gives an energy that is near a target's, at no call."""

    def energy(self, target: TargetEnergy) -> TargetEnergy: ...

    def to(self, device: torch.device) -> Self: ...


@record("emulation")
class Emulation(NamedTuple):
    """Rungs that lead to a stand-in for the target."""

    stand_in: StandIn
    rungs: tuple[Rung, ...]


@record("stage")
@dataclass(frozen=True)
class Stage:
    """A frozen flow that ends at `t`, and what follows it.

    Attributes:
        source: a first stage may draw from this, in place of the path's base.
        defence: joins the flow's draws, for mass that the flow neglects.
        log_z: an estimate at the stage's start. It only sets the defence's share, with no bias.
        annealing: if the flow is poor, rungs that lead on from its draws to U_t.
        restart: a model that those rungs start from instead.
        quasi_random: whether each batch is spread evenly over the source, as dear calls deserve.
        coordinates: if there is such a map, all of the above happens on its input side.
        chain_length: the draws that each particle gives, with the `moves` between them. They keep
            its weight and share the cost of its annealing: waste-free SMC (Dau and Chopin, 2022).
        stand_in: the annealing ends at this, and the target then weighs each draw once.
    """

    t: float
    flow: Transport
    move: TunedMove
    moves: int
    resample_below: float
    weight_rule: WeightRule | None = None
    source: Model | None = None
    defence: Defence | None = None
    log_z: float = 0.0
    annealing: tuple[Rung, ...] = ()
    restart: Model | None = None
    quasi_random: bool = False
    coordinates: Coordinates | None = None
    chain_length: int = 1
    stand_in: StandIn | None = None

    def arrival(self, before: Model) -> Model:
        """What the flow and the defence make of the density before the stage."""
        return defended(Pushed(self.source or before, self.flow), self.defence)

    def kind(self, before: Model) -> str:
        """What a report calls its model."""
        if self.stand_in:
            return EMULATED
        return getattr(self.coordinates, "kind", None) or self.arrival(before).kind

    def destination(self, path: Path) -> TargetEnergy:
        """U_t, in the stage's own coordinates."""
        target = path.partway(self.t)
        return Reparametrised(target, self.coordinates) if self.coordinates else target

    def to(self, device: torch.device) -> "Stage":
        parts = {x.name: getattr(self, x.name) for x in fields(self)}
        moved = {name: x.to(device) for name, x in parts.items() if hasattr(x, "to")}
        rungs = tuple(x._replace(move=x.move.to(device)) for x in self.annealing)
        return replace(self, annealing=rungs, **moved)


def flow_model(base: Model, stages: Sequence[Stage]) -> Model:
    """That of the draws which go through the flows alone, with no resampling or moves."""
    for stage in stages:
        base = stage.arrival(base)
        base = Pushed(base, stage.coordinates) if stage.coordinates else base
    return base


def known_basins(stages: Sequence[Stage]) -> Mixture | None:
    """The last stage's normals, the faint ones too, with equal shares and in its coordinates."""
    last = stages[-1]
    models = last.source, last.defence and last.defence.model, last.restart
    parts = [x.changed(log_shares=0 * x.log_shares) for x in models if isinstance(x, Mixture)]
    return reduce(lambda a, b: a.joined(b, len(b) / (len(a) + len(b))), parts) if parts else None


def basin_centres(stages: Sequence[Stage]) -> Tensor | None:
    """Their means, as free points."""
    if not (basins := known_basins(stages)):
        return None
    coordinates = stages[-1].coordinates
    return coordinates.forward(basins.means)[0] if coordinates else basins.means


def calls_per_draw(stages: Sequence[Stage]) -> int:
    total = 0
    for index, stage in enumerate(stages):
        annealing = sum(x.moves * x.move.move.calls for x in stage.annealing)
        annealing += 2 * bool(stage.annealing)  # to weigh at the first rung, and to start its move
        annealing *= not stage.stand_in
        # Past the first stage, both ends of the annealing call the energy.
        each = (1 + annealing) * (2 if index and annealing and not stage.restart else 1)
        total += math.ceil(each / stage.chain_length)
        total += stage.moves * stage.move.move.calls + bool(stage.moves)
    return total


def advance(
    particles: Particles, stage: Stage, path: Path, start: float, random: Random, size: int = 0
) -> tuple[Particles, StepInfo]:
    """Take particles of U_start through a stage. Chains go on until a batch has `size` points."""
    before = Empirical(path.at(start), stage.log_z, path.base) if start else path.base
    arrival, target = stage.arrival(before), stage.destination(path)
    sources, (points, log_det) = particles.points, in_chunks(stage.flow.forward, particles.points)
    particles = Particles(
        points, particles.energies + log_det + stage.log_z, particles.log_weights - stage.log_z
    )
    if isinstance(arrival, DefensiveMixture):
        mixed, replaced = arrival.mixed_into(Sample(*particles[:2]), random)
        particles = Particles(*mixed, particles.log_weights.where(~replaced, 0))

    if stage.weight_rule:
        energies, increments = stage.weight_rule.weigh(sources, points, log_det, path, stage.t)
        particles = particles._replace(energies=energies + increments + stage.log_z)
    else:
        if stage.stand_in:
            onward = Path(arrival, stage.stand_in.energy(target))
            (particles,) = deque(through(stage.annealing, particles, onward, random), maxlen=1)
        particles, energies = particles._replace(state=None), target.value(particles.points)
    if is_annealed := stage.annealing and not stage.stand_in:
        own = smc_step(particles, energies, 0, None, random)[1]
        if stage.restart:
            particles = Particles.of(stage.restart.sample(random, *energies.shape))
        onward = Path(stage.restart or arrival, target)
        (annealed,) = deque(through(stage.annealing, particles, onward, random), maxlen=1)
        particles, energies = annealed._replace(state=None), annealed.energies

    density = Path(path.base, target).rungs(1) if stage.coordinates else path.rungs(stage.t)
    kernel = in_turn([stage.move] * stage.moves, density, random)
    particles, info = smc_step(particles, energies, stage.resample_below, kernel, random)
    if kernel and size > particles.energies.shape[1]:
        particles = _chains(particles, kernel, size)
    if stage.coordinates:
        outer = carried(stage.coordinates.forward, Sample(*particles[:2]))
        particles = Particles(*outer, particles.log_weights)
    return particles, info._replace(cess=own.cess) if is_annealed else info


def _chains(particles: Particles, kernel: Kernel, size: int) -> Particles:
    links = [particles[:3]]
    while len(links) * particles.energies.shape[1] < size:
        links.append((particles := kernel(particles)[0])[:3])
    points, energies, log_weights = (torch.cat(x, 1)[:, :size] for x in zip(*links, strict=True))
    return Particles(points, energies, log_weights)


def without_last_resampling(stage: Stage) -> Stage:
    last = (rung._replace(resample_below=0.0) for rung in stage.annealing[-1:])
    return replace(stage, resample_below=0.0, annealing=(*stage.annealing[:-1], *last))
