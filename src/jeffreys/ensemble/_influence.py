"""What each independent source of noise adds to an estimate, so that errors can be combined."""

import secrets
from collections.abc import Iterable, Mapping

import torch
from torch import Tensor

# For each source, `(*shape, batches)`. The squares of them all add up to the variance.
Influence = Mapping[str, Tensor]


def new_source() -> str:
    return secrets.token_hex(8)


def of_its_own(error: Tensor) -> Influence:
    """Each entry is independent of all else."""
    return {new_source(): error.flatten().diag_embed().view(*error.shape, -1)}


def of_batches(source: str, excess: Tensor, error: Tensor) -> Influence:
    """From `(batches, *shape)`, scaled to an error that may allow for more than they show."""
    excess, error = excess.movedim(0, -1).cpu(), error.cpu()
    spread = excess.abs().square().sum(-1).sqrt()
    shown = (spread > 0) & spread.isfinite()
    found = {source: (excess * (error / spread)[..., None]).where(shown[..., None], 0)}
    return found if shown.all() else found | {new_source(): error.where(~shown, 0)[..., None]}


def combined(terms: Iterable[tuple[Tensor, Influence]]) -> Influence:
    """Of a function of several estimates, from its slope with respect to each."""
    total: dict[str, Tensor] = {}
    for slope, influence in terms:
        for source, part in influence.items():
            term = (slope[..., None] * part).where(slope[..., None] != 0, 0)  # a part may be inf
            total[source] = total.get(source, 0) + term
    return total


def error_of(influence: Influence) -> Tensor:
    squares = torch.broadcast_tensors(*(x.abs().square().sum(-1) for x in influence.values()))
    return torch.stack(squares).sum(0).sqrt().nan_to_num(torch.inf, torch.inf)
