"""A simulator's posterior: its modes, a normal for each, and emulators if those fall short.

Draws are annealed from the normals to the emulated posterior at no call, and one call of the
simulator then gives each its exact weight.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, cast

import torch
from torch import Tensor

from .._plan import EMULATION, Plan
from .._run.budget import least_calls
from .._run.printing import Tick
from .._run.random import Random
from .._storage.codec import record
from ..core._large import LearntModes
from ..diagnostics._references import energy_warnings
from ..ensemble._estimate import Estimate
from ..ensemble._weights import effective_fraction, systematic_indices, tempered, truncated
from ..explore._basins import Basins
from ..learners._mixture import log_z_of
from ..learners._mode import CHAINS
from ..learners._rounds import Progress, Round, Stopping, learn
from ..learners._task import Candidate, Chains, Lesson
from ..models._mixture import Mixture, em_step, root_of
from ..models._model import Model, Sample, widening
from ..moves._hmc import HMC
from ..moves._local import LEAPFROGS, run_chains
from ..moves._random_walk import RandomWalk
from ..moves._tuned import TunedMove
from ..potentials._energy import TargetEnergy
from ..potentials._path import Path, State
from ..smc._annealing import Annealing
from ..smc._stage import Emulation, Rung
from ..smc._step import Particles
from ._descents import Descending, Descents, Evaluated, Minimum
from ._emulator import Emulator, Emulators

MOST_MODES = 8  # more are left to the search and the learners of any other potential
LEAST_SHARE = 0.2  # of the draws, shared among the modes alike, so that each can be learnt
ROUNDS, ENOUGH, HOPELESS = 10, 0.75, 0.1  # more of a CESS costs more calls than it saves
DRAWS, DRAWS_PER_DIM, FEWEST_DRAWS = 512, 16, 64  # in a round. Any count is a multiple of the last
PILOT, STEP_CESS, MOST_CALLS = 2048, 0.8, 120  # particles; of a rung; of the emulator on one
RESAMPLE_BELOW, FINAL_MOVES = 0.7, 3  # an ESS; moves that part the copies of a draw
SCATTERED, SETTLING = 192, 150  # rough draws of each mode; the calls of the chain that follows each
HOTTEST, NEAR = 6.0, 4.0  # times the noise; kT above the usual energy, within which a point matters
UNDERRATED, STRAYS = 1.5, 1  # kT by which an emulator is too high; such points that may pass
EXACT = 0.95  # a CESS at which Laplace's approximation needs no emulator to vouch for it
GROWTH = 0.15  # of log Z from one round to the next, which noise seldom gives


@record("emulated proposal")
class Proposal(NamedTuple):
    """Normals, any emulation that follows them, and what the simulator made of its draws.

    Attributes:
        is_steady: whether it found no more mass than the one before. If it did, a high CESS only
            speaks for the part that it has reached.
    """

    normals: Mixture
    draws: Sample
    log_weights: Tensor
    is_steady: bool
    emulation: Emulation | None = None

    @property
    def cess(self) -> float:
        return float(effective_fraction(self.log_weights))

    @property
    def cost(self) -> float:
        return -math.log(max(self.cess, 1e-9))


def inverted(target: TargetEnergy, plan: Plan, random: Random) -> LearntModes | None:
    """`None` leaves the posterior to the means that suit any other, if the budget allows those."""
    run, space, declared = plan.run, target.space, target.evaluator.space
    if space.steps or space.has_angles or space.symmetries or not space.box.same_as(declared.box):
        return None
    with run.bar("search", "steps") as tick:
        search = Descending(target, _prior(target), plan, random, tick)
        found = run.iterate("descents", search.first, search.round, random)
    modes = found.heavy
    if not modes or (len(modes) > MOST_MODES and run.budget.left() > least_calls(space.dim)):
        return None
    with run.bar("emulator", "steps") as tick:
        learning = _Learning(target, modes[:MOST_MODES], plan, random, tick)
        rule = Stopping(EMULATION, ROUNDS, -math.log(ENOUGH), patience=3, fair=math.log(2))
        best = learn("emulation", learning.start, learning.improve, rule, run, random).latest
    if (best.cess < HOPELESS or not best.is_steady) and plan.may_try_again:
        return None
    return _learnt(best, found, target, plan, random)


@dataclass(frozen=True)
class _Learning:
    target: TargetEnergy
    modes: list[Minimum]
    plan: Plan
    random: Random
    tick: Tick

    def start(self) -> Round:
        drawn = self._laplace.sample(self.random, self._size)
        seen = Evaluated.at(self.target, drawn.points)
        log_weights = drawn.energies - seen.energies
        is_exact = bool(effective_fraction(log_weights) > EXACT)
        first = Proposal(self._laplace, Sample(*seen[:2]), log_weights, is_exact)
        return Round(first, seen.rows(seen.energies.isfinite()), conclusive=is_exact)

    def improve(self, progress: Progress) -> Round | None:
        latest: Proposal = progress.latest
        if self.plan.left(EMULATION) < 2 * self._size or not len(progress.memory.points):
            return None
        emulators = self._trained(progress.memory, latest)
        energy = emulators.energy(self.target)
        usual, hot = self._scattered(emulators)
        normals = self._cover(energy, usual, latest)
        rungs, particles = _annealed(Path(normals, energy), self.random)
        drawn = particles.sample.rows(self.random.permutation(PILOT)[: self._size])
        hot = torch.cat([hot, normals.draw(self.random, len(hot))])
        seen = Evaluated.at(self.target, torch.cat([drawn.points, hot]))
        own, beyond = seen.rows(slice(self._size)), seen.rows(slice(self._size, None))
        log_weights = particles.log_z.value + drawn.energies - own.energies
        growth = log_z_of(log_weights).value - log_z_of(latest.log_weights).value
        # Its own draws cannot show where an emulator is far too high, since they never go there.
        errors = energy.value(hot) - beyond.energies - (drawn.energies - own.energies).median()
        is_low = beyond.energies < own.energies.median() + NEAR + self.target.space.dim**0.5
        is_steady = growth < GROWTH and not (is_low & (errors > UNDERRATED)).sum() > STRAYS
        emulation = Emulation(emulators, rungs)
        new = Proposal(normals, Sample(*own[:2]), log_weights, is_steady, emulation)
        self.tick(0, f"CESS {new.cess:.1%}")
        # The latest knows the most, so an earlier one serves only to show a stall.
        rival = latest if latest.is_steady and latest.cess < ENOUGH else _Outdone()
        memory = progress.memory.joined(seen.rows(seen.energies.isfinite()))
        return Round(new, memory, rival, is_steady)

    @cached_property
    def _laplace(self) -> Mixture:
        masses = self.modes[0].point.new_tensor([x.log_mass for x in self.modes]).softmax(0)
        shares = (1 - LEAST_SHARE) * masses + LEAST_SHARE / len(masses)
        roots = root_of(torch.linalg.inv_ex(torch.stack([x.hessian for x in self.modes]))[0])
        return Mixture(shares.log(), torch.stack([x.point for x in self.modes]), roots)

    @property
    def _size(self) -> int:
        wanted = min(PILOT, max(DRAWS, DRAWS_PER_DIM * self.target.space.dim))
        return max(1, self.plan.count(wanted, EMULATION) // FEWEST_DRAWS) * FEWEST_DRAWS

    def _trained(self, seen: Evaluated, latest: Proposal) -> Emulators:
        owners, each = self._laplace.log_parts(seen.points).argmax(0), []
        before = latest.emulation and cast(Emulators, latest.emulation.stand_in).each
        for k, mode in enumerate(self.modes):
            own = seen.rows(rows) if (rows := owners == k).sum() > 1 else seen
            start = before[k] if before else Emulator.start(mode, own, self.random)
            each.append(start.trained(own, self.random, self.tick))
        return Emulators(each)

    def _scattered(self, emulators: Emulators) -> tuple[Tensor, Tensor]:
        """Rough draws of each mode, and hot ones that lie beyond where it seems to end."""
        random, count = self.random, math.ceil(self._size / 4 / len(self.modes))
        heats = (HOTTEST * random.uniform(SCATTERED + count)).clamp(min=1)
        heats[:SCATTERED] = 1
        points = torch.stack(
            [x.scattered(heats, _prior(self.target), random) for x in emulators.each], 1
        )
        return points[:SCATTERED].flatten(0, 1), points[SCATTERED:].flatten(0, 1)[: self._size // 4]

    def _cover(self, energy: TargetEnergy, scattered: Tensor, latest: Proposal) -> Mixture:
        """A wide normal for each mode, over the latest draws and over scattered ones.

        Annealing soon narrows it to a curved valley, but would not spread it along one.
        """
        normals, random = latest.normals, self.random
        rows = systematic_indices(tempered(latest.log_weights, CHAINS).log(), SCATTERED, random)
        density = Path(normals, energy).rungs(1)
        state = density.evaluate(torch.cat([latest.draws.points[rows], scattered])[None])
        move = TunedMove.fitted(HMC(LEAPFROGS), state, density, random)
        move = move.with_step(move.tuning.step / 2)
        points = run_chains(move, state.points, density, SETTLING, random)[1].points[0]
        normals = em_step(normals, points, torch.zeros_like(points[:, 0]))
        return normals.widened(widening(points.shape[1]))


def _prior(target: TargetEnergy) -> Model:
    return cast(Model, target.evaluator.prior).to(target.device)


class _Outdone:
    cost = math.inf


def _annealed(path: Path, random: Random) -> tuple[tuple[Rung, ...], Particles]:
    """The rungs, and the particles at their end. The last moves part any copies of a draw."""
    steps = list(
        Annealing(HMC(LEAPFROGS), STEP_CESS, RESAMPLE_BELOW, 1, MOST_CALLS, PILOT).pilot(
            path, random
        )
    )
    *rungs, last = (rung for rung, _ in steps)
    parting = last._replace(moves=max(FINAL_MOVES, last.moves), resample_below=1.0)
    return (*rungs, parting, last._replace(moves=0, resample_below=0.0)), steps[-1][1]


def _learnt(
    best: Proposal, found: Descents, target: TargetEnergy, plan: Plan, random: Random
) -> LearntModes:
    count = len(best.log_weights)
    seen = best.draws.rows(systematic_indices(truncated(best.log_weights), count, random))
    points, energies = best.draws
    chains = State(*(x[None] for x in (points, energies, energies, points, points)))
    move = TunedMove.fitted(RandomWalk(), chains, Path(best.normals, target).rungs(1), random)
    target.has_mass_at(*seen)
    lesson = Lesson(
        seen,
        chains=Chains(move, seen.points[:CHAINS]),
        candidate=Candidate.of(best.normals, seen),
        of_modes=True,
        emulation=best.emulation,
    )
    minima = torch.stack([x.point for x in found.heavy])
    is_short = found.may_lack_a_mode or len(minima) > MOST_MODES
    return LearntModes(
        Sample(*(x.unflatten(0, (CHAINS, -1)) for x in seen)),
        move,
        Estimate(log_z_of(best.log_weights).value, math.inf),  # it is no independent opinion
        len(minima),
        mixed=best.is_steady,
        warnings=energy_warnings(target, *seen),
        lesson=lesson,
        basins=Basins(None, minima, found.region, True, started=found.ended, cut_short=is_short),
    )
