"""Whether a potential is the one that a file was fitted to."""

import torch
from torch import Tensor

from .._potentials.domain import Domain
from .._potentials.energy import TargetEnergy
from .._potentials.noisy import NoisyPotential
from .._potentials.potential import EnergyFunction, Potential, as_potential

NOISY_CALLS, NOISY_ERRORS = 64, 6.0


def noise_kind(potential: Potential) -> str | None:
    if not potential._noisy:
        return None
    return "NoisyPotential" if isinstance(potential, NoisyPotential) else "FiniteSum"


def on_domain(
    file: object,
    potential: Potential | EnergyFunction,
    saved: Domain,
    nan_is_wall: bool,
    noise: str | None,
) -> Potential:
    """The potential, checked. A bare function is given the saved domain."""
    if not isinstance(potential, Potential):
        potential = (NoisyPotential if noise == "NoisyPotential" else Potential)(
            potential,
            saved.dim,
            bounds=saved.bounds,
            periodic=saved.periods,
            names=saved.names,
            nan_is_wall=nan_is_wall,
        )
    given = as_potential(potential, None)._domain
    if noise_kind(potential) != noise:
        kinds = (kind or "Potential with no noise" for kind in (noise, noise_kind(potential)))
        raise ValueError("{} was fitted to a {}, but this is a {}".format(file, *kinds))
    if given.dim != saved.dim:
        raise ValueError(f"{file} has dimension {saved.dim}, but the potential has {given.dim}")
    if not given.same_space(saved):
        raise ValueError(
            f"{file} has bounds {saved.bounds} and periodic {saved.periods}, but the potential "
            f"has {given.bounds} and {given.periods}"
        )
    return potential


def probe(target: TargetEnergy, points: Tensor) -> tuple[Tensor, Tensor]:
    """The energies at the points, and their standard errors: 0 unless there are no exact ones."""
    with target.forgiving():
        if not isinstance(target.potential, NoisyPotential):
            return target.exact.value(points), torch.zeros_like(points[:, 0])
        estimates = torch.stack([target.value(points) for _ in range(NOISY_CALLS)])
    return estimates.mean(0), estimates.std(0).nan_to_num(0) / NOISY_CALLS**0.5


def check_energies(
    file: object, target: TargetEnergy, probes: Tensor, saved: Tensor, saved_errors: Tensor
) -> None:
    try:
        energies, errors = probe(target, probes)
    except (IndexError, RuntimeError, ValueError) as error:
        space = f"dimension {target.potential.dim} and {target.dtype}"
        raise ValueError(f"{file} has {space}, which this potential refuses: {error}") from error
    # Another machine may round differently.
    rounding = 100 * max(torch.finfo(d).eps for d in (target.dtype, target.potential._result_dtype))
    differs = ~energies.isclose(saved, rtol=rounding, atol=1e-3)
    differs &= ~((energies - saved).abs() < NOISY_ERRORS * errors.hypot(saved_errors))
    if differs.any():
        row = int(differs.nonzero()[0])
        point, change = target.user_points(probes[row]).tolist(), energies[row] - saved[row]
        raise ValueError(
            f"{file} was fitted to another potential: the energy at {point} differs by {change:.3g}"
        )
