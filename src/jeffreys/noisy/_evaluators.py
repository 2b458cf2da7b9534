"""How the terms of a finite sum, or a noisy energy, are called."""

from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from operator import add
from typing import ClassVar

import torch
from torch import Tensor

from .._run.runtime import with_gradient
from ..potentials._evaluator import Evaluator, check_result

CPU_BLOCK, DEVICE_BLOCK = 2**17, 2**24  # terms in one call: a CPU's should stay in its cache
MAX_COLUMNS = 4096  # so that a block has rows enough to vectorise


class Estimated(Evaluator):
    """The search, tempering and training work with estimates of this energy."""

    unsupported: ClassVar[Mapping[str, str]] = {
        "max_calls": "max_calls counts exact energies, but this one is estimated. Limit its cost "
        "with max_scans and max_steps.",
        "references": "references= needs an exact energy; fit the full one as a Potential",
        "start": "a model can only be judged on an exact energy; fit the full one as a Potential",
        "symmetries": "a space or a symmetry can only be checked against an exact energy",
        "path integrals": "path integrals here need an exact V, not a noisy or mini-batch one",
    }

    @property
    def slow(self) -> bool:
        return False

    def facts(self) -> dict[str, object]:
        return super().facts() | {"potential's noise": self.kind}


class NoisyEvaluator(Estimated):
    kind = "NoisyPotential"
    unsupported: ClassVar[Mapping[str, str]] = {
        **Estimated.unsupported,
        "pooling": "a NoisyPotential has no exact energy",
        "train_flow": "train_flow weights by exact energies; give a NoisyPotential to fit",
    }


class SumEvaluator(Evaluator):
    def facts(self) -> dict[str, object]:
        return super().facts() | {
            "potential's sizes": (self.potential.size, self.potential.batch_size)
        }

    def full_mean(self, x: Tensor) -> Tensor:
        return self._mean(x, torch.arange(self.potential.size, device=x.device))

    def estimate(self, points: Tensor, batches: Tensor) -> Tensor:
        """Split the points into equal runs, and give each run its own row of `batches`."""
        self.run.meter.charge(len(points))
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
        self.run.meter.charge(terms=shape[0] * shape[1])
        terms = self.potential.terms(points.clone(), index.clone())
        given = f"{shape[0]} points and {shape[1]} indices"
        check_result("terms(x, index)", terms, [shape], given)
        return self.as_float64(terms)

    def fault_error(self, point: Tensor, energy: Tensor) -> ValueError:
        error = super().fault_error(point, energy)
        for index in torch.arange(self.potential.size, device=point.device).split(CPU_BLOCK):
            terms = self._checked_terms(point[None], index)[0]
            if len(bad := self.is_fault(terms).nonzero()):
                return ValueError(
                    f"term {int(index[bad[0]])} is {float(terms[bad[0]])}, so {error}"
                )
        return error


class MiniBatchEvaluator(SumEvaluator, Estimated):
    kind = "FiniteSum"
