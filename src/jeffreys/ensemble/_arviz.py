"""Hand draws over to ArviZ."""

from collections.abc import Iterator, Mapping
from typing import Any

from torch import Tensor

from ..spaces._variables import Layout
from ._estimate import Estimate

RESERVED = ("chain", "draw")
OVERSTATED = 4  # times the effective draws. ArviZ's errors are then half of the true ones


def repetition_warnings(n: int, effective: int) -> Iterator[str]:
    if n > OVERSTATED * effective:
        yield (
            f"These {n:,} draws are worth only {effective:,}, since heavy points repeat. ArviZ "
            "cannot see that, so its errors will be too small. Leave n out, or draw more."
        )


def to_arviz(
    draws: Tensor, layout: Layout, shaped: bool, log_z: Estimate, log_likelihood: bool = False
) -> Any:
    try:
        import arviz
    except ImportError as error:
        raise ImportError("to_arviz needs ArviZ: pip install arviz") from error
    points = draws.cpu().numpy()
    asked = {"log_likelihood": True} if log_likelihood else {}
    groups = dict(layout.extras(layout.split(points), **asked)) if layout.extras else {}
    if log_likelihood:
        if not groups.get("log_likelihood"):
            raise ValueError(
                "log_likelihood=True needs a PyMC or NumPyro model with an observed variable, "
                "since only that says what the observations are. A pickled ensemble has lost it."
            )
        groups["log_likelihood"] = {name: x[None] for name, x in groups["log_likelihood"].items()}
    own = (layout if shaped else Layout.of_columns(layout.names)).split(points)
    posterior = own | groups.get("posterior", {})
    if clashes := [name for name in posterior if name in RESERVED]:
        raise ValueError(f"ArviZ keeps the name {clashes[0]!r} for itself; rename that coordinate")
    groups["posterior"] = {name: values[None] for name, values in posterior.items()}  # one chain
    dims = {name: list(axes) for name, axes in layout.dims.items()}
    if arviz.__version__.startswith("0."):
        data = arviz.from_dict(**groups, dims=dims, coords=dict(layout.coords))
    else:
        tree = {group: _for_tree(arrays) for group, arrays in groups.items()}
        data = arviz.from_dict(tree, dims=_for_tree(dims), coords=dict(layout.coords))
    data.posterior.attrs |= {"log_z": log_z.value, "log_z_error": log_z.error}
    if log_z.caveat:
        data.posterior.attrs["log_z_caveat"] = log_z.caveat
    return data


def _for_tree(named: Mapping[str, Any]) -> dict[str, Any]:
    """ArviZ 1 keeps its data in a tree, where "/" parts a path."""
    labels = [name.replace("/", "\N{DIVISION SLASH}") for name in named]
    for name, label in zip(named, labels, strict=True):
        if label != name and labels.count(label) > 1:
            raise ValueError(f"in ArviZ {name!r} becomes {label!r}, which is taken; rename one")
    return dict(zip(labels, named.values(), strict=True))
