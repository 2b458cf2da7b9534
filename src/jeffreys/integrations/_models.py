"""The way in for other libraries' models, which imports a library only when its model arrives."""

from collections.abc import Callable, Mapping, Sequence
from importlib.util import find_spec
from typing import Any

from ..bayes._posterior import Posterior
from ..potentials._potential import Potential
from ._model_posterior import ModelPosterior


def from_numpyro(
    model: Callable[..., Any], args: Sequence[Any], kwargs: Mapping[str, Any], nan_is_wall: bool
) -> Posterior:
    _require("numpyro")
    from ._numpyro import NumPyroProgram

    return ModelPosterior(NumPyroProgram(model, args, kwargs), nan_is_wall)


def from_pymc(model: Any, nan_is_wall: bool) -> Posterior:
    _require("pymc")
    from ._pymc import PyMCProgram

    return ModelPosterior(PyMCProgram(model), nan_is_wall)


def from_openmm(system: Any, positions: Any, temperature: Any, topology: Any) -> Potential:
    _require("openmm")
    from ._openmm import ForceFieldPotential

    return ForceFieldPotential(system, positions, temperature, topology)


def from_ase(atoms: Any, temperature: float, bonds: Any, pool: Any, calculator: Any) -> Potential:
    _require("ase")
    from ._ase import CalculatorPotential

    return CalculatorPotential(atoms, temperature, bonds, pool, calculator)


def _require(library: str) -> None:
    if find_spec(library) is None:
        raise ImportError(f"from_{library} needs {library}: pip install {library}")
