"""What a user may fix about the stages. `None` leaves the choice to the library."""

from dataclasses import dataclass

from .._run.arguments import Numbers
from .._run.options import (
    check_count,
    check_fields,
    check_fraction,
    check_ladder,
    check_switch,
    one_of,
)
from ..moves._move import Move, check_move


@dataclass(frozen=True, kw_only=True)
class StageOptions:
    """Options of the distiller.

    Attributes:
        ladder: the values of t at which stages end, rising to 1. By default there is one stage.
        min_cess: below this held-out CESS, that stage's draws are annealed to the target.
        plain: give the paper's Algorithm 1 as it is printed: flows alone, with no defence for mass
            that they neglect, and no annealing. With no `ladder`, poor stages are then split.
        resample_below: resample between stages when the ESS falls below this.
        moves: moves after every stage. By default, enough to decorrelate the points between
            stages, and none after the last. On a noisy energy a move is eight steps.
        move: the kind of those moves, from `jeffreys.moves` or your own. By default, tempering's.
        weights: for a noisy energy: "exact", a "surrogate" learned from its estimates, or a
            "full-surrogate" learned from all the terms. Exact by default, where they exist.
        rejuvenation: for a noisy energy: "svrg", the default for a `FiniteSum`, or "sgld". With
            exact weights, a Metropolis test on the full energy makes either exact.
    """

    ladder: Numbers | None = None
    min_cess: float = 0.25
    resample_below: float = 0.5
    moves: int | None = None
    move: Move | None = None
    weights: str | None = None
    rejuvenation: str | None = None
    plain: bool = False

    def __post_init__(self) -> None:
        check_fields(
            self,
            ladder=check_ladder,
            min_cess=check_fraction,
            resample_below=check_fraction,
            moves=check_count,
            plain=check_switch,
            move=check_move,
            weights=one_of("exact", "surrogate", "full-surrogate"),
            rejuvenation=one_of("svrg", "sgld"),
        )
