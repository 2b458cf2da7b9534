"""Adam in the eigenbasis of each weight matrix's gradients: SOAP, by Vyas et al. (2024)."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._run.printing import Tick
from .._run.repeated import Repeated

# Short memories, since a round is a few hundred steps.
MOMENTUM, SQUARE_DECAY, BASIS_DECAY = 0.9, 0.98, 0.94
# The bases are dear to update, and after the first steps they change slowly.
OBSERVE_EVERY, TURN_EVERY, EARLY_TURNS = 2, 20, (2, 6, 10)
MAX_ROTATED = 128  # a longer side costs more to rotate than it repays
MAX_UPDATE = 3.0  # rates; so one wild gradient cannot wreck a weight
SPIKE = 3.0  # gradients are clipped at this multiple of their usual norm
WARM_UP, COOL_SHARE = 20, 0.6  # steps for the optimiser to learn its scales; cooling removes noise


class _Frame:
    """The eigenbases of the gradients of a stack of matrices. Vectors have none."""

    def __init__(self, like: Tensor, count: int) -> None:
        self.is_matrix = like.ndim >= 2 and min(like.shape[-2:]) > 1
        self.size = count * like.numel()
        self.shape = (-1, *like.shape[-2:]) if self.is_matrix else (-1,)
        self.grams: dict[int, Tensor] = {}
        self.bases: dict[int, Tensor] = {}
        for side in (-2, -1) if self.is_matrix else ():
            if (size := like.shape[side]) <= MAX_ROTATED:
                identity = torch.eye(size, dtype=like.dtype, device=like.device)
                self.bases[side] = identity.repeat(count * like.shape[:-2].numel(), 1, 1)
                self.grams[side] = torch.zeros_like(self.bases[side])

    def observe(self, gradient: Tensor) -> None:
        for side, gram in self.grams.items():
            rows = gradient if side == -2 else gradient.mT
            gram.baddbmm_(rows, rows.mT, beta=BASIS_DECAY, alpha=1 - BASIS_DECAY)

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


class Moments(NamedTuple):
    """Adam's, for all the parameters as one vector, so that each part of it is one operation."""

    mean: Tensor
    square: Tensor
    usual_norm: Tensor
    taken: Tensor  # steps whose gradient was finite


class Soap:
    """Clips spikes, and skips and counts a step that is not finite, all without the host.

    Matrices learn at `matrix_pace` times the rate of the biases. Those of one shape are rotated
    together, so more layers take no more operations.
    """

    def __init__(self, parameters: Sequence[Tensor], matrix_pace: float = 1.0) -> None:
        self.parameters = sorted(parameters, key=Tensor.size)
        groups = (list(each) for _, each in itertools.groupby(self.parameters, Tensor.size))
        self._frames = [_Frame(each[0], len(each)) for each in groups]
        self._paces = [matrix_pace if frame.is_matrix else 1.0 for frame in self._frames]

    def start(self) -> Moments:
        like, size = self.parameters[0], sum(frame.size for frame in self._frames)
        zero = like.new_zeros(())
        return Moments(like.new_zeros(size), like.new_zeros(size), zero, zero.long())

    def schedule(self, rates: Sequence[float]) -> Tensor:
        """For each step, its rate and the weight of its squares, with Adam's corrections."""
        rows = [
            (-rate / (1 - MOMENTUM**step), 1 / (1 - SQUARE_DECAY**step))
            for step, rate in enumerate(rates, 1)
        ]
        return self.parameters[0].new_tensor(rows)

    def step(
        self, moments: Moments, gradient: Tensor, schedule: Tensor
    ) -> tuple[Moments, Tensor, Tensor]:
        """The next moments, the clipped gradient and the change. It alters nothing."""
        (mean, square, before, taken), (rate, weight) = moments, schedule
        norm = torch.linalg.vector_norm(gradient)
        finite, usual = norm < torch.inf, before.where(before > 0, norm)
        clipped = norm.minimum(SPIKE * usual)
        gradient = (gradient * (clipped / norm)).nan_to_num(0, 0, 0)

        rotated = self._each(_Frame.rotate, gradient)
        mean = mean.lerp(rotated, 1 - MOMENTUM)
        square = square.lerp(rotated * rotated, 1 - SQUARE_DECAY)
        change = (mean / ((square * weight).sqrt() + 1e-7)).clamp(-MAX_UPDATE, MAX_UPDATE)
        parts = zip(self._split(change * (finite * rate)), self._paces, strict=True)
        change = flattened([_paced(frame.rotate_back(x), pace) for (frame, x), pace in parts])
        usual = usual.lerp(clipped, 0.05).where(finite, before)
        return Moments(mean, square, usual, taken + finite), gradient, change

    def apply(self, number: int, moments: Moments, gradient: Tensor, change: Tensor) -> Moments:
        """Change the parameters, and now and then the bases, in place. Steps count from 1."""
        parts = zip(
            change.split([x.numel() for x in self.parameters]), self.parameters, strict=True
        )
        torch._foreach_add_(self.parameters, [x.view_as(like) for x, like in parts])
        if number % OBSERVE_EVERY == 0:
            for frame, part in self._split(gradient):
                frame.observe(part)
        if number % TURN_EVERY == 0 or number in EARLY_TURNS:
            return moments._replace(mean=self._each(_Frame.turn, moments.mean))
        return moments

    def _each(self, change: Callable[[_Frame, Tensor], Tensor], vector: Tensor) -> Tensor:
        return flattened([change(frame, part) for frame, part in self._split(vector)])

    def _split(self, vector: Tensor) -> list[tuple[_Frame, Tensor]]:
        parts = zip(self._frames, vector.split([x.size for x in self._frames]), strict=True)
        return [(frame, part.view(frame.shape)) for frame, part in parts]


def _paced(change: Tensor, pace: float) -> Tensor:
    return change if pace == 1 else pace * change


@torch.no_grad()
def minimise(
    parameters: Iterable[Tensor],
    gradient: Callable[..., Tensor],
    steps: int,
    rate: float,
    tick: Tick,
    matrix_pace: float = 1.0,
    batches: Iterable[Sequence[Any]] | None = None,
    repeated: Callable[[Callable[..., Any]], Repeated[Any]] | None = None,
) -> int:
    """The one gradient loop. The rate warms up, and cools to 0. Return the steps skipped.

    `gradient` gets the parameters and then the step's batch, and returns theirs, `flattened`. If it
    has no side effect, `repeated` may be given to replay the steps.
    """
    optimiser = Soap([x for x in parameters if x.requires_grad], matrix_pace)
    shares = (min((k + 1) / WARM_UP, 1, (steps - k) / (COOL_SHARE * steps)) for k in range(steps))
    moments, schedule = optimiser.start(), optimiser.schedule([rate * share for share in shares])

    def step(moments: Moments, row: Tensor, *batch: Any) -> tuple[Moments, Tensor, Tensor]:
        return optimiser.step(moments, gradient(optimiser.parameters, *batch), row)

    each = repeated(step) if repeated else step
    rows = zip(schedule, batches or itertools.repeat(()), strict=False)
    for number, (row, batch) in enumerate(rows, 1):
        moments = optimiser.apply(number, *each(moments, row, *batch))
        tick(1)
    return steps - int(moments.taken)


def gradient_of(loss: Tensor, parameters: list[Tensor]) -> Tensor:
    return flattened(torch.autograd.grad(loss, parameters, materialize_grads=True))


def flattened(tensors: Sequence[Tensor]) -> Tensor:
    return torch.cat([tensor.reshape(-1) for tensor in tensors])
