"""Hand draws over to ArviZ."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ._estimate import Estimate

RESERVED = ("chain", "draw")


def to_arviz(draws: Tensor, names: Sequence[str], log_z: Estimate) -> Any:
    try:
        import arviz
    except ImportError as error:
        raise ImportError("to_arviz needs ArviZ: pip install arviz") from error
    if clashes := [name for name in names if name in RESERVED]:
        raise ValueError(f"ArviZ keeps the name {clashes[0]!r} for itself; rename that coordinate")
    columns = draws.cpu().movedim(-1, 0)[:, None].numpy()
    if arviz.__version__.startswith("0."):
        data = arviz.from_dict(posterior=dict(zip(names, columns, strict=True)))
    else:
        data = arviz.from_dict({"posterior": dict(zip(_tree_names(names), columns, strict=True))})
    data.posterior.attrs |= {"log_z": log_z.value, "log_z_error": log_z.error}
    return data


def _tree_names(names: Sequence[str]) -> list[str]:
    """ArviZ 1 keeps its data in a tree, where "/" parts a path."""
    labels = [name.replace("/", "\N{DIVISION SLASH}") for name in names]
    for name, label in zip(names, labels, strict=True):
        if label != name and labels.count(label) > 1:
            raise ValueError(f"in ArviZ {name!r} becomes {label!r}, which is taken; rename one")
    return labels
