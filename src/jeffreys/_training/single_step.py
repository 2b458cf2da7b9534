"""The paper's single step, (F, w) = JeffreysFlow(mu_0, mu_1; U_0, U_1)."""

import torch
from nflows.transforms import CompositeTransform, InverseTransform
from torch import Tensor

from .._arguments import Device, Points, as_device, as_points, check_instance
from .._ensemble import Ensemble
from .._job import Job
from .._options import TrainingOptions
from .._potentials.bases import Base, Gaussian
from .._potentials.domain import Domain
from .._potentials.energy import TargetEnergy
from .._potentials.noisy import NoisyPotential
from .._potentials.potential import EnergyFunction, Potential, as_potential
from .._printing import announce
from .._runtime import plain_autograd
from .problem import Problem, Sample
from .start import Trained
from .trainer import train

MIN_POINTS = 64


class TrainedFlow(CompositeTransform):
    """The map F, as an nflows `Transform` of the user's coordinates. `train_flow` makes it.

    Attributes:
        cess: on held-out source points.
        reference_cess: the same, seen from held-out references. It falls when a mode is missed.
        theta: the balance that gave these weights; `None` if no step improved on the start.
        steps: optimiser steps taken.
    """

    def __init__(
        self, trained: Trained, problem: Problem, source: TargetEnergy, target: TargetEnergy
    ) -> None:
        super().__init__([InverseTransform(target.chart), trained.flow, target.chart])
        self.cess, self.reference_cess = trained.score.cess, trained.score.reference_cess
        self.theta, self.steps = trained.theta, trained.steps
        self._ends, self._problem = (source, target), problem

    def forward(self, inputs: Tensor, context: None = None) -> tuple[Tensor, Tensor]:
        outputs, log_det = super().forward(inputs.double())
        return outputs, log_det

    def inverse(self, inputs: Tensor, context: None = None) -> tuple[Tensor, Tensor]:
        outputs, log_det = super().inverse(inputs.double())
        return outputs, log_det

    @plain_autograd()
    def push(self, points: Points) -> Ensemble:
        """Carry independent draws of the source to the target, and weight them.

        The ensemble's `log_z` is log(Z_target / Z_source): log Z itself if the source is a base.
        """
        source, target = self._ends
        pushed, log_weights = self._problem.push(
            self._transforms[1], _sample("points", points, source)
        )
        target.check()
        return Ensemble(target.user_points(pushed.points), log_weights, target.potential.names)


@plain_autograd()
def train_flow(
    source_points: Points,
    references: Points,
    source: Base | Potential | EnergyFunction,
    target: Potential | EnergyFunction,
    *,
    options: TrainingOptions | None = None,
    seed: int | None = None,
    device: Device = None,
    dtype: torch.dtype | None = None,
    progress: bool = True,
) -> tuple[TrainedFlow, Ensemble]:
    """Train one flow from `source` to `target`. The last eighth of each sample is held out.

    Args:
        source_points: `(n, dim)` draws of the source.
        references: `(m, dim)` samples of the target. They may be rough, but must show every mode.
        source: a base, a potential or an energy function.
        target: a potential or an energy function. Its domain serves for both.

    Returns:
        The flow, and the held-out source points, pushed and weighted. `flow.push` does more.
    """
    if isinstance(source, NoisyPotential) or isinstance(target, NoisyPotential):
        raise TypeError("train_flow weights by exact energies; give a NoisyPotential to fit")
    options, where = options or TrainingOptions(), as_device(device)
    check_instance("options", options, TrainingOptions)
    if not isinstance(target, Potential):
        target = Potential(target, torch.as_tensor(references[0]).numel())
    target = as_potential(target, None)
    from_base = isinstance(source, Base)
    source, domain = _source_on(source, target)
    start, end = (TargetEnergy.probe(each, domain, where, dtype) for each in (source, target))
    samples = _sample("source_points", source_points, start), _sample("references", references, end)
    if (fewest := min(len(sample.points) for sample in samples)) < MIN_POINTS:
        raise ValueError(f"source_points and references need {MIN_POINTS} rows each, got {fewest}")

    problem = Problem(end.chart, start, end, *samples, from_base)
    job = Job(target, where, seed, progress)
    with job.running(flow=options.flow, training=options), job.bar("training", "steps") as tick:
        job.recognise("references", end, samples[1].points)
        trained = train(problem, options, job, job.random("training"), tick)
    if options.flow:
        problem.check_invertible(trained.flow)
    announce(trained.score.warnings("The flow"))
    trained.flow.requires_grad_(False)
    flow = TrainedFlow(trained, problem, start, end)
    return flow, flow.push(start.user_points(samples[0].split()[1].points))


def _source_on(
    source: Base | Potential | EnergyFunction, target: Potential
) -> tuple[Potential, Domain]:
    """The source as a potential, and the domain that the flow maps onto itself."""
    domain = target._domain
    if isinstance(source, Gaussian) and (domain.bounds or domain.periods):
        raise ValueError(
            "a Gaussian source does not fit bounds or periods; use Uniform or a Potential"
        )
    if isinstance(source, Base):
        box = source._on(domain)[0]
        if not box.same_space(domain):
            raise ValueError(
                "a Uniform source must cover the target's domain; declare its box as bounds"
            )
        return Potential(lambda x: -source._log_prob(x), target.dim), domain
    if isinstance(source, Potential) and not as_potential(source, None)._domain.same_space(domain):
        raise ValueError("source and target must have the same dimension, bounds and periods")
    return as_potential(source, target.dim), domain


def _sample(name: str, values: Points, energy: TargetEnergy) -> Sample:
    points = as_points(name, values, energy.potential.dim).to(energy.device)
    _refuse(name, ~energy.chart.contains(points), "lies outside the bounds")
    points = energy.chart.inverse(points)[0]
    energies = energy.value(points)
    energy.check()
    _refuse(name, energies.isinf(), "has infinite energy")
    return Sample(points, energies)


def _refuse(name: str, bad: Tensor, fault: str) -> None:
    if bad.any():
        raise ValueError(f"row {int(bad.nonzero()[0])} of {name} {fault}")
