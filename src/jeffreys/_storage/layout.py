"""Which tensors and settings make up a saved generator."""

import math
import os
import pathlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict

import torch
from torch import Tensor

from .._estimate import Estimate
from .._flows.flow import in_chunks
from .._flows.surrogate import Surrogate
from .._moves.mala import Mala, Pcn
from .._moves.sgld import SgldLeg
from .._moves.walk import Walk
from .._options import FlowFactory
from .._outliers import Outliers
from .._potentials.bases import BaseEnergy
from .._potentials.domain import Domain
from .._potentials.energy import TargetEnergy
from .._potentials.noisy_energy import estimator
from .._potentials.path import Path
from .._potentials.potential import EnergyFunction, Potential
from .._potentials.priors import PriorBase
from .._random import Random
from .._report import Report, StageReport, TemperingReport
from .._stages import Stage
from .container import pack, unpack
from .flows import Settings, flow_settings, restore_flow
from .identity import check_energies, noise_kind, on_domain, probe

PROBES = 32
DTYPES = {"float32": torch.float32, "float64": torch.float64}
MOVES = {"mala": Mala, "pcn": Pcn, "walk": Walk}


def write(
    file: str | os.PathLike[str],
    path: Path,
    stages: Sequence[Stage],
    report: Report,
    outliers: Outliers | None,
    **more: Settings,
) -> None:
    target = path.target
    probes = path.base.draw(Random(0, "save", target.device), PROBES)
    tensors = {"base.mean": path.base.mean, "base.scale": path.base.scale}
    for index, stage in enumerate(stages):
        probes = in_chunks(stage.flow.forward, probes)[0]
        tensors |= stage.flow.state_dict(prefix=f"stages.{index}.flow.")
        tensors[f"stages.{index}.move.step"] = stage.move.step
        tensors[f"stages.{index}.move.factor"] = stage.move.factor
        if stage.surrogate:
            tensors |= stage.surrogate.state_dict(prefix=f"stages.{index}.surrogate.")
    if outliers:
        tensors |= {f"outliers.{name}": x for name, x in outliers._asdict().items()}
    energies, errors = probe(target, probes)
    tensors |= {"probe.points": probes, "probe.energies": energies, "probe.errors": errors}
    settings = {
        "declared_domain": _domain_settings(target.potential._domain),
        "sampled_domain": _domain_settings(target.chart.domain),
        "nan_is_wall": bool(target.potential._nan_is_wall),
        "prior_base": isinstance(path.base, PriorBase),
        "noise": noise_kind(target.potential),
        "dtype": str(target.dtype).removeprefix("torch."),
        "differentiable": target.differentiable,
        "stages": [_stage_settings(stage) for stage in stages],
        "report": asdict(report),
    }
    pack(pathlib.Path(file), tensors, settings | more)


class Saved:
    """A file's checked contents."""

    def __init__(self, file: str | os.PathLike[str]) -> None:
        self.file = file
        self.tensors, self.settings = unpack(pathlib.Path(file))

    def read(
        self,
        potential: Potential | EnergyFunction,
        device: torch.device,
        factory: FlowFactory | None,
    ) -> tuple[Path, list[Stage], Report, Outliers | None]:
        file, tensors, settings = self.file, self.tensors, self.settings
        with self.blaming():
            declared = _domain(settings["declared_domain"])
            sampled = _domain(settings["sampled_domain"])
            periodic = torch.tensor(sampled.periodic)
            base = BaseEnergy(tensors["base.mean"], tensors["base.scale"], periodic)
            report = restore_report(settings["report"])
            dtype, differentiable = DTYPES[settings["dtype"]], settings["differentiable"]
            probes, energies = (tensors[f"probe.{x}"].to(device) for x in ("points", "energies"))
            errors = tensors.get("probe.errors", torch.zeros_like(energies)).to(device)
            kept = _under("outliers.", tensors)
            outliers = Outliers(**kept).to(device) if kept else None
            nan_is_wall, noise = settings["nan_is_wall"], settings.get("noise")
            custom = any(stage["flow"]["kind"] == "custom" for stage in settings["stages"])
        if custom and factory is None:
            raise ValueError(
                f"{file} was fitted with a custom flow; pass the same factory as flow="
            )
        with self.blaming(" or was fitted with another flow" if custom else ""):
            stages = [
                _stage(stage, _under(f"stages.{index}.", tensors), sampled, factory).to(device)
                for index, stage in enumerate(settings["stages"])
            ]

        potential = on_domain(file, potential, declared, nan_is_wall, noise)
        if settings.get("prior_base"):
            if potential._base is None:
                raise ValueError(f"{file} draws from a prior, so it needs its Posterior")
            base = potential._base
        target = estimator(TargetEnergy(potential, sampled, device, dtype, differentiable))
        check_energies(file, target, probes, energies, errors)
        return Path(base.to(device), target), stages, report, outliers

    @contextmanager
    def blaming(self, alternative: str = "") -> Iterator[None]:
        try:
            yield
        except (KeyError, TypeError, ValueError, RuntimeError) as error:
            raise ValueError(f"{self.file} is damaged{alternative}: {error!r}") from error


def _domain_settings(domain: Domain) -> Settings:
    low, high = (
        [x if math.isfinite(x) else None for x in side] for side in (domain.low, domain.high)
    )
    return {"names": domain.names, "low": low, "high": high, "periodic": domain.periodic}


def _domain(settings: Settings) -> Domain:
    rows = list(
        enumerate(zip(settings["low"], settings["high"], settings["periodic"], strict=True))
    )
    bounds = {index: (low, high) for index, (low, high, periodic) in rows if not periodic}
    periods = {index: (low, high) for index, (low, high, periodic) in rows if periodic}
    return Domain.declare(len(rows), bounds, periods, settings["names"])


def _stage_settings(stage: Stage) -> Settings:
    settings = {"t": stage.t, "moves": stage.moves, "resample_below": stage.resample_below}
    move = stage.move
    leg = {"anchors": move.anchors, "tested": move.tested} if isinstance(move, SgldLeg) else None
    kind = next((name for name, kind in MOVES.items() if type(move) is kind), None)
    return settings | {"flow": flow_settings(stage.flow), "leg": leg, "move": kind}


def _stage(
    settings: Settings, tensors: dict[str, Tensor], domain: Domain, factory: FlowFactory | None
) -> Stage:
    flow = restore_flow(settings["flow"], _under("flow.", tensors), domain.periodic, factory)
    flow.requires_grad_(False)
    sizes, leg = (tensors["move.step"], tensors["move.factor"]), settings.get("leg")
    move = SgldLeg(*sizes, **leg) if leg else MOVES[settings.get("move", "mala")](*sizes)
    surrogate = None
    if learned := _under("surrogate.", tensors):
        surrogate = Surrogate(domain.dim).requires_grad_(False)
        surrogate.load_state_dict(learned)
    moves, threshold = settings["moves"], settings["resample_below"]
    return Stage(settings["t"], flow, move, moves, threshold, surrogate)


def _under(prefix: str, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    return {name.removeprefix(prefix): x for name, x in tensors.items() if name.startswith(prefix)}


def restore_report(settings: Settings) -> Report:
    def restored(fields: Settings, **parts: object) -> Settings:
        tuples = {name: tuple(value) for name, value in fields.items() if isinstance(value, list)}
        return fields | tuples | {"log_z": Estimate(**fields["log_z"])} | parts

    searched = {name: tuple(pair) for name, pair in settings["tempering"]["searched"].items()}
    tempering = TemperingReport(**restored(settings["tempering"], searched=searched))
    stages = tuple(StageReport(**stage) for stage in settings["stages"])
    return Report(**restored(settings, stages=stages, tempering=tempering))
