"""Potentials whose energy is estimated: from a mini-batch of terms, or with noise of its own."""

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from operator import add

import torch
from torch import Tensor

from .._arguments import whole_number
from .black_box import with_gradient
from .domain import Ranges
from .potential import Potential, check_result

TermsFunction = Callable[[Tensor, Tensor], Tensor]
CPU_BLOCK, DEVICE_BLOCK = 2**17, 2**24  # terms in one call: a CPU's should stay in its cache
MAX_COLUMNS = 4096


class NoisyPotential(Potential):
    """An energy with fresh noise of mean 0 at each call, in its value and its gradient.

    It takes the arguments of `Potential`. The density is exp(-mean energy). With no exact energy
    to weight by, `fit` learns surrogate weights, and the errors leave out their bias.
    """

    _noisy = True


class FiniteSum(Potential):
    """An energy that is the mean of many terms. `fit` works on mini-batches of them.

    For a posterior, term i is -log prior - size x log likelihood of datum i. Pass a function, or
    subclass and define `terms(self, x, index)`. Calling the potential gives the full energy.

    Args:
        terms: maps points `(n, dim)` and a vector of indices to terms `(n, len(index))`.
        size: the number of terms.
        batch_size: how many of them make an estimate.
        dim, bounds, periodic, names, nan_is_wall: as in `Potential`.

    Attributes:
        calls: points evaluated so far, on a mini-batch or in full.
        terms_evaluated: the terms that this took.

    Example:
        >>> data = torch.tensor([1.0, 2.0, 6.0])
        >>> squares = FiniteSum(lambda x, index: (x - data[index]) ** 2, 1, size=3, batch_size=2)
        >>> squares([[2.0]]), squares.terms_evaluated
        (tensor([5.6667], dtype=torch.float64), 3)
    """

    def __init__(
        self,
        terms: TermsFunction | None = None,
        dim: int | None = None,
        *,
        size: int,
        batch_size: int,
        bounds: Ranges | None = None,
        periodic: Ranges | None = None,
        names: Sequence[str] | None = None,
        nan_is_wall: bool = False,
    ) -> None:
        if terms is None and type(self).terms is FiniteSum.terms:
            raise TypeError("pass a terms function, or define terms(self, x, index) in a subclass")
        if terms is not None and not callable(terms):
            raise TypeError(f"terms must be a function, got {type(terms).__name__}")
        self.size = whole_number("size", size)
        self.batch_size = whole_number("batch_size", batch_size)
        if self.batch_size > self.size:
            raise ValueError(
                f"batch_size is {self.batch_size:,}, but the data have only size = {self.size:,}"
            )
        super().__init__(
            None, dim, bounds=bounds, periodic=periodic, names=names, nan_is_wall=nan_is_wall
        )
        self._terms = terms
        self._noisy = self.batch_size < self.size
        self.terms_evaluated = 0

    def terms(self, x: Tensor, index: Tensor) -> Tensor:
        """The raw terms, unchecked. Subclasses override this."""
        assert self._terms is not None
        return self._terms(x, index)

    def energy(self, x: Tensor) -> Tensor:
        """The mean of all the terms. `Potential(this, dim)` is fitted with no mini-batches."""
        return self._mean(x, torch.arange(self.size, device=x.device))

    def __repr__(self) -> str:
        sizes = f"size={self.size}, batch_size={self.batch_size}"
        return f"{type(self).__name__}(dim={self.dim}, {sizes})"

    def _estimate(self, points: Tensor, batches: Tensor) -> Tensor:
        """Split the points into equal runs, and give each run its own row of `batches`."""
        self.calls += len(points)
        return torch.cat(list(map(self._mean, points.tensor_split(len(batches)), batches)))

    def _mean(self, points: Tensor, index: Tensor) -> Tensor:
        block = CPU_BLOCK if points.device.type == "cpu" else DEVICE_BLOCK
        if len(points) * len(index) <= block:
            return self._checked_terms(points, index).mean(1)
        columns = index.split(MAX_COLUMNS)
        rows = points.split(block // len(columns[0]))
        return torch.cat([reduce(add, self._block_sums(x, columns)) for x in rows]) / len(index)

    def _block_sums(self, points: Tensor, columns: Sequence[Tensor]) -> Iterator[Tensor]:
        """Each block's graph is replaced by its gradient, so memory does not grow with the data."""
        for index in columns:
            sums = self._checked_terms(points, index).sum(1)
            if sums.requires_grad and points.requires_grad:
                (gradient,) = torch.autograd.grad(sums.sum(), points, materialize_grads=True)
                yield with_gradient(sums, points, gradient)
            else:
                yield sums.detach()

    def _checked_terms(self, points: Tensor, index: Tensor) -> Tensor:
        shape = (len(points), len(index))
        self.terms_evaluated += shape[0] * shape[1]
        terms = self.terms(points.clone(), index.clone())
        given = f"{shape[0]} points and {shape[1]} indices"
        check_result("terms(x, index)", terms, [shape], given)
        return self._as_float64(terms)

    def _fault_error(self, point: Tensor, energy: Tensor) -> ValueError:
        error = super()._fault_error(point, energy)
        for index in torch.arange(self.size, device=point.device).split(CPU_BLOCK):
            terms = self._checked_terms(point[None], index)[0]
            if len(bad := self._faults(terms).nonzero()):
                return ValueError(
                    f"term {int(index[bad[0]])} is {float(terms[bad[0]])}, so {error}"
                )
        return error
