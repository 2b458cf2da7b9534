"""The finished steps of a fit, in a file that is replaced atomically after each."""

import os
import pathlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .checkpoint_1 import migrate_checkpoint
from .codec import decode, encode
from .container import pack, remove_partials, unpack
from .version_2 import migrate_steps

KIND = "checkpoint"


class Checkpoint:
    """A list of named results. A resumed fit asks for them in the order in which they were kept.

    Args:
        arguments: the fit's, as text. Only the same ones may resume it.
        supplied: the user's own code, by argument name, for the results that refer to it.
        device: the fit's. Each kind has its own random numbers, so only that kind may resume it.
    """

    def __init__(
        self,
        file: str | os.PathLike[str],
        arguments: dict[str, str],
        seed: int,
        supplied: Mapping[str, Any],
        device: torch.device,
    ) -> None:
        self.file, self._supplied = pathlib.Path(file), supplied
        self.position = 0  # of the next step
        self._tensors: dict[str, Tensor] = {}
        self._settings: dict[str, Any] = {
            "arguments": arguments,
            "seed": seed,
            "device": device.type,
            "steps": [],
        }
        if not self.file.exists() or not self.file.stat().st_size:
            self._write()  # so that a bad path shows now
            return
        self._tensors, self._settings, version = unpack(self.file, KIND)
        saved = self._settings["arguments"]
        for name in saved | arguments:
            # How the loops are run changes nothing but their rounding.
            if saved.get(name) != arguments.get(name) and not name.endswith(".compile"):
                raise ValueError(
                    f"{file} is the checkpoint of another fit, whose {name} was "
                    f"{saved.get(name)}, not {arguments.get(name)}. Give this fit its own path."
                )
        if (kind := self._settings.get("device", device.type)) != device.type:
            raise ValueError(
                f"{file} is the checkpoint of a fit on {kind}, whose random numbers differ from "
                f"those of {device.type}. Resume it with device={kind!r}, or use another path."
            )
        if version == 1:
            self._tensors, self._settings = migrate_checkpoint(self._tensors, self._settings)
        if version <= 2:
            self._tensors, self._settings = migrate_steps(self._tensors, self._settings)
        remove_partials(self.file)

    @property
    def seed(self) -> int:
        return int(self._settings["seed"])

    @property
    def next(self) -> str | None:
        """The name of the next finished step, if there is one."""
        steps = self._settings["steps"]
        return steps[self.position][0] if self.position < len(steps) else None

    def recall(self, name: str, device: torch.device) -> Any:
        """The next result, or `None` if it is not that of this step."""
        steps = self._settings["steps"]
        if self.next != name:
            return None
        self.position += 1
        return decode(steps[self.position - 1][1], self._tensors, device, self._supplied)

    def keep(self, name: str, result: Any, position: int) -> None:
        """It takes the place of every step from `position` on."""
        steps = self._settings["steps"]
        dropped = tuple(f"steps.{later}." for later in range(position, len(steps)))
        self._tensors = {key: x for key, x in self._tensors.items() if not key.startswith(dropped)}
        steps[position:] = [[name, encode(result, f"steps.{position}", self._tensors)]]
        self.position = position + 1
        self._write()

    def clear(self, field: str) -> None:
        """Empty this list in each step so far. The file shrinks when the next one is kept."""
        for index, (_, step) in enumerate(self._settings["steps"][: self.position]):
            step["fields"][field], prefix = {"list": []}, f"steps.{index}.{field}."
            self._tensors = {k: x for k, x in self._tensors.items() if not k.startswith(prefix)}

    def probes(self, name: str, measure: Callable[[], Sequence[Tensor]]) -> list[Tensor] | None:
        """The points, energies and errors kept under this name. The first call only keeps them."""
        keys = [f"probes.{name}.{part}" for part in ("points", "energies", "errors")]
        if keys[0] in self._tensors:
            return [self._tensors[key] for key in keys]
        self._tensors |= dict(zip(keys, measure(), strict=True))
        return None

    def _write(self) -> None:
        pack(self.file, self._tensors, self._settings, KIND)
