"""The finished steps of a fit, in a file that is replaced atomically after each."""

import os
import pathlib
from dataclasses import fields, is_dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._cost import Cost
from .._options import FlowFactory
from .._potentials.energy import TargetEnergy
from .._potentials.noisy import FiniteSum
from .._potentials.potential import Potential
from .codec import decode, encode
from .container import pack, remove_partials, unpack
from .identity import check_energies, noise_kind, probe

KIND, PROBES = "checkpoint", 16


class Finished(NamedTuple):
    result: Any
    random_state: Tensor
    spent: Cost
    evaluated: Tensor | None = None  # its page of the ledger


class Checkpoint:
    def __init__(
        self,
        file: str | os.PathLike[str],
        arguments: dict[str, str],
        seed: int,
        factory: FlowFactory | None,
    ) -> None:
        self._file, self._factory, self._next = pathlib.Path(file), factory, 0
        self._tensors: dict[str, Tensor] = {}
        self._settings: dict[str, Any] = {"arguments": arguments, "seed": seed, "steps": []}
        if not self._file.exists() or not self._file.stat().st_size:
            self._write()  # so that a bad path shows now
            return
        self._tensors, self._settings = unpack(self._file, KIND)
        saved = self._settings["arguments"]
        for name in saved | arguments:
            if saved.get(name) != arguments.get(name):
                raise ValueError(
                    f"{file} is the checkpoint of another fit, whose {name} was "
                    f"{saved.get(name)}, not {arguments.get(name)}. Give this fit its own path."
                )
        remove_partials(self._file)

    @property
    def seed(self) -> int:
        return int(self._settings["seed"])

    def recall(self, name: str, device: torch.device) -> Finished | None:
        steps = self._settings["steps"]
        if self._next == len(steps) or steps[self._next][0] != name:
            return None
        self._next += 1
        finished = decode(steps[self._next - 1][1], self._tensors, device, self._factory)
        assert isinstance(finished, Finished)
        return finished

    def keep(self, name: str, finished: Finished, again: bool) -> None:
        """Steps beyond this one go: they are from a run that took another course."""
        steps, index = self._settings["steps"], self._next - again
        dropped = tuple(f"steps.{later}." for later in range(index, len(steps)))
        self._tensors = {key: x for key, x in self._tensors.items() if not key.startswith(dropped)}
        steps[index:] = [[name, encode(finished, f"steps.{index}", self._tensors)]]
        self._next = index + 1
        self._write()

    def recognise(self, name: str, target: TargetEnergy, points: Tensor) -> None:
        keys = [f"probes.{name}.{part}" for part in ("points", "energies", "errors")]
        if keys[0] in self._tensors:
            check_energies(self._file, target, *(self._tensors[k].to(target.device) for k in keys))
        else:
            points = points[:: max(1, len(points) // PROBES)][:PROBES]
            self._tensors |= dict(zip(keys, (points, *probe(target, points)), strict=True))

    def _write(self) -> None:
        pack(self._file, self._tensors, self._settings, KIND)


def described(potential: Potential, arguments: dict[str, object]) -> dict[str, str]:
    """Each argument and option as text. An option at its default is left out."""
    found: dict[str, object] = {
        "potential's dimension": potential.dim,
        "potential's bounds": potential.bounds,
        "potential's periods": potential.periodic,
        "potential's noise": noise_kind(potential),
    }
    if isinstance(potential, FiniteSum):
        found["potential's sizes"] = (potential.size, potential.batch_size)
    for name, value in arguments.items():
        if is_dataclass(value) and not isinstance(value, type):
            for option in (field.name for field in fields(value)):
                if (given := getattr(value, option)) != getattr(type(value), option):
                    found[f"{name}.{option}"] = "custom" if callable(given) else given
        else:
            found[name] = value
    return {name: repr(value) for name, value in found.items() if value is not None}
