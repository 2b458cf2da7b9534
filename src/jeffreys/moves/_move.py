"""What a move is: a kernel from a state to a state, and a way to tune it."""

from abc import abstractmethod
from typing import Any, ClassVar, NamedTuple, Protocol, runtime_checkable

import torch
from torch import Tensor

from .._run.random import Random
from .._storage.codec import record
from ..potentials._path import State

DENSE_DIM_LIMIT = 160  # beyond it a dense factor costs more, and is less well known, than it helps
SAMPLES_PER_DIM = 16  # with fewer, a dense estimate is mostly noise
OUTLIER_NORM = 5.0  # times the median
RIDGE = 1e-12  # just above rounding, so that a factor always exists


class Density(Protocol):
    """What a move must leave unchanged: exp(-U_t), with one value of t for each rung.

    Its coordinates are free: a line, or an angle in [-pi, pi). Declared bounds have been removed
    by a change of variables, so a move may propose any point.
    """

    @property
    def scale(self) -> Tensor:
        """`(dim,)`: the width of the base, as a first guess of the units."""

    @property
    def periodic(self) -> Tensor:
        """`(dim,)`: which coordinates are angles."""

    def evaluate(self, points: Tensor, gradient: bool = True) -> State:
        """Call the energy on `(rungs, chains, dim)` points. Angles are wrapped first."""

    def energy(self, state: State) -> Tensor:
        """U_t, `(rungs, chains)`, at no further call. It is +inf beyond a wall."""

    def gradient(self, state: State) -> Tensor:
        """That of U_t, `(rungs, chains, dim)`, for a state that was evaluated with it."""


@record("tuning")
class Tuning(NamedTuple):
    """The size and the shape of a move's steps on each rung.

    Attributes:
        step: `(rungs, 1)`. The library adapts it toward the move's `target_acceptance`.
        factor: what the move's `tune` learned. By default it is a matrix L for each rung, such
            that L L^T is about the covariance of one mode: `(rungs, dim, dim)`, or
            `(rungs, 1, dim)` for a diagonal.
    """

    step: Tensor
    factor: Tensor

    def times(self, vectors: Tensor, transpose: bool = False) -> Tensor:
        """L v, which turns unit noise into a step; or L^T v, which turns a force into its units."""
        if self.factor.shape[1] == 1:
            return vectors * self.factor
        return vectors @ (self.factor if transpose else self.factor.mT)


class Info(NamedTuple):
    """What one step measured: each chain's chance of `acceptance`, `(rungs, chains)`."""

    acceptance: Tensor


@runtime_checkable
class Move(Protocol):
    """A Markov kernel that acts on all rungs and chains at once.

    Subclass it and define `step`. The move itself holds only your settings. What it learns is kept
    for it in a `Tuning`, so one move can serve many rungs and many fits.

    Attributes:
        target_acceptance: the mean chance of acceptance toward which the step is adapted.
        calls: energy calls for each chain in one step.

    Examples:
        >>> class Jitter(Move):
        ...     def step(self, state, density, tuning, random):
        ...         jump = tuning.step[..., None] * tuning.times(random.normal(*state.points.shape))
        ...         return metropolis(state, density.evaluate(state.points + jump), density, random)
        >>> import jeffreys as jf
        >>> options = jf.TemperingOptions(move=Jitter())
        >>> sampler = jf.ParallelTempering(lambda x: x[:, 0] ** 2, 1, options=options)
        >>> round(float(sampler.run(seed=0, progress=False).points[-1].var()), 1)
        0.5
    """

    target_acceptance: ClassVar[float] = 0.6  # MALA's best is 0.574, and the optimum is flat

    @property
    def calls(self) -> int:
        return 1

    @abstractmethod
    def step(
        self, state: State, density: Density, tuning: Tuning, random: Random
    ) -> tuple[State, Info]:
        """Move each chain once.

        Draw from `random`, which has `normal(*shape)`, `uniform(*shape)` and
        `integers(high, *shape)`, so that a seed repeats the fit.
        """

    def init(self, points: Tensor, density: Density) -> State:
        """The state that `step` expects at these points."""
        return density.evaluate(points)

    def tune(self, state: State, density: Density, random: Random) -> Tuning:
        """Learn the shape of the steps from where the chains have been. It runs between rounds."""
        factor = fit_factor(state.points, density.gradient(state), density.scale)
        return Tuning(factor.new_ones(len(factor), 1), factor)


def metropolis(
    state: State,
    proposal: State,
    density: Density,
    random: Random,
    log_return: Tensor | float = 0.0,
) -> tuple[State, Info]:
    """Accept each proposal y from x with the chance min(1, exp(U(x) - U(y) + log_return)).

    Args:
        log_return: log q(x | y) - log q(y | x), for proposals drawn from q. It is 0 if q is
            symmetric.
    """
    log_ratio = density.energy(state) - density.energy(proposal) + log_return
    chance = log_ratio.clamp(max=0).exp().nan_to_num(0)
    return state.replaced(random.uniform(*chance.shape) < chance, proposal), Info(chance)


def check_move(name: str, value: Any) -> Any:
    if isinstance(value, type) or not isinstance(value, Move):
        raise TypeError(
            f"{name} must be a move such as jf.moves.HMC(), or an instance of your own subclass "
            f"of jf.moves.Move; got {value!r}"
        )
    return value


def fit_factor(points: Tensor, gradients: Tensor, fallback_scale: Tensor) -> Tensor:
    """A factor L for each group of `(groups, n, dim)`, with (L L^T)^-1 = E[g g^T] + Cov(x)^-1.

    The first term is the mean curvature. Unlike the covariance, it gives the width of the modes
    and not the distance between them. The second takes over where the energy is flat.
    """
    n, dim = points.shape[1:]
    spread = points.std(1, keepdim=True)
    spread = torch.where(spread > 0, spread, fallback_scale)
    points = (points - points.mean(1, keepdim=True)) / spread
    gradients = gradients * spread
    norms = gradients.norm(dim=-1, keepdim=True)
    limit = OUTLIER_NORM * norms.median(1, keepdim=True).values
    gradients = gradients * (limit / norms).nan_to_num(0).clamp(max=1)

    diagonal = (gradients.square().mean(1, keepdim=True) + 1).rsqrt()
    if dim > DENSE_DIM_LIMIT or n < SAMPLES_PER_DIM * dim:
        return spread * diagonal
    identity = torch.eye(dim, dtype=points.dtype, device=points.device)
    covariance = points.mT @ points / n + RIDGE * identity
    precision = gradients.mT @ gradients / n + torch.linalg.inv_ex(covariance).inverse
    root, failed = torch.linalg.cholesky_ex(precision * diagonal * diagonal.mT + RIDGE * identity)
    root = torch.where(failed[:, None, None] > 0, identity, root)
    factor = (spread * diagonal).mT * torch.linalg.solve_triangular(root.mT, identity, upper=True)
    return factor.contiguous()  # as from a file, since another order rounds differently
