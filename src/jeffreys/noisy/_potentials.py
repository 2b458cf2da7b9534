"""Potentials whose energy is estimated: from a mini-batch of terms, or with noise of its own."""

from collections.abc import Callable, Sequence

from torch import Tensor

from .._run.arguments import whole_number
from ..potentials._evaluator import Evaluator
from ..potentials._potential import Potential
from ..spaces._declaration import Ranges
from ._evaluators import MiniBatchEvaluator, NoisyEvaluator, SumEvaluator

TermsFunction = Callable[[Tensor, Tensor], Tensor]


class NoisyPotential(Potential):
    """An energy with fresh noise of mean 0 at each call, in its value and its gradient.

    It takes the arguments of `Potential`. The density is exp(-mean energy). With no exact energy
    to weight by, `fit` learns surrogate weights, and the errors leave out their bias.
    """

    def _evaluator(self) -> Evaluator:
        return NoisyEvaluator(self, self._space, self._nan_is_wall, self._black_box)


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

    Examples:
        >>> import torch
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
        self.terms_evaluated = 0

    def terms(self, x: Tensor, index: Tensor) -> Tensor:
        """The raw terms, unchecked. Subclasses override this."""
        assert self._terms is not None
        return self._terms(x, index)

    def energy(self, x: Tensor) -> Tensor:
        """The mean of all the terms. `Potential(this, dim)` is fitted with no mini-batches."""
        return self._evaluator().full_mean(x)

    def __repr__(self) -> str:
        sizes = f"size={self.size}, batch_size={self.batch_size}"
        return f"{type(self).__name__}(dim={self.dim}, {sizes})"

    def _evaluator(self) -> SumEvaluator:
        kind = MiniBatchEvaluator if self.batch_size < self.size else SumEvaluator
        evaluator = kind(self, self._space, self._nan_is_wall)
        if type(self).energy is FiniteSum.energy:
            evaluator.formula = lambda x, within_a_run: within_a_run.full_mean(x)
        return evaluator
