"""Moves and bases that the user chooses, and potentials that fits share."""

import math
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from helpers import LOG_SQRT_TAU, TWO_MODES, assert_agrees, bowl, quick_fit
from scipy import special
from torch import distributions as D

import jeffreys as jf


class Jitter(jf.moves.Move):
    target_acceptance = 0.3

    def step(self, state, density, tuning, random):
        jump = tuning.step[..., None] * tuning.times(random.normal(*state.points.shape))
        return jf.moves.metropolis(state, density.evaluate(state.points + jump), density, random)


@pytest.mark.parametrize("move", [jf.moves.HMC(3), jf.moves.RandomWalk(), Jitter()], ids=type)
def test_tempering_is_right_with_any_move(move):
    options = jf.TemperingOptions(references=8192, move=move)
    references = jf.ParallelTempering(TWO_MODES, options=options).run(seed=0, progress=False)
    assert_agrees(references.log_z, 0, 0.05)
    assert_agrees(references.ensemble().expectation(TWO_MODES.modes), TWO_MODES.mode_weights, 0.02)
    assert references.report.acceptance[-1] == pytest.approx(move.target_acceptance, abs=0.1)


@pytest.mark.parametrize("move", [jf.moves.HMC(3), Jitter()], ids=type)
@pytest.mark.slow
def test_stages_take_any_move_and_keep_it_through_files(move, tmp_path):
    options = {"stages": jf.StageOptions(ladder=[0.1, 1], move=move), "checkpoint": tmp_path / "c"}
    generator, resumed = (quick_fit(TWO_MODES, steps=30, **options) for _ in range(2))
    assert generator.report.stages[0].acceptance == pytest.approx(move.target_acceptance, abs=0.1)
    ensemble = generator.sample(20_000, seed=1)
    assert_agrees(ensemble.log_z, 0, 0.01)
    generator.save(tmp_path / "g")
    own = move if isinstance(move, Jitter) else None
    for other in (resumed, jf.load(tmp_path / "g", TWO_MODES, move=own)):
        assert torch.equal(other.sample(20_000, seed=1).points, ensemble.points)
    if own:
        with pytest.raises(ValueError, match="pass it to load as move="):
            jf.load(tmp_path / "g", TWO_MODES)


def test_a_move_that_cannot_work_is_refused():
    hmc = jf.TemperingOptions(move=jf.moves.HMC())
    with pytest.raises(ValueError, match="needs a gradient"):
        quick_fit(lambda x: bowl(x.detach()), 1, tempering=hmc)
    with pytest.raises(ValueError, match="needs an exact energy"):
        quick_fit(jf.NoisyPotential(bowl, 1), tempering=hmc)
    with pytest.raises(TypeError, match="move must be a move such as"):
        jf.StageOptions(move=jf.moves.HMC)


def test_a_mixture_is_a_base_and_must_be_passed_to_load(tmp_path):
    def mixture(scale):
        parts = D.Independent(D.Normal(torch.tensor([[-3.0, 0], [3, 1]]), scale), 1)
        return D.MixtureSameFamily(D.Categorical(torch.ones(2)), parts)

    generator = quick_fit(TWO_MODES, base=mixture(1.0), checkpoint=tmp_path / "c")
    generator.save(tmp_path / "g")
    ensemble = jf.load(tmp_path / "g", TWO_MODES, base=mixture(1.0)).sample(50_000, seed=1)
    assert_agrees(ensemble.log_z, 0, 0.004)
    assert_agrees(ensemble.expectation(TWO_MODES.modes), TWO_MODES.mode_weights, 0.004)
    for base, message in ((None, "pass the same one as base="), (mixture(1.1), "another base")):
        with pytest.raises(ValueError, match=message):
            jf.load(tmp_path / "g", TWO_MODES, base=base)
    with pytest.raises(ValueError, match="whose base was"):
        quick_fit(TWO_MODES, base=mixture(1.1), checkpoint=tmp_path / "c")


def test_a_generator_is_the_next_fit_s_base(one_stage):
    generator = quick_fit(
        lambda x: TWO_MODES.energy(x) + 0.1 * x[:, 1], 2, base=one_stage.distribution()
    )
    z = 0.3 * math.exp(0.005 * 0.2) + 0.7 * math.exp(-0.1 + 0.005 * 0.1)
    assert_agrees(generator.sample(50_000, seed=1).log_z, math.log(z), 0.002)


@pytest.mark.parametrize(
    "base",
    [D.Normal(1.0, 3.0), D.Uniform(torch.zeros(2), torch.tensor([30.0, math.tau]))],
    ids=["wider than the space", "the period itself"],
)
@pytest.mark.slow
def test_a_base_need_not_have_the_potential_s_support(base):
    def energy(x):
        assert (x > 0).all()
        return x[:, 0] - x[:, 1].cos()

    potential = jf.Potential(energy, 2, bounds={0: (0, None)}, periodic={1: (0, math.tau)})
    ensemble = quick_fit(potential, base=base).sample(50_000, seed=1)
    assert_agrees(ensemble.log_z, math.log(math.tau * special.i0(1)), 0.005)
    assert_agrees(ensemble.expectation(lambda x: x), [1, math.pi], 0.02)


def test_a_base_that_leaves_mass_out_says_so():
    with pytest.warns(jf.SamplingWarning, match="cuts the target off at 'x0' = 0"):
        generator = quick_fit(bowl, 1, base=D.Exponential(1.0))
    assert_agrees(generator.sample(20_000, seed=1).log_z, LOG_SQRT_TAU - math.log(2), 0.003)


def test_fits_share_a_potential_and_leave_only_its_count_changed():
    potential = jf.Potential(lambda x: bowl(x.float()), 1)
    before = vars(potential).copy()

    def fit(cap):
        return quick_fit(potential, steps=10, max_calls=cap).report.calls

    with ThreadPoolExecutor(2) as threads:
        together = list(threads.map(fit, [20_000, 30_000]))
    assert vars(potential) == before | {"calls": sum(together)}
    assert together == [fit(20_000), fit(30_000)]
