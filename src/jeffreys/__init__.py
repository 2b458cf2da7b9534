"""Rare-event sampling: parallel tempering, distilled into spline flows by the Jeffreys divergence.

The public API is what `__all__` lists here and in the modules `pimc`, `targets` and `plots`.
"""

import importlib
from types import ModuleType

from . import pimc
from ._distiller.algorithm import Distiller
from ._ensemble import Ensemble
from ._estimate import Estimate
from ._fit import fit
from ._generator import BoltzmannGenerator
from ._load import load
from ._options import StageOptions, TemperingOptions, TrainingOptions
from ._potentials.bases import Gaussian, Uniform
from ._potentials.noisy import FiniteSum, NoisyPotential
from ._potentials.posterior import Posterior
from ._potentials.potential import Potential
from ._printing import SamplingWarning
from ._team import alone
from ._tempering.sampler import ParallelTempering
from ._training.single_step import train_flow

__version__ = "0.1.0"

__all__ = [
    "BoltzmannGenerator",
    "Distiller",
    "Ensemble",
    "Estimate",
    "FiniteSum",
    "Gaussian",
    "NoisyPotential",
    "ParallelTempering",
    "Posterior",
    "Potential",
    "SamplingWarning",
    "StageOptions",
    "TemperingOptions",
    "TrainingOptions",
    "Uniform",
    "alone",
    "fit",
    "load",
    "pimc",
    "train_flow",
]


def __getattr__(name: str) -> ModuleType:
    """`jeffreys.targets` and `jeffreys.plots` load on first use."""
    if name in ("plots", "targets"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
