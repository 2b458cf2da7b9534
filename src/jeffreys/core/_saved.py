"""A generator as it is written to a file, and its way back. See docs/file-format.md."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self, cast

import torch
from torch import Tensor
from torch.distributions import Distribution

from .._run.arguments import CPU
from .._run.random import Random
from .._storage.codec import is_record, record
from ..diagnostics._report import Report
from ..diagnostics._weights import Outliers
from ..models._external import External
from ..models._model import Model, Sample
from ..potentials._energy import pull_back
from ..potentials._evaluator import Evaluator
from ..potentials._path import Path
from ..potentials._priors.base import base_on
from ..potentials._symmetries import check_symmetries
from ..smc._stage import Stage, flow_model
from ..spaces._box import Box

PROBES = 32  # points to know the potential by; few, since each load evaluates them
DTYPES = {"float32": torch.float32, "float64": torch.float64}


class Distilled(NamedTuple):
    """What a generator is made of."""

    path: Path
    stages: list[Stage]
    report: Report
    outliers: Outliers | None


@record("probes")
class Probes(NamedTuple):
    """Draws of the generator, by whose energies it knows its potential."""

    points: Tensor
    energies: Tensor
    errors: Tensor
    base_energies: Tensor | None = None


@record("generator")
@dataclass(frozen=True)
class SavedGenerator:
    declared_space: Box
    sampled_space: Box
    nan_is_wall: bool
    kind: str | None
    dtype: str
    differentiable: bool
    base: Model | str  # or "prior" or "given", since a distribution may hold any code
    stages: list[Stage]
    report: Report
    outliers: Outliers | None
    probes: Probes
    space: str = ""  # its description
    calibration: dict[str, Tensor] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        path: Path,
        stages: Sequence[Stage],
        report: Report,
        outliers: Outliers | None,
        known: Sample | None = None,
    ) -> Self:
        """`known` points serve as its probes, which then cost no call."""
        target, base = path.target, path.base
        if known:
            points, measured = known.points, (known.energies, torch.zeros_like(known.energies))
        else:
            points = flow_model(base, stages).draw(Random(0, "save", target.device), PROBES)
            measured = target.measure(points)
        evaluator = target.evaluator
        return cls(
            declared_space=evaluator.space.box,
            sampled_space=target.space.box,
            nan_is_wall=bool(evaluator.nan_is_wall),
            kind=evaluator.kind,
            dtype=str(target.dtype).removeprefix("torch."),
            differentiable=target.differentiable,
            base=base if is_record(base) else "prior" if is_own_prior(path) else "given",
            stages=list(stages),
            report=report,
            outliers=outliers,
            probes=Probes(points, *measured, base.value(points)),
            space=evaluator.space.description,
            calibration=target.space.calibration(),
        )

    def restored(
        self, file: object, evaluator: Evaluator, base: Any, device: torch.device
    ) -> Distilled:
        """Refuse any potential or base but those that it was fitted with."""
        if evaluator.space.description != self.space:
            spaces = (each or "no space" for each in (self.space, evaluator.space.description))
            raise ValueError(
                "{} was fitted with {}, but this potential has {}; pass the Potential that it "
                "was fitted to".format(file, *spaces)
            )
        declared = evaluator.space
        evaluator.space = declared.as_saved(self.declared_space.names)
        check_space(file, evaluator, self.declared_space.on(CPU), self.kind)
        own = self.sampled_space.on(CPU).same_as(evaluator.space.box)
        space = evaluator.space.with_calibration(self.calibration) if own else self.sampled_space
        path = Path(
            self._base(file, evaluator, base, device),
            pull_back(evaluator, space, device, DTYPES[self.dtype], self.differentiable),
        )
        if self.calibration and not declared.contains(space(self.probes.points.cpu())[0]).any():
            raise ValueError(
                f"{file} was fitted to another isomer: some atom's neighbours, perhaps a methyl "
                "group's hydrogens, lie in the other order. Give the positions of the fit."
            )
        path.target.check_same(file, *self.probes[:3])
        if self.stages and isinstance(given := self.stages[0].source, External):
            given.check_same(file)
        lower = self.probes.energies <= self.probes.energies.median()  # a poor flow's draws stray
        path.target.has_mass_at(self.probes.points[lower], self.probes.energies[lower])
        check_symmetries(path.target, self.probes.points[lower], typical=False)
        for stage in self.stages:
            stage.flow.requires_grad_(False)
        return Distilled(path, self.stages, self.report, self.outliers)

    def _base(self, file: object, evaluator: Evaluator, given: Any, device: torch.device) -> Model:
        if isinstance(self.base, Model):
            return self.base
        if self.base == "prior":
            if evaluator.prior is None:
                raise ValueError(f"{file} draws from a prior, so it needs its Posterior")
            return evaluator.prior.to(device)
        if not isinstance(given, Distribution):
            raise ValueError(f"{file} draws from a torch distribution; pass the same one as base=")
        base = base_on(given, evaluator.space)[1].to(device)
        if not base.value(self.probes.points).allclose(
            cast(Tensor, self.probes.base_energies), 1e-4, 1e-3
        ):
            raise ValueError(f"{file} was fitted with another base")
        return base


def is_own_prior(path: Path) -> bool:
    return getattr(path.base, "prior", None) is getattr(path.target.evaluator.prior, "prior", ())


def check_space(file: object, evaluator: Evaluator, saved: Box, kind: str | None) -> None:
    given = evaluator.space.box
    if evaluator.kind != kind:
        kinds = (each or "plain Potential" for each in (kind, evaluator.kind))
        raise ValueError("{} was fitted to a {}, but this is a {}".format(file, *kinds))
    if given.dim != saved.dim:
        raise ValueError(f"{file} has dimension {saved.dim}, but the potential has {given.dim}")
    if not given.same_as(saved):
        raise ValueError(
            f"{file} has bounds {saved.bounds} and periodic {saved.periods}, but the potential "
            f"has {given.bounds} and {given.periods}"
        )
