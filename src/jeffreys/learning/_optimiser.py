"""Adam in the eigenbasis of each weight matrix's gradients: SOAP, by Vyas et al. (2024)."""

from collections.abc import Callable, Iterable, Sequence

import torch
from torch import Tensor

from .._run.progress import Tick

# Short memories, since a round is a few hundred steps.
MOMENTUM, SQUARE_DECAY, BASIS_DECAY = 0.9, 0.98, 0.94
# The bases are dear to update, and after the first steps they change slowly.
OBSERVE_EVERY, TURN_EVERY, EARLY_TURNS = 2, 20, (2, 6, 10)
MAX_ROTATED = 128  # a longer side costs more to rotate than it repays
MAX_UPDATE = 3.0  # rates; so one wild gradient cannot wreck a weight
SPIKE = 3.0  # gradients are clipped at this multiple of their usual norm
WARM_UP, COOL_SHARE = 20, 0.6  # steps for the optimiser to learn its scales; cooling removes noise


class _Frame:
    """The eigenbases of one parameter's gradients. It may be a stack of matrices."""

    def __init__(self, parameter: Tensor, matrix_pace: float) -> None:
        is_matrix = parameter.ndim >= 2 and min(parameter.shape[-2:]) > 1
        self.pace = matrix_pace if is_matrix else 1.0
        self.grams: dict[int, Tensor] = {}
        self.bases: dict[int, Tensor] = {}
        if is_matrix:
            for side in (-2, -1):
                if (size := parameter.shape[side]) <= MAX_ROTATED:
                    identity = torch.eye(size, dtype=parameter.dtype, device=parameter.device)
                    self.bases[side] = identity.repeat(*parameter.shape[:-2], 1, 1)
                    self.grams[side] = torch.zeros_like(self.bases[side])

    def observe(self, gradient: Tensor) -> None:
        for side, gram in self.grams.items():
            rows = gradient if side == -2 else gradient.mT
            gram.lerp_(rows @ rows.mT, 1 - BASIS_DECAY)

    def turn(self, rotated: Tensor) -> Tensor:
        """One power iteration, which unlike an eigensolver cannot fail. `rotated` comes along."""
        plain = self.rotate_back(rotated)
        for side, basis in self.bases.items():
            gram = self.grams[side] / (self.grams[side].amax((-2, -1), keepdim=True) + 1e-30)
            basis.copy_(torch.linalg.qr(gram @ basis + 1e-5 * basis).Q)
        return self.rotate(plain)

    def rotate(self, matrix: Tensor) -> Tensor:
        for side, basis in self.bases.items():
            matrix = basis.mT @ matrix if side == -2 else matrix @ basis
        return matrix

    def rotate_back(self, matrix: Tensor) -> Tensor:
        for side, basis in self.bases.items():
            matrix = basis @ matrix if side == -2 else matrix @ basis.mT
        return matrix


class Soap:
    """Clips spikes, and skips and counts a step that is not finite, all without the host.

    The moments of all the parameters are one vector, so each part of Adam is one operation.
    Matrices learn at `matrix_pace` times the rate of the biases.
    """

    def __init__(self, parameters: Sequence[Tensor], matrix_pace: float = 1.0) -> None:
        self.parameters = list(parameters)
        self._frames = [_Frame(parameter, matrix_pace) for parameter in parameters]
        self._sizes = [parameter.numel() for parameter in parameters]
        self._mean, self._square = (parameters[0].new_zeros(sum(self._sizes)) for _ in range(2))
        self._usual_norm = parameters[0].new_zeros(())
        self._steps = 0
        self.skipped = torch.zeros((), dtype=torch.long, device=parameters[0].device)

    @torch.no_grad()
    def step(self, gradient: Tensor, learning_rate: float) -> None:
        """`gradient` is that of all the parameters, `flattened`."""
        self._steps += 1
        steps, (gradient, finite) = self._steps, self._clipped(gradient)
        gradients = self._split(gradient)
        if steps % OBSERVE_EVERY == 0:
            for frame, part in gradients:
                frame.observe(part)
        if steps % TURN_EVERY == 0 or steps in EARLY_TURNS:
            self._mean = flattened([frame.turn(part) for frame, part in self._split(self._mean)])

        rotated = flattened([frame.rotate(part) for frame, part in gradients])
        self._mean.lerp_(rotated, 1 - MOMENTUM)
        self._square.lerp_(rotated * rotated, 1 - SQUARE_DECAY)
        size = (self._square / (1 - SQUARE_DECAY**steps)).sqrt_().add_(1e-7)
        change = (self._mean / size).clamp_(-MAX_UPDATE, MAX_UPDATE)
        change *= finite * (-learning_rate / (1 - MOMENTUM**steps))
        for parameter, (frame, part) in zip(self.parameters, self._split(change), strict=True):
            parameter.add_(frame.rotate_back(part), alpha=frame.pace)

    def _clipped(self, gradient: Tensor) -> tuple[Tensor, Tensor]:
        norm = torch.linalg.vector_norm(gradient)
        finite = norm < torch.inf
        self.skipped += ~finite
        usual = torch.where(self._usual_norm > 0, self._usual_norm, norm)
        clipped = norm.minimum(SPIKE * usual)
        self._usual_norm = torch.where(finite, usual.lerp(clipped, 0.05), self._usual_norm)
        return (gradient * (finite * clipped / (norm + 1e-30))).nan_to_num_(0), finite

    def _split(self, vector: Tensor) -> list[tuple[_Frame, Tensor]]:
        parts = zip(self._frames, vector.split(self._sizes), self.parameters, strict=True)
        return [(frame, part.view(parameter.shape)) for frame, part, parameter in parts]


def minimise(
    parameters: Iterable[Tensor],
    gradient: Callable[[int, list[Tensor]], Tensor],
    steps: int,
    rate: float,
    tick: Tick,
    matrix_pace: float = 1.0,
) -> int:
    """The one gradient loop. The rate warms up, and cools to 0. Return the steps skipped.

    `gradient` gets the number of the step and the parameters, and returns theirs, `flattened`.
    """
    optimiser = Soap([x for x in parameters if x.requires_grad], matrix_pace)
    for step in range(steps):
        share = min((step + 1) / WARM_UP, 1, (steps - step) / (COOL_SHARE * steps))
        optimiser.step(gradient(step, optimiser.parameters), rate * share)
        tick(1)
    return int(optimiser.skipped)


def gradient_of(loss: Tensor, parameters: list[Tensor]) -> Tensor:
    return flattened(torch.autograd.grad(loss, parameters, materialize_grads=True))


def flattened(tensors: Sequence[Tensor]) -> Tensor:
    return torch.cat([tensor.reshape(-1) for tensor in tensors])
