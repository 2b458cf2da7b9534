"""What the molecules of OpenMM and of ASE share."""

from typing import Any

import torch

from .._run.runtime import cpu_by_default
from ..models._model import Normal
from ..molecules._internal import InternalCoordinates
from ..molecules._molecule import Molecule
from ..potentials._evaluator import Evaluator
from ..potentials._potential import Potential


class MolecularPotential(Potential):
    """On internal coordinates. Its base has the stiff ones' own widths, and uniform torsions."""

    _space: InternalCoordinates

    def __init__(self, molecule: Molecule, kelvin: float, **options: Any) -> None:
        space = InternalCoordinates(molecule)
        super().__init__(dim=space.dim, **options)
        self._space, self._kelvin, self._notes = space, kelvin, tuple[str, ...]()

    @cpu_by_default()
    def _evaluator(self) -> Evaluator:
        evaluator, ones = super()._evaluator(), torch.ones(self._space.dim, dtype=torch.float64)
        evaluator.prior = Normal(0 * ones, ones, self._space.periodic)
        evaluator.temperature, evaluator.notes = self._kelvin, self._notes
        return evaluator
