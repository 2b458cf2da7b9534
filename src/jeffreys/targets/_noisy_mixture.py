"""The paper's 2D mixture under heavy noise."""

import numpy as np
import torch
from scipy import special
from torch import Tensor

from .._run.runtime import cpu_by_default
from ..noisy._potentials import FiniteSum
from ._mixtures import GaussianMixture

AMPLITUDE = 4.0
GAUSS_HERMITE_NODES = 64


class NoisyMixture(FiniteSum):
    """Four Gaussians, plus the noise i_1 cos x_1 + i_2 cos x_2, where each i is +4 or -4.

    The four choices of sign are the terms, and a mini-batch is one of them. Their mean is the
    mixture's energy, so log Z = 0. The observables are sin x_i, cos x_i, then tanh x_i.

    Attributes:
        mixture: the same target without the noise, with its modes and exact draws.
    """

    log_z = 0.0

    @cpu_by_default()
    def __init__(self) -> None:
        super().__init__(dim=2, size=4, batch_size=1)
        means = [(-1.2, -1.2), (1.3, -0.8), (-0.5, 1.4), (1.2, 1.3)]
        entries = [(0.06, 0.02, 0.06), (0.08, -0.04, 0.12), (0.05, 0, 0.03), (0.04, 0.01, 0.04)]
        covariances = np.array([[[a, b], [b, c]] for a, b, c in entries])
        self.mixture = GaussianMixture(means, covariances, [0.25, 0.3, 0.15, 0.3])
        self._signs = torch.tensor([[1.0, 1, -1, -1], [1, -1, 1, -1]])

    def terms(self, x: Tensor, index: Tensor) -> Tensor:
        return self.mixture.energy(x)[:, None] + AMPLITUDE * x.cos() @ self._signs.to(x)[:, index]

    def observables(self, x: Tensor) -> Tensor:
        return torch.cat([self.mixture.observables(x), x.tanh()], 1)

    @property
    def observable_means(self) -> Tensor:
        mixture = self.mixture
        nodes, weights = map(torch.from_numpy, special.roots_hermitenorm(GAUSS_HERMITE_NODES))
        scales = mixture.covariances.diagonal(dim1=1, dim2=2).sqrt()
        each = (
            (mixture.means[..., None] + scales[..., None] * nodes).tanh() @ weights / weights.sum()
        )
        return torch.cat([mixture.observable_means, mixture.mode_weights @ each])
