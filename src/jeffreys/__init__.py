"""Rare-event sampling: parallel tempering, distilled into spline flows by the Jeffreys divergence.

The public API is what `__all__` lists here and in `spaces`, `losses`, `flows`, `moves`, `pimc`,
`molecules`, `targets` and `plots`.
"""

import importlib
from types import ModuleType

from . import flows, losses, moves, pimc, spaces
from ._fit import fit
from ._load import load
from ._parallel_tempering import ParallelTempering
from ._run.printing import SamplingWarning
from ._run.processes import alone
from ._train_flow import train_flow
from .bayes._evidence import evidence
from .bayes._posterior import Posterior
from .ensemble._ensemble import Ensemble
from .ensemble._estimate import Estimate
from .explore._options import TemperingOptions
from .flows._options import TrainingOptions
from .generator._distiller import Distiller
from .generator._generator import BoltzmannGenerator
from .noisy._potentials import FiniteSum, NoisyPotential
from .potentials._bases import Gaussian, Uniform
from .potentials._potential import Potential
from .potentials._priors.constrained import Ordered
from .smc._options import StageOptions
from .sweeps._sweep import sweep, temperature_sweep

__version__ = "0.3.0"

__all__ = [
    "BoltzmannGenerator",
    "Distiller",
    "Ensemble",
    "Estimate",
    "FiniteSum",
    "Gaussian",
    "NoisyPotential",
    "Ordered",
    "ParallelTempering",
    "Posterior",
    "Potential",
    "SamplingWarning",
    "StageOptions",
    "TemperingOptions",
    "TrainingOptions",
    "Uniform",
    "alone",
    "evidence",
    "fit",
    "flows",
    "load",
    "losses",
    "moves",
    "pimc",
    "spaces",
    "sweep",
    "temperature_sweep",
    "train_flow",
]


def __getattr__(name: str) -> ModuleType:
    """These three modules load on first use."""
    if name in ("molecules", "plots", "targets"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
