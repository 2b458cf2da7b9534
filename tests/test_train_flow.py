import math

import pytest
import torch
from helpers import TWO_MODES, assert_agrees, bowl
from nflows.transforms import MaskedAffineAutoregressiveTransform, Transform

import jeffreys as jf

BASE = jf.Gaussian([0, 0], 2)
SOURCE = BASE.sample(16_000, seed=0)


def train(references, source=BASE, target=TWO_MODES, points=SOURCE, **options):
    options = jf.TrainingOptions(**options)
    return jf.train_flow(
        points, references, source, target, options=options, seed=0, progress=False
    )


def test_one_step_gives_a_transform_and_its_weights():
    flow, held_out = train(TWO_MODES.sample(16_000, seed=1))
    assert isinstance(flow, Transform)
    assert flow.steps < 1000  # it stopped by itself
    assert len(held_out) == 2000
    assert held_out.ess == pytest.approx(flow.cess, abs=1e-4)
    assert flow.cess > 0.97

    fresh = BASE.sample(50_000, seed=2)
    ensemble, (pushed, log_det) = flow.push(fresh), flow(fresh)
    expected = -TWO_MODES(pushed) - BASE.log_prob(fresh) + log_det
    torch.testing.assert_close(ensemble.log_weights, expected, atol=1e-3, rtol=1e-3)
    assert_agrees(ensemble.log_z, 0, 0.002)
    assert_agrees(ensemble.expectation(TWO_MODES.modes), TWO_MODES.mode_weights, 0.003)


@pytest.mark.slow
def test_automatic_theta_corrects_references_that_the_forward_kl_inherits():
    biased = jf.targets.GaussianMixture(TWO_MODES.means, 3 * TWO_MODES.covariances, [0.8, 0.2])
    references = biased.sample(16_000, seed=1)
    forward, inherited = train(references, theta=0, max_steps=300)
    jeffreys, corrected = train(references, max_steps=1200)
    assert (inherited.points[:, 0] < 0).double().mean() > 0.7
    assert (corrected.points[:, 0] < 0).double().mean() == pytest.approx(0.3, abs=0.1)
    assert forward.cess < 0.3 < 0.9 < jeffreys.cess
    assert jeffreys.theta > 0


def test_a_source_may_be_any_potential():
    source = jf.targets.GaussianMixture(TWO_MODES.means, 4 * TWO_MODES.covariances)
    references, points = TWO_MODES.sample(16_000, seed=1), source.sample(16_000, seed=2)
    flow, _ = train(references, source, points=points, theta=0.5, alpha=1.5, max_steps=300)
    assert flow.cess > 0.9
    assert_agrees(flow.push(source.sample(50_000, seed=3)).log_z, 0, 0.003)


def test_the_best_weights_survive_a_round_that_does_harm():
    references = TWO_MODES.sample(4000, seed=1)
    start, _ = train(references, max_steps=1, learning_rate=1e-12)
    wrecked, _ = train(references, max_steps=60, learning_rate=1.0)
    assert wrecked.theta is None
    assert wrecked.cess == pytest.approx(start.cess, abs=1e-4)


def test_a_factory_of_nflows_transforms_is_trained():
    def banana(x):
        return 0.5 * x[:, 0] ** 2 + 2 * (x[:, 1] - x[:, 0] ** 2) ** 2

    references = jf.Gaussian([0, 0], [1, 0.5]).sample(16_000, seed=1)
    references[:, 1] += references[:, 0] ** 2
    before = torch.get_rng_state()
    flow, _ = train(
        references, target=banana, flow=lambda d: MaskedAffineAutoregressiveTransform(d, 32)
    )
    assert torch.equal(before, torch.get_rng_state())
    assert flow.cess > 0.9
    assert_agrees(flow.push(BASE.sample(50_000, seed=2)).log_z, math.log(math.pi), 0.01)


def test_a_flow_whose_gradient_is_never_finite_raises():
    class Broken(Transform):
        def __init__(self, dim):
            super().__init__()
            self.shift = torch.nn.Parameter(torch.zeros(dim))

        def forward(self, inputs, context=None):
            return inputs + self.shift.sqrt(), inputs.new_zeros(len(inputs))

        def inverse(self, inputs, context=None):
            return inputs - self.shift.sqrt(), inputs.new_zeros(len(inputs))

    with pytest.raises(FloatingPointError, match=r"not finite in (\d+) of \1"):
        train(SOURCE / 2, target=bowl, flow=Broken)


def test_references_that_the_flow_never_draws_give_a_warning():
    references = TWO_MODES.sample(8000, seed=1)
    references = references[(references[:, 0] < 0).int().argsort(stable=True)][:6000]
    with pytest.warns(jf.SamplingWarning, match="never draws"):
        train(references, max_steps=50)


@pytest.mark.parametrize(
    ("references", "message"),
    [
        (SOURCE[:, :1], r"references must have shape \(n, 2\)"),
        (SOURCE.index_fill(0, torch.tensor(7), math.nan), "NaN in row 7"),
        (SOURCE[:10], "64 rows"),
        (torch.ones(100, 2), "do not vary"),
    ],
)
def test_bad_references_are_refused(references, message):
    with pytest.raises(ValueError, match=message):
        train(references)
