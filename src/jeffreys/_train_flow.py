"""The paper's single step, (F, w) = JeffreysFlow(mu_0, mu_1; U_0, U_1)."""

import torch
from nflows.transforms import CompositeTransform, InverseTransform
from torch import Tensor
from torch.distributions import Distribution

from ._plan import Plan
from ._run.arguments import Device, Points, as_device, as_points, check_instance
from ._run.printing import announce
from ._run.runtime import plain_autograd
from .ensemble._ensemble import Ensemble
from .flows._options import TrainingOptions
from .learners._flow_problem import FlowProblem
from .learners._task import Candidate
from .learners._training import train
from .models._model import Sample
from .potentials._bases import Base, Gaussian
from .potentials._energy import TargetEnergy, probed
from .potentials._evaluator import EnergyFunction, Evaluator
from .potentials._potential import Potential, evaluator_of
from .potentials._priors.base import PriorBase, base_on
from .potentials._setting import start_run
from .spaces._box import Box

MIN_POINTS = 64  # fewer leave too few to hold out


class TrainedFlow(CompositeTransform):
    """The map F, as an nflows `Transform` of the user's coordinates. `train_flow` makes it.

    Attributes:
        cess: on held-out source points.
        reference_cess: the same, seen from held-out references. It falls when a mode is missed.
        theta: the balance that gave these weights; `None` if no step improved on the start.
        steps: optimiser steps taken.
    """

    def __init__(
        self, trained: Candidate, problem: FlowProblem, source: TargetEnergy, target: TargetEnergy
    ) -> None:
        super().__init__([InverseTransform(target.space), trained.flow, target.space])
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
        return Ensemble(target.user_points(pushed.points), log_weights, target.space.layout)


@plain_autograd()
def train_flow(
    source_points: Points,
    references: Points,
    source: Base | Distribution | Potential | EnergyFunction,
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
        source: a base, a torch distribution, a potential or an energy function.
        target: a potential or an energy function. Its domain serves for both.

    Returns:
        The flow, and the held-out source points, pushed and weighted. `flow.push` does more.
    """
    for side in (source, target):
        if isinstance(side, Potential) and (
            reason := evaluator_of(side).unsupported.get("train_flow")
        ):
            raise TypeError(reason)
    options, where = options or TrainingOptions(), as_device(device)
    check_instance("options", options, TrainingOptions)
    if not isinstance(target, Potential):
        target = Potential(target, torch.as_tensor(references[0]).numel())
    evaluator, from_base = evaluator_of(target), isinstance(source, Base | Distribution)
    run, space = start_run(evaluator, where, seed, progress), evaluator.space
    if not isinstance(space, Box):
        raise ValueError(
            "train_flow takes no fixed parameters, constrained variables or prior transform, and "
            "no space; use fit"
        )
    start = probed(_source_on(source, space), space, dtype, where)
    end = probed(evaluator.within(run), space, dtype, where)
    samples = _sample("source_points", source_points, start), _sample("references", references, end)
    if (fewest := min(len(sample.points) for sample in samples)) < MIN_POINTS:
        raise ValueError(f"source_points and references need {MIN_POINTS} rows each, got {fewest}")

    problem = FlowProblem(end.space, start, end, *samples, from_base)
    with (
        run.running(evaluator.facts() | {"training": options}, supplied={"flow": options.flow}),
        run.bar("training", "steps") as tick,
    ):
        run.recognise("references", end, samples[1].points)
        trained = train("flow", problem, Plan(run, options), run.random("training"), tick)
    if options.flow:
        problem.check_invertible(trained.flow)
    announce(trained.score.warnings("The flow"))
    trained.flow.requires_grad_(False)
    flow = TrainedFlow(trained, problem, start, end)
    return flow, flow.push(start.user_points(samples[0].split()[1].points))


def _source_on(source: Base | Distribution | Potential | EnergyFunction, space: Box) -> Evaluator:
    """The source as a potential on the target's space, which the flow maps onto itself."""
    if isinstance(source, Gaussian) and not space.is_identity:
        raise ValueError(
            "a Gaussian source does not fit bounds or periods; use Uniform or a Potential"
        )
    if isinstance(source, Base | Distribution):
        box, base = base_on(source, space)
        if not box.box.same_as(space):
            kind = type(source).__name__
            raise ValueError(
                f"a {kind} source must cover the target's domain; declare its support as bounds"
            )
        log_prob = base.prior.log_prob if isinstance(base, PriorBase) else source.log_prob
        return evaluator_of(lambda x: -log_prob(x), space.dim)
    if isinstance(source, Potential) and not evaluator_of(source).space.same_as(space):
        raise ValueError("source and target must have the same dimension, bounds and periods")
    return evaluator_of(source, space.dim)


def _sample(name: str, values: Points, energy: TargetEnergy) -> Sample:
    points = as_points(name, values, energy.space.dim).to(energy.device)
    _refuse(name, ~energy.space.contains(points), "lies outside the bounds")
    points = energy.space.inverse(points)[0]
    energies = energy.value(points)
    energy.check()
    _refuse(name, energies.isinf(), "has infinite energy")
    return Sample(points, energies)


def _refuse(name: str, bad: Tensor, fault: str) -> None:
    if bad.any():
        raise ValueError(f"row {int(bad.nonzero()[0])} of {name} {fault}")
