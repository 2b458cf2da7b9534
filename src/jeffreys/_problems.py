"""Which field each kind of potential belongs to. The core knows none of them."""

from dataclasses import replace

from .core._problem import Problem
from .learners._table import summed
from .molecules._internal import InternalCoordinates
from .molecules._torsions import MOLECULE
from .noisy._evaluators import Estimated
from .noisy._rules import NOISY
from .potentials._evaluator import Evaluator
from .simulators._inversion import inverted
from .simulators._simulator import Simulator
from .spaces._lattice import Field
from .symmetry._lattices import LATTICE
from .symmetry._learners import UNDECLARED, symmetric_problem


def problem_of(evaluator: Evaluator) -> Problem:
    space = evaluator.space
    if isinstance(evaluator, Estimated):
        return NOISY
    if isinstance(space, Field):
        return LATTICE
    if isinstance(space, InternalCoordinates):
        return MOLECULE
    if space.steps == space.dim:
        return Problem(own_model=summed)
    if isinstance(evaluator.black_box, Simulator) and not space.symmetries:
        return replace(UNDECLARED, own_model=inverted)
    return symmetric_problem(space) if space.symmetries else UNDECLARED
