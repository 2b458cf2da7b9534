"""All that a fit has found so far. Written to a file, it is the checkpoint."""

import os
import pathlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._storage.codec import record
from .._storage.container import remove_partials
from .._storage.records import decoded, read_tree, write_record
from .archive import Archive
from .budget import Cost, Limits

# How loops are run changes only their rounding. A table's ends are no part of what it stands for.
UNCHECKED = ".compile", "potential's bounds"


@record("entry")
class Entry(NamedTuple):
    """The result of a step, or the progress of a loop after so many rounds."""

    result: Any
    spent: Cost  # by then
    rounds: int = 0


@record("fit state")
@dataclass
class FitState:
    """Results by name. A name is a path, such as "fit 1/search", and gives the step its seed.

    Attributes:
        arguments: of the call, as text. Only the same ones may go on from here.
        limits: each that the call has been given, in rising order.
        probes: points, energies and errors, by which it knows its potential.
        so_far: the best generator yet, as a file keeps it, or a function that makes that.
    """

    arguments: dict[str, str]
    seed: int
    limits: list[Limits] = field(default_factory=list)
    entries: dict[str, Entry] = field(default_factory=dict)
    archive: Archive = field(default_factory=Archive)
    probes: dict[str, tuple[Tensor, ...]] = field(default_factory=dict)
    so_far: Any | Callable[[], Any] = None

    def keep(self, name: str, entry: Entry) -> None:
        """It takes the place of the steps within it."""
        within = f"{name}/"
        others = {key: x for key, x in self.entries.items() if not key.startswith(within)}
        self.archive.turn_page()
        self.entries = others | {name: entry}

    def raise_limits(self, file: object, limits: Limits) -> None:
        """Less time than before holds for whatever is left to do."""
        if self.limits and limits.calls < (before := self.limits[-1].calls):
            raise ValueError(
                f"{file} is the checkpoint of a fit whose max_calls was "
                f"{None if before == torch.inf else before}, not {limits.calls}. A fit can be "
                "given more calls, but not fewer. Give this one its own path."
            )
        self.limits = [x._replace(seconds=min(x.seconds, limits.seconds)) for x in self.limits]
        if limits not in self.limits:
            self.limits.append(limits)

    def save(self, file: str | os.PathLike[str]) -> None:
        if callable(self.so_far):
            self.so_far = self.so_far()
        write_record(file, "checkpoint", self)

    def resumed_from(
        self, file: str | os.PathLike[str], device: torch.device, supplied: Mapping[str, Any]
    ) -> "FitState":
        """The file's state, if it is of the same call. With no file yet, it is this one."""
        file = pathlib.Path(file)
        if not file.exists() or not file.stat().st_size:
            self.save(file)  # so that a bad path shows now
            return self
        tree, tensors, _ = read_tree(file, "checkpoint")
        saved = tree["fields"]["arguments"]["dict"]
        for name in saved | self.arguments:
            if saved.get(name) != self.arguments.get(name) and not name.endswith(UNCHECKED):
                raise ValueError(
                    f"{file} is the checkpoint of another fit, whose {name} was "
                    f"{saved.get(name)}, not {self.arguments.get(name)}. Give this fit its own "
                    "path."
                )
        state: FitState = decoded(file, tree, tensors, device, supplied)
        for limits in self.limits:
            state.raise_limits(file, limits)
        remove_partials(file)
        return state
