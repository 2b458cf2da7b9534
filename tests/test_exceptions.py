"""A user's exception comes back as itself, with the point that raised it."""

import pytest
import torch
from helpers import LOG_SQRT_TAU, assert_agrees, bowl, quick_fit
from scipy import stats

import jeffreys as jf
from jeffreys.potentials._potential import evaluator_of

POINTS = torch.stack([torch.arange(100.0), torch.full((100,), 0.1, dtype=torch.float64)], 1)
KINDS = {
    "torch": jf.Potential,
    "batch": lambda *given, **named: jf.Potential.from_numpy(*given, vectorized=True, **named),
    "point": jf.Potential.from_numpy,
}


class Trap:
    def __init__(self, error, at=37):
        self.error, self.at, self.points = error, at, 0

    def __call__(self, x):
        self.points += len(x.reshape(-1, 2))
        if (x[..., 0] == self.at).any():
            raise self.error("no solution")
        return x[..., 0]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("at", [0, 37, 99])
@pytest.mark.parametrize("error", [ZeroDivisionError, RuntimeError])
def test_the_point_is_attached(kind, at, error):
    potential = KINDS[kind](trap := Trap(error, at), 2, names=["mass", "spin"])
    with pytest.raises(error) as caught:
        potential(POINTS)
    assert caught.value.args == ("no solution",)
    assert caught.value.__notes__ == [f"The function raised this at mass = {at}.0, spin = 0.1."]
    assert caught.traceback[-1].name == "__call__"
    assert not vars(caught.value).keys() - {"__notes__"}
    assert trap.points <= potential.calls <= 205


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("error", [KeyboardInterrupt, MemoryError, TimeoutError])
def test_some_exceptions_cost_no_more_calls(kind, error):
    potential = KINDS[kind](Trap(error), 2)
    with pytest.raises(error):
        potential(POINTS)
    assert potential.calls == 100


def test_the_search_stops_at_the_cap():
    evaluator = evaluator_of(trap := Trap(ZeroDivisionError), 2)
    evaluator.run.meter.limit = 160
    with pytest.raises(ZeroDivisionError):
        evaluator(POINTS)
    assert trap.points == evaluator.run.meter.calls <= 160


@pytest.mark.parametrize("energy", [lambda x: x[:, 5], lambda x: x.view(2, 2)[:1, 0], lambda x: x])
def test_no_point_is_blamed_for_a_fault_at_all_of_them(energy):
    with pytest.raises((IndexError, RuntimeError, ValueError)) as caught:
        jf.Potential(energy, 2)(POINTS)
    assert not hasattr(caught.value, "__notes__")


@pytest.mark.parametrize("kind", ["batch", "point"])
def test_a_gradient_s_point_is_attached(kind):
    trap = Trap(ZeroDivisionError)
    potential = KINDS[kind](lambda x: x[..., 0], 2, gradient=lambda x: (trap(x), x)[1])
    with pytest.raises(ZeroDivisionError, match=r"x0 = 37\.0"):
        potential(POINTS.clone().requires_grad_())


@pytest.mark.parametrize("kind", ["NaN", "exception"])
def test_a_breakdown_far_from_the_mass_is_counted_and_ends_nothing(kind):
    def energy(x):
        room = 100 - x.square().sum(1)
        factor = (
            room.sqrt() if kind == "NaN" else torch.linalg.cholesky(room[:, None, None])[:, 0, 0]
        )
        return bowl(x) + 0 * factor

    generator = jf.fit(energy, 2, base=jf.Gaussian(0, 4), seed=0, progress=False)
    assert "NaN at" in str(generator.report)
    assert_agrees(generator.sample(20_000, seed=1).log_z, 2 * LOG_SQRT_TAU, 0.002)


@pytest.mark.slow
def test_a_fit_shows_the_point():
    def log_likelihood(x):
        if x[0] > 2:
            raise OverflowError
        return 0.0

    with pytest.raises(OverflowError, match=r"at rate = [2-9]\.\d+"):
        quick_fit(jf.Posterior.from_numpy(log_likelihood, {"rate": stats.expon()}))
    with pytest.raises(torch.linalg.LinAlgError, match=r"at x0 = -"):
        quick_fit(lambda x: bowl(torch.linalg.cholesky(x[:, None] + 3)[:, 0]), 1)
