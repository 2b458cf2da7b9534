"""Adam in the eigenbasis of each weight matrix's gradients: SOAP, by Vyas et al. (2024)."""

from collections.abc import Sequence

import torch
from torch import Tensor

MOMENTUM, SQUARE_DECAY, BASIS_DECAY = 0.9, 0.98, 0.97
BASIS_EVERY = 20
MAX_ROTATED = 128  # a longer side costs more to rotate than it repays
MAX_UPDATE = 3.0
SPIKE = 3.0  # gradients are clipped at this multiple of their usual norm


class _Slot:
    """The running moments of one parameter, which may be a stack of matrices."""

    def __init__(self, parameter: Tensor) -> None:
        self.mean = torch.zeros_like(parameter)
        self.square = torch.zeros_like(parameter)
        self.grams: dict[int, Tensor] = {}
        self.bases: dict[int, Tensor] = {}
        if parameter.ndim >= 2 and min(parameter.shape[-2:]) > 1:
            for side in (-2, -1):
                if (size := parameter.shape[side]) <= MAX_ROTATED:
                    identity = torch.eye(size, dtype=parameter.dtype, device=parameter.device)
                    self.bases[side] = identity.expand(*parameter.shape[:-2], size, size)
                    self.grams[side] = torch.zeros_like(self.bases[side])

    def direction(self, gradient: Tensor, step: int) -> Tensor:
        for side, gram in self.grams.items():
            rows = gradient if side == -2 else gradient.mT
            gram.lerp_(rows @ rows.mT, 1 - BASIS_DECAY)
            if step % BASIS_EVERY == 0 or step in (2, 5, 10):
                self._follow(side)
        self.mean.lerp_(gradient, 1 - MOMENTUM)
        self.square.lerp_(self._rotate(gradient).square(), 1 - SQUARE_DECAY)
        size = (self.square / (1 - SQUARE_DECAY**step)).sqrt_().add_(1e-7)
        return self._rotate(
            (self._rotate(self.mean) / size).clamp_(-MAX_UPDATE, MAX_UPDATE), back=True
        )

    def _follow(self, side: int) -> None:
        """One power iteration. Unlike an eigensolver it cannot fail, and needs no host."""
        gram, basis = self.grams[side], self.bases[side]
        gram = gram / (gram.amax((-2, -1), keepdim=True) + 1e-30)
        self.bases[side] = torch.linalg.qr(gram @ basis + 1e-5 * basis).Q

    def _rotate(self, matrix: Tensor, back: bool = False) -> Tensor:
        for side, basis in self.bases.items():
            basis = basis.mT if back else basis
            matrix = basis.mT @ matrix if side == -2 else matrix @ basis
        return matrix


class Soap:
    """Clips spikes, and skips and counts a step that is not finite, all without the host."""

    def __init__(self, parameters: Sequence[Tensor]) -> None:
        self.parameters = list(parameters)
        self._slots = [_Slot(parameter) for parameter in parameters]
        self._usual_norm = parameters[0].new_zeros(())
        self._steps = 0
        self.skipped = torch.zeros((), dtype=torch.long, device=parameters[0].device)

    @torch.no_grad()
    def step(self, gradients: Sequence[Tensor], learning_rate: float) -> None:
        self._steps += 1
        norm = torch.stack([gradient.norm() for gradient in gradients]).norm()
        finite = norm.isfinite()
        self.skipped += ~finite
        usual = torch.where(self._usual_norm > 0, self._usual_norm, norm)
        clipped = norm.minimum(SPIKE * usual)
        self._usual_norm = torch.where(finite, usual.lerp(clipped, 0.05), self._usual_norm)
        scale = torch.where(finite, clipped / (norm + 1e-30), 0)
        rate = finite * (-learning_rate / (1 - MOMENTUM**self._steps))
        for parameter, gradient, slot in zip(self.parameters, gradients, self._slots, strict=True):
            gradient = (gradient * scale).nan_to_num_(0)
            parameter.addcmul_(slot.direction(gradient, self._steps), rate)
