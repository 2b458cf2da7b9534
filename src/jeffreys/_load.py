"""Open a saved generator of any kind."""

import os

from . import _storage
from ._arguments import Device, as_device
from ._generator import BoltzmannGenerator
from ._options import FlowFactory
from ._potentials.potential import EnergyFunction, Potential
from ._printing import announce
from ._runtime import plain_autograd
from .pimc._generator import PathGenerator


@plain_autograd()
def load(
    path: str | os.PathLike[str],
    potential: Potential | EnergyFunction,
    *,
    device: Device = None,
    flow: FlowFactory | None = None,
) -> BoltzmannGenerator:
    """Open a saved generator, and repeat its warnings.

    Args:
        potential: the one that it was fitted to; for a path integral, the classical one. A bare
            function gets the saved domain.
        flow: the factory that it was fitted with, if any.
    """
    saved, where = _storage.Saved(path), as_device(device)
    kind = PathGenerator if "path_integral" in saved.settings else BoltzmannGenerator
    generator = kind._restore(saved, potential, where, flow)
    announce(generator.report.warnings)
    return generator
