"""The fixed affine map that lets a float32 flow work at any scale and offset."""

import torch
from nflows.transforms import Transform
from torch import Tensor

WORTH_REGRESSING = 0.9  # the share of its variance that a coordinate must keep at most


class Standardise(Transform):
    """x -> matrix (x - mean), with a lower-triangular matrix, in float64. Angles pass through."""

    mean: Tensor
    matrix: Tensor

    def __init__(self, dim: int) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(dim, dtype=torch.float64))
        self.register_buffer("matrix", torch.eye(dim, dtype=torch.float64))

    def fit(self, points: Tensor, periodic: Tensor, regress: bool = True) -> None:
        """Whiten the points: each line is replaced by its residual given the lines before it.

        A regression is left out if that of the first half of the rows explains little of the
        second. It would be mostly noise, which hides the modes of slow chains and a funnel's neck.
        """
        self.mean = torch.where(periodic, 0, points.mean(0))
        scale = torch.where(periodic, 1, points.std(0))
        if not (scale > 0).all():
            raise ValueError(f"the points do not vary along coordinate {int(scale.argmin())}")
        standard = torch.where(periodic, 0, (points - self.mean) / scale)
        identity = torch.eye(len(scale), dtype=points.dtype, device=points.device)
        first, second = standard.tensor_split(2)
        trial = _whitening(first, periodic)
        residuals = second @ (trial / trial.diagonal()[:, None]).T
        useful = residuals.square().mean(0) < WORTH_REGRESSING * second.square().mean(0)
        matrix = torch.where(useful[:, None] & regress, _whitening(standard, periodic), identity)
        self.matrix = (matrix / scale).contiguous()  # as a file has it, so that both round alike

    def forward(self, inputs: Tensor, context: None = None) -> tuple[Tensor, Tensor]:
        return (inputs - self.mean) @ self.matrix.T, self._log_det(inputs)

    def inverse(self, inputs: Tensor, context: None = None) -> tuple[Tensor, Tensor]:
        centred = torch.linalg.solve_triangular(self.matrix.T, inputs, upper=True, left=False)
        return centred + self.mean, -self._log_det(inputs)

    def _log_det(self, inputs: Tensor) -> Tensor:
        return self.matrix.diagonal().log().sum().expand(len(inputs))


def _whitening(standard: Tensor, periodic: Tensor) -> Tensor:
    identity = torch.eye(len(periodic), dtype=standard.dtype, device=standard.device)
    correlation = standard.T @ standard / (len(standard) - 1) + identity * (periodic + 1e-12)
    return torch.linalg.solve_triangular(torch.linalg.cholesky(correlation), identity, upper=False)
