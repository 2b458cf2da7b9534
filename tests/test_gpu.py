"""Each kind of fit on a GPU, against its exact answer."""

import math
import statistics
import sys

import inner_loops
import pytest
import torch
from helpers import (
    LOG_SQRT_TAU,
    THREE_STAGES,
    TWO_MODES,
    assert_agrees,
    bowl,
    quick_fit,
    ways_in,
)
from scipy import stats

import jeffreys as jf
from jeffreys._run.tape import beforehand

pytestmark = pytest.mark.slow

QUIET = {"seed": 0, "progress": False}
# For tests that are not about the default widths.
NARROW = {
    "tempering": jf.TemperingOptions(references=8192, chains=128),
    "training": jf.TrainingOptions(max_steps=64, batch_size=512),
}


def assert_two_modes(generator, n=50_000):
    ensemble = generator.sample(n, seed=1)
    assert_agrees(ensemble.log_z, 0, 0.01)
    assert_agrees(on_host(ensemble.expectation(TWO_MODES.modes)), TWO_MODES.mode_weights, 0.01)
    return ensemble


def on_host(estimate):
    return jf.Estimate(*(torch.as_tensor(x).cpu() for x in (estimate.value, estimate.error)))


def test_tempering_is_replayed_in_float32_and_is_right(gpu):
    references = jf.ParallelTempering(TWO_MODES, device=gpu).run(**QUIET)
    assert "tempering in float32 ran as a CUDA graph" in ways_in(references.report)
    assert references.points.dtype == torch.float64
    assert_agrees(references.log_z, 0, 0.02)
    masses = references.ensemble().expectation(TWO_MODES.modes)
    assert_agrees(on_host(masses), TWO_MODES.mode_weights, 0.01)


def overflows_later(x):
    """In float32, it is NaN on a sliver that the first chains are unlikely to meet."""
    return bowl(x) + 0 * (200 * (x[:, 0] - 0.3).abs().lt(2e-4).to(x.dtype)).exp()


@pytest.mark.parametrize(
    ("energy", "centre", "log_z", "options"),
    [
        (lambda x: bowl(x) + 1e9, 0, -1e9, {}),
        (lambda x: bowl(x - 1e7), 1e7, 0, {}),
        (lambda x: bowl(x @ torch.eye(1, dtype=torch.float64, device=x.device)), 0, 0, {}),
        (bowl, 0, 0, {"dtype": torch.float64}),
        (overflows_later, 0, 0, {}),
    ],
    ids=["offset energy", "offset points", "float64 matrix", "asked for", "overflow"],
)
def test_tempering_keeps_float64_where_it_is_needed(gpu, energy, centre, log_z, options):
    options = options | {"base": jf.Gaussian(centre, 3), "options": NARROW["tempering"]}
    references = jf.ParallelTempering(energy, 1, device=gpu, **options).run(**QUIET)
    assert "tempering ran as a CUDA graph" in ways_in(references.report)
    assert ("float32" in ways_in(references.report)) <= (energy is overflows_later)
    assert_agrees(references.log_z, log_z + LOG_SQRT_TAU, 0.02)


def test_the_losses_are_the_divergences_between_two_normals(gpu):
    source, target, flow = jf.Gaussian(0, 1), jf.Gaussian(1, 1), jf.flows.SplineFlow(1).to(gpu)
    x = torch.special.ndtri((torch.arange(4000).double() + 0.5) / 4000)[:, None].to(gpu)
    for loss in (
        jf.losses.reverse_kl(flow, x, source, target),
        jf.losses.forward_kl(flow, x + 1, source, target),
        jf.losses.jeffreys(flow, x, x + 1, source, target),
    ):
        assert loss.item() == pytest.approx(0.5, abs=1e-3)  # the points are a quadrature
        gradients = torch.autograd.grad(loss, list(flow.parameters()))
        assert all(each.device == gpu and each.isfinite().all() for each in gradients)


def test_a_default_fit_is_right_and_can_move_to_the_cpu(gpu, tmp_path):
    generator = jf.fit(TWO_MODES, device=gpu, **QUIET)
    ensemble = assert_two_modes(generator)
    assert (ensemble.points.device, ensemble.log_weights.dtype) == (gpu, torch.float64)
    generator.save(tmp_path / "saved")
    assert_two_modes(jf.load(tmp_path / "saved", TWO_MODES, device=gpu))
    assert_two_modes(jf.load(tmp_path / "saved", TWO_MODES))
    assert_two_modes(generator.to("cpu"))


@pytest.mark.parametrize("kind", ["double well", "posterior"])
def test_a_default_fit_has_wide_batches_and_seldom_waits(gpu, kind):
    rows, card = [], sys.modules.get("pretend_gpu") and sys.modules["pretend_gpu"].Card.current
    before = card.counts["waits"] if card else 0

    note = beforehand(rows.append)  # so that replayed calls count too

    def energy(x):
        note(len(x))
        return 5 * (x[:, 0] ** 2 - 1) ** 2 + bowl(x[:, 1:] - 1)

    potential = jf.Potential(energy, 2)
    if kind == "posterior":
        potential = jf.Posterior(lambda x: -energy(x), [(0, 5), stats.norm(0, 3), stats.expon()])
    jf.fit(potential, device=gpu, **QUIET)
    assert statistics.median(rows) >= 1024
    assert not card or card.counts["waits"] - before <= 300


def test_a_capped_fit_keeps_its_cap(gpu):
    generator = quick_fit(TWO_MODES, device=gpu, max_calls=30_000, training=NARROW["training"])
    assert generator.report.calls <= 30_000
    assert_two_modes(generator)


def test_a_ladder_is_right_and_resumes_after_an_interruption(gpu, tmp_path):
    def fit(last_call=math.inf):
        def energy(x):
            if potential.calls > last_call:
                raise KeyboardInterrupt
            return TWO_MODES.energy(x)

        potential = jf.Potential(energy, 2)
        options = NARROW | {"stages": THREE_STAGES, "checkpoint": tmp_path / "checkpoint"}
        return jf.fit(potential, device=gpu, **options, **QUIET), potential.calls

    with pytest.raises(KeyboardInterrupt):
        fit(400_000)
    generator, calls = fit()
    assert calls < generator.report.calls
    assert "training ran as a CUDA graph" in ways_in(generator.report)
    assert_two_modes(generator)


def test_annealing_is_replayed_and_is_right(gpu):
    path, run = inner_loops.path_on(gpu, 2)
    with torch.no_grad():
        particles = inner_loops.smc(path, run, 64, 256)(32)
    assert list(run.ways["SMC"]) == ["as a CUDA graph"]
    assert_agrees(particles.log_z, jf.targets.ManyWell(2).log_z, 0.03)


def test_a_posterior_is_replayed_with_its_priors(gpu):
    prior = {"rate": stats.expon(), "level": torch.distributions.Normal(0, 1), "share": (0, 2)}
    posterior = jf.Posterior(lambda x: -x[:, 0] - 1.5 * x[:, 1] ** 2 + x[:, 2].log(), prior)
    generator = jf.fit(posterior, device=gpu, **QUIET)
    assert "as a CUDA graph" in ways_in(generator.report)
    assert_agrees(generator.sample(50_000, seed=1).log_z, math.log(1 / 4), 0.005)


def test_a_tail(gpu):
    generator = jf.fit(bowl, 2, device=gpu, **QUIET)
    found = generator.tail_probability(lambda x: x[:, 0], 5, max_calls=60_000, **QUIET)
    exact = stats.norm.sf(5)
    assert_agrees(jf.Estimate(found.value / exact, found.error / exact), 1, 0.05)


def test_a_lattice(gpu):
    target = jf.targets.Ising(3)
    generator = jf.fit(target, device=gpu, training=NARROW["training"], **QUIET)
    assert_agrees(generator.sample(20_000, seed=1).log_z, target.log_z, 0.02)


def test_mini_batches(gpu):
    data = torch.linspace(-1, 1, 6, device=gpu)
    terms = jf.FiniteSum(lambda x, index: (x - data[index]) ** 2, 1, size=6, batch_size=3)
    ensemble = jf.fit(terms, device=gpu, **NARROW, **QUIET).sample(50_000, seed=1)
    assert_agrees(ensemble.log_z, 0.5 * math.log(math.pi) - 7 / 15, 0.003)


def test_a_path_integral(gpu):
    generator = jf.pimc.fit(bowl, 1, beta=2, modes=2, device=gpu, **NARROW, **QUIET)
    exact = jf.targets.QuantumLine(bowl, (-8, 8), beta=2, beads=8)
    assert_agrees(generator.sample(50_000, beads=8, seed=1).log_z, exact.log_z, 0.003)
