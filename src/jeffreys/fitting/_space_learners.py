"""The learners that lattices, molecules and symmetries bring."""

from collections.abc import Sequence
from dataclasses import fields, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..diagnostics._score import UNSCORED
from ..learning._field_problem import FieldProblem
from ..learning._problem import Problem
from ..learning._start import GENTLE_RATE, Trained, untrained
from ..learning._torsion_problem import FirstFlow, TorsionProblem
from ..models._averaged import Averaged, Copies
from ..models._composed import Pushed
from ..models._model import Normal
from ..models._sample import MAX_SCORED, Sample
from ..spaces._custom import CustomSpace
from ..spaces._internal import InternalCoordinates
from ..spaces._lattice import Field
from ..spaces._space import Space
from ..spaces._symmetry import count_copies
from ._folding import Folded, domain_for
from ._learners import USUAL, earlier_model, longer_chains, spline_flow, with_mixture
from ._learning import learn
from ._rules import PARTICLE_SHARE
from ._task import Learner, Task

MOST_COPIES = 120  # beyond 5!, to sum over them takes longer than to anneal a cheap energy
FEW_COPIES = 24  # a flow is paid for at each copy, so with more, a poorer model is the better buy
SCORED_COPIES = 2**18  # references x copies; that leaves 2,000 references for the largest group
BATCH_SITES, BATCH = 2**13, (64, 512)  # sites x points in a step on a CPU, and the range of points
RARE_DRAWS = 2**14  # enough to show a basin that has 0.1% of the warm points
WARM_RUNGS = 1.0, 0.6, 0.3  # at the last, a basin that lies 10 kT up holds 5% of the points


def learners_for(space: Space) -> Sequence[Learner]:
    """For a stage that goes the whole way from the base."""
    if isinstance(space, Field):
        return earlier_model, longer_chains, free_field, spline_flow
    if isinstance(space, InternalCoordinates):
        return earlier_model, longer_chains, stiff_coordinates, spline_flow
    if count_copies(space.symmetries) > MOST_COPIES:
        return earlier_model, longer_chains, symmetric_normal
    return (earlier_model, longer_chains, one_copy) if space.symmetries else USUAL


def free_field(task: Task) -> tuple[Task, Trained | None]:
    """The lattice's own flow before any training, which is the nearest free field."""
    task = _with_own_flow(task, FieldProblem)
    if not isinstance(problem := task.problem, FieldProblem):
        return task, None
    if task.training.batch_size is None and task.run.device.type == "cpu":
        size = min(max(BATCH_SITES // task.problem.space.dim, BATCH[0]), BATCH[1])
        task = replace(task, training=replace(task.training, batch_size=size))
    work = partial(problem.own_flow, task.training, task.random)
    return task, Trained(task.run.step("free field", work, task.random), UNSCORED)


def stiff_coordinates(task: Task) -> tuple[Task, Trained | None]:
    """A molecule's bonds and angles are learnt from forces, before its torsions are trained."""
    task = _with_own_flow(task, TorsionProblem)
    if not isinstance(problem := task.problem, TorsionProblem):
        return task, None
    run, random, torsions = task.run, task.random, sum(problem.space.circles)
    warm = torch.cat([task.flows.references.at(t, random)[0][:, :torsions] for t in WARM_RUNGS])
    with run.bar("bonds and angles", "steps") as tick:
        first = FirstFlow(problem.target, warm, task.training, run, random, tick)
        problem = replace(problem, start=(flow := first.fitted(problem.space.dim - torsions)))
    work = partial(problem.rare_draws, flow, run.budget.count(RARE_DRAWS, PARTICLE_SHARE))
    rare = run.step("rare draws", work, random)
    problem = replace(problem, known=problem.known.joined(rare) if problem.known else rare)
    training = replace(task.training, learning_rate=task.training.learning_rate or GENTLE_RATE)
    return replace(task, problem=problem, training=training), None


def symmetric_normal(task: Task) -> tuple[Task, Trained | None]:
    """With too many copies to sum, a normal favours none of them, and annealing can start there."""
    space = task.problem.space
    references = task.problem.references.scrambled(space, task.random)
    task = replace(task, problem=replace(task.problem, references=references))
    if task.has_wishes:
        return spline_flow(task)
    normal = Normal.over(points := references.points, space.periodic)
    # For particles, one scale and one centre for all make it exactly symmetric.
    if space.layout.is_array and not isinstance(space, CustomSpace):
        positions = points.unflatten(1, (-1, space.layout.shape[1]))
        centre = positions.mean((0, 1)) * (len(space.names) == space.dim)
        mean = centre.repeat(positions.shape[1])
        normal = Normal(
            mean, (points - mean).square().mean().sqrt().repeat(space.dim), space.periodic
        )
    return task, untrained(normal)


def one_copy(task: Task, orders: Tensor | None = None) -> tuple[Task, Trained | None]:
    """Learn one copy of the target like any other target, and average over them all."""
    run, random, copies = task.run, task.random, Copies.of(task.problem.space, orders)
    references = task.problem.references
    domain = run.step("fundamental domain", partial(domain_for, copies, references, random), random)
    folded, few = Folded(task.target, domain, copies), SCORED_COPIES // copies.count
    samples = folded.folded(references, random), folded.folded(task.seen.thinned(few), random)
    there = task.moved_to(folded, *samples)
    if task.seeds is not None:
        there = replace(
            there, seeds=folded.folded(Sample(task.seeds, task.seeds[:, 0]), random).points
        )
    if not folded.space.has_angles:
        there = with_mixture(there, domain)
    # Averaging mends about half of what a model lacks.
    enough = task.training.enough_cess ** max(1, copies.count / FEW_COPIES)
    found = learn(replace(there, training=replace(task.training, enough_cess=enough**2)), USUAL)
    assert found
    there, inner = found
    model = there.model(inner)
    model = Pushed(model, there.coordinates) if there.coordinates else model
    mixed = references.scrambled(copies.space, random)
    problem = replace(task.problem, references=mixed)
    task = replace(task, problem=problem, seen=task.seen.thinned(few // 8))
    averaged = Averaged.of(task.problem.space, model, orders, random)
    outer = untrained(averaged, mixed.thinned(min(few, MAX_SCORED)))
    return task, replace(
        outer, theta=inner.theta, steps=inner.steps, skipped_steps=inner.skipped_steps
    )


def _with_own_flow(task: Task, pose: type[Problem]) -> Task:
    """Such a flow starts from unit normals. A user who asks for `flow` or `layers` gets those."""
    if task.training.flow is not None or task.training.layers is not None:
        return task
    ones = torch.ones_like(task.before.mean)
    unit = Normal(0 * ones, ones, task.before.periodic)
    parts: dict[str, Any] = {
        each.name: getattr(task.problem, each.name) for each in fields(Problem)
    }
    parts |= {"source": unit, "sources": unit.sample(task.random, len(task.problem.sources.points))}
    return replace(task, problem=pose(**parts), before=unit)
