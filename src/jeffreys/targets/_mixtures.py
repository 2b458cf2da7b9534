"""Mixtures of normalised Gaussians, one of them under noise. Their answers have closed forms."""

import numpy as np
import torch
from scipy import special
from scipy.spatial.transform import Rotation
from torch import Tensor

from .._run.arguments import Numbers, Points, as_float64, as_vector
from .._run.random import Random
from .._run.runtime import cpu_by_default
from ..noisy._potentials import FiniteSum
from ..spaces._space import LOG_SQRT_TAU
from ._grid import choose
from ._target import Target, sines_and_cosines

AMPLITUDE = 4.0
GAUSS_HERMITE_NODES = 64


class GaussianMixture(Target):
    """U = -log sum_k w_k N(x; m_k, S_k), so log Z = 0.

    The observables are sin x_i, then cos x_i. The modes are the components' responsibilities.

    Args:
        means: `(k, dim)`.
        covariances: `(k, dim, dim)`.
        weights: `(k,)`, equal by default. They are scaled to sum to 1.
    """

    @cpu_by_default()
    def __init__(
        self, means: Points, covariances: np.ndarray | Tensor, weights: Numbers | None = None
    ) -> None:
        self.means = as_float64("means", means)
        self.covariances = as_float64("covariances", covariances)
        shape = tuple(self.means.shape)
        if len(shape) != 2 or self.covariances.shape != (*shape, shape[1]):
            given = f"{shape} and {tuple(self.covariances.shape)}"
            raise ValueError(
                f"means and covariances must be (k, dim) and (k, dim, dim), got {given}"
            )
        shares = as_vector("weights", [1.0] * shape[0] if weights is None else weights)
        if len(shares) != shape[0] or (shares <= 0).any():
            raise ValueError(f"weights must be {shape[0]} positive numbers, got {shares.tolist()}")
        self._roots, failed = torch.linalg.cholesky_ex(self.covariances)
        if failed.any():
            raise ValueError(f"covariances[{int(failed.nonzero()[0])}] is not positive definite")
        super().__init__(dim=shape[1])
        self._weights = shares / shares.sum()
        self._whitening = torch.linalg.inv(self._roots)
        log_volumes = (self._roots.diagonal(dim1=1, dim2=2).log() + LOG_SQRT_TAU).sum(1)
        self._log_peaks = self._weights.log() - log_volumes

    def energy(self, x: Tensor) -> Tensor:
        return -self._log_components(x).logsumexp(0)

    @property
    def log_z(self) -> float:
        return 0.0

    def observables(self, x: Tensor) -> Tensor:
        return sines_and_cosines(x)

    @property
    def observable_means(self) -> Tensor:
        damping = (-0.5 * self.covariances.diagonal(dim1=1, dim2=2)).exp()
        return self._weights @ (damping.repeat(1, 2) * sines_and_cosines(self.means))

    def modes(self, x: Tensor) -> Tensor:
        return self._log_components(x).softmax(0).T

    @property
    def mode_weights(self) -> Tensor:
        return self._weights

    def _log_components(self, x: Tensor) -> Tensor:
        standard = self._whitening.to(x) @ (x.T.contiguous() - self.means.to(x)[..., None])
        return self._log_peaks.to(x)[:, None] - 0.5 * standard.square().sum(1)

    def _draw(self, n: int, random: Random) -> Tensor:
        component = choose(self._weights, random.uniform(n))
        return (
            self.means[component] + (self._roots[component] @ random.normal(n, self.dim, 1))[..., 0]
        )


class Mixture3D(GaussianMixture):
    """The paper's six tilted Gaussians, at the corners of an octahedron."""

    @cpu_by_default()
    def __init__(self) -> None:
        means = [(6, 0, 0), (-6, 0, 0), (0, 6, 0), (0, -6, 0), (0, 0, 6), (0, 0, -6)]
        scales = [(0.3, 0.3, 0.8), (0.3, 0.8, 0.3), (0.8, 0.3, 0.3)]
        scales += [(0.3, 0.6, 0.6), (0.4, 0.4, 0.4), (0.25, 0.8, 0.25)]
        angles = [(0, 0, 0), (45, 45, 0), (30, 0, 30), (90, 45, 0), (15, 15, 15), (60, 0, -60)]
        rotations = Rotation.from_euler("ZYX", angles, degrees=True).as_matrix()
        roots = rotations * np.array(scales)[:, None]
        super().__init__(means, roots @ roots.transpose(0, 2, 1))


class GMM40(GaussianMixture):
    """Forty equal round Gaussians, scattered over [-40, 40]^2."""

    @cpu_by_default()
    def __init__(self) -> None:
        uniform = torch.rand(40, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float32)
        super().__init__((uniform - 0.5) * 80, np.tile(1.31326**2 * np.eye(2), (40, 1, 1)))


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
