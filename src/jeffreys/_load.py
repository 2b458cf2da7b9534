"""Open a saved generator of any kind."""

import os
from dataclasses import dataclass
from typing import Any, cast

from torch.distributions import Distribution

from ._run.arguments import Device, as_device
from ._run.printing import announce
from ._run.random import Random
from ._run.runtime import plain_autograd
from ._storage.records import read_generator
from .core._saved import Distilled, SavedGenerator
from .flows._transport import FlowFactory
from .generator._generator import BoltzmannGenerator
from .models._external import GivenDensity
from .moves._move import Density, Info, Move, Tuning, check_move
from .noisy._potentials import NoisyPotential
from .potentials._bases import Base
from .potentials._evaluator import EnergyFunction
from .potentials._path import State
from .potentials._potential import Potential, evaluator_of
from .spaces._declaration import declare_box


@plain_autograd()
def load(
    path: str | os.PathLike[str],
    potential: Potential | EnergyFunction,
    *,
    device: Device = None,
    flow: FlowFactory | None = None,
    base: Base | Distribution | None = None,
    move: Move | None = None,
    model: Any = None,
) -> BoltzmannGenerator:
    """Open a saved generator, and repeat its warnings.

    A checkpoint of `fit` gives the best generator so far, whose report says if it is unfinished.

    Args:
        potential: the one that it was fitted to; for a path integral, the classical one. A bare
            function gets the saved domain.
        flow, base, move: your own code is not saved. If the fit had a flow factory, a torch
            distribution as its base, or your own move between stages, pass it again.
        model: the one that was given to `BoltzmannGenerator.from_model`.
    """
    where = as_device(device)
    absent = _AbsentMove(f"{path} was fitted with your own move; pass it to load as move=")
    space = evaluator_of(potential).space if isinstance(potential, Potential) else None
    supplied: dict[str, Any] = {
        "flow": flow,
        "move": check_move("move", move or absent),
        "space": space,
    }
    if model is not None:
        given = GivenDensity(model)
        own = space or declare_box(given.size)
        supplied |= {"model": given, "any space": own}
    saved = read_generator(path, where, supplied)
    if not isinstance(potential, Potential):
        potential = _on_saved_space(potential, saved)
        if model is not None:  # it was opened on a space with no bounds
            return load(
                path, potential, device=device, flow=flow, base=base, move=move, model=model
            )
    generator = saved.restored(path, evaluator_of(potential), base, where)
    if any(stage.moves and stage.move.move is absent for stage in saved.stages):
        raise ValueError(absent.message)
    announce(saved.report.warnings)
    return (
        BoltzmannGenerator(*generator)
        if isinstance(generator, Distilled)
        else cast(BoltzmannGenerator, generator)
    )


def _on_saved_space(energy: EnergyFunction, saved: SavedGenerator) -> Potential:
    space = saved.declared_space
    return (NoisyPotential if saved.kind == "NoisyPotential" else Potential)(
        energy,
        space.dim,
        bounds=space.bounds,
        periodic=space.periods,
        names=space.names,
        nan_is_wall=saved.nan_is_wall,
    )


@dataclass(frozen=True)
class _AbsentMove(Move):
    """A generator that makes no moves opens without its own kind, until it is asked for some."""

    message: str

    def step(
        self, state: State, density: Density, tuning: Tuning, random: Random
    ) -> tuple[State, Info]:
        raise ValueError(self.message)
