"""Arithmetic on estimates, reweighting, and sweeps, against closed forms."""

import math
import pickle

import numpy as np
import pytest
import torch
from helpers import LOG_SQRT_TAU, assert_agrees, bowl
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import jeffreys as jf

QUIET = {"seed": 0, "progress": False}


def spring(k, dim=2):
    return jf.Potential(lambda x: k * bowl(x), dim)


@pytest.fixture(scope="module")
def generator():
    return jf.fit(spring(1), **QUIET)


@pytest.fixture(scope="module")
def ensemble(generator):
    return generator.sample(20_000, seed=0)


class TestArithmetic:
    @given(st.floats(0.5, 5), st.floats(0.5, 5), st.floats(-3, 3))
    def test_independent_errors_add_in_quadrature(self, x, y, number):
        a, b = jf.Estimate(x, 0.03), jf.Estimate(y, 0.04)
        cases = [
            (a + b, x + y, 0.05),
            (number - a, number - x, 0.03),
            (np.float64(number) * a, number * x, abs(number) * 0.03),
            (a * b, x * y, math.hypot(0.03 * y, 0.04 * x)),
            (a / b, x / y, math.hypot(0.03 / y, 0.04 * x / y**2)),
            (1 / a, 1 / x, 0.03 / x**2),
            (-a.exp().log(), -x, 0.03),
            (a - a, 0, 0),
        ]
        for found, value, error in cases:
            assert (found.value, found.error) == pytest.approx((value, error), abs=1e-12)

    def test_estimates_of_one_ensemble_share_their_noise(self, ensemble):
        first, second = (
            ensemble.expectation(lambda x, c=c: x[:, 0] + c * x[:, 1]) for c in (0, 0.1)
        )
        both = ensemble.expectation(lambda x: torch.stack([x[:, 0], x[:, 0] + 0.1 * x[:, 1]], 1))
        direct = ensemble.expectation(lambda x: 0.1 * x[:, 1])
        for found in (second - first, both[1] - both[0], (both - first)[1]):
            assert (found.value, found.error) == pytest.approx((direct.value, direct.error))
        scaled = np.array([1, 2]) * both
        torch.testing.assert_close(scaled.error, both.error * torch.tensor([1, 2]))

    def test_the_complement_of_an_unseen_event_is_near_one(self, ensemble):
        unseen = ensemble.expectation(lambda x: x[:, 0] > 6)
        assert "not seen" in str(unseen)
        assert "not seen" in str(2 * unseen)
        assert str(1 - unseen).startswith("1.0000")
        assert (1 - unseen).error < 1e-4

    def test_a_bound_stays_one_only_where_it_still_holds(self):
        low = jf.Estimate(-3.0, math.inf, bound=1)
        assert str(low).startswith(">= -3 (only a bound")
        assert [x.bound for x in (low.exp(), 2 - low, low + low, low - low)] == [1, -1, 1, 0]
        assert str(low - jf.Estimate(1.0, 0.1)) == "-4 +/- inf"

    def test_a_caveat_is_kept_and_nonsense_is_refused(self):
        assert (jf.Estimate(1, 1, "noise") + jf.Estimate(1, 1)).caveat == "noise"
        with pytest.raises(TypeError):
            jf.Estimate(1, 1) + "one"
        with pytest.raises(ValueError, match="no logarithm"):
            jf.Estimate(-1.0, 1.0).log()


class TestReweighting:
    @pytest.mark.slow
    def test_a_free_energy_difference_has_a_true_error(self, generator):
        errors = []
        for seed in range(100):
            old = generator.sample(1000, seed=seed).reweight(spring(2))
            change = old.reweight(spring(2.1)).log_z - old.log_z
            errors.append((change.value + math.log(1.05)) / change.error)
        assert 0.75 < np.sqrt(np.mean(np.square(errors))) < 1.3  # 100 give it to 7%
        assert change.error < old.log_z.error / 2

    def test_it_takes_about_one_call_a_draw_and_can_be_repeated(self, ensemble):
        twice = ensemble.reweight(lambda x: 1.5 * bowl(x)).reweight(stiff := spring(2))
        assert len(ensemble) < stiff.calls < 1.25 * len(ensemble)
        assert twice.points is ensemble.points
        assert_agrees(twice.log_z, 2 * LOG_SQRT_TAU - math.log(2), 0.01)
        assert_agrees(twice.expectation(bowl), 0.5, 0.01)
        assert pickle.loads(pickle.dumps(ensemble)).reweight(stiff).log_z.value == pytest.approx(
            twice.log_z.value
        )

    def test_another_prior_on_a_half_line(self):
        def posterior(rate):
            return jf.Posterior(
                lambda x: 3 * x[:, 0].log() - x[:, 0], [stats.expon(scale=1 / rate)]
            )

        for pooled in (False, True):
            old = jf.fit(posterior(1), **QUIET).sample(20_000, seed=0, pooled=pooled)
            assert_agrees(old.reweight(posterior(2)).log_z, math.log(12 / 3**4), 0.01)

    def test_a_far_wider_target(self, ensemble):
        assert_agrees(ensemble.reweight(spring(0.1)).log_z, 2 * LOG_SQRT_TAU + math.log(10), 0.01)

    @pytest.mark.parametrize("seed", range(2))
    def test_a_faint_basin_that_takes_over(self, seed):
        def wells(tilt):
            return jf.Potential(lambda x: 20 * (x[:, 0] ** 2 - 1) ** 2 + tilt * x[:, 0], 1)

        old = jf.fit(wells(15), seed=seed, progress=False).sample(5000, seed=seed)
        assert_agrees(old.reweight(wells(0)).log_z, -0.9156, 0.01)
        assert_agrees(pickle.loads(pickle.dumps(old)).reweight(wells(0)).log_z, -0.9156, 0.01)

    @pytest.mark.parametrize("top", [3, 2.04])
    def test_leaving_out_the_datum_that_set_a_wall(self, top):
        def posterior(*data):
            def likelihood(t):
                return (-len(data) * t[:, 0].log()).where(t[:, 0] > max(data), -torch.inf)

            return jf.Posterior(likelihood, [stats.uniform(0, 10)])

        old = jf.fit(posterior(1, 2, top), **QUIET).sample(20_000, seed=0)
        assert_agrees(old.reweight(posterior(1, 2)).log_z, math.log(0.04), 0.01)

    @pytest.mark.slow
    def test_a_prior_that_piles_up_where_there_was_no_draw(self):
        def posterior(prior):
            return jf.Posterior(
                lambda m: -bowl((m - 1.2) / 0.3) - math.log(0.3) - LOG_SQRT_TAU, [prior]
            )

        generator = jf.fit(posterior(stats.uniform(0, 5)), **QUIET)
        for seed in range(3):
            new = generator.sample(20_000, seed=seed).reweight(
                posterior(stats.loguniform(1e-30, 5))
            )
            assert_agrees(new.log_z, -4.3301, 0.01)
            assert_agrees(new.expectation(lambda m: m[:, 0] < 0.1), 0.0329, 0.005)

    def test_no_overlap(self, ensemble):
        far = ensemble.reweight(lambda x: 1000 * bowl(x - 9))
        assert_agrees(far.log_z, 2 * LOG_SQRT_TAU - math.log(1000), 0.01)
        assert_agrees(far.expectation(lambda x: x), 9, 0.001)

    def test_the_limit_of_an_unseen_event_holds(self, generator):
        for seed in range(5):
            new = generator.sample(2000, seed=seed).reweight(spring(0.75))
            found = new.expectation(lambda x: x[:, 0] > 3.6)
            assert found.seen or 3 * found.error > stats.norm.sf(3.6 * 0.75**0.5)

    def test_priors_in_another_order_and_another_fixed_value(self):
        def posterior(**priors):
            return jf.Posterior(
                lambda p: -((p["a"] / p["s"]) ** 2 + (p["b"] - 1) ** 2) / 2, priors, named=True
            )

        def exact(s):
            return math.log(s / math.hypot(s, 1) / math.sqrt(5)) - 0.1

        a, b = stats.norm(0, 1), stats.norm(0, 2)
        old = jf.fit(posterior(a=a, b=b, s=1.0), **QUIET).sample(20_000, seed=0)
        new = old.reweight(posterior(s=0.8, b=b, a=a))
        assert_agrees(new.log_z, exact(0.8), 0.01)
        assert torch.equal(new["b"], old["b"])
        assert (new["s"] == 0.8).all()
        found = jf.sweep(lambda s: posterior(a=a, b=b, s=s), [0.5, 1, 2], n=10_000, **QUIET)
        assert_agrees(found.log_z, [exact(s) for s in (0.5, 1, 2)], 0.02)
        assert (found.at(0.7)["s"] == 0.7).all()

    def test_another_space_is_refused(self, ensemble):
        with pytest.raises(ValueError, match="same space"):
            ensemble.reweight(spring(1, dim=3))
        bounded = jf.fit(jf.Potential(bowl, 1, bounds=[(0, 1)]), **QUIET).sample(100, seed=0)
        with pytest.raises(ValueError, match="could not reach"):
            bounded.reweight(jf.Potential(bowl, 1, bounds=[(0, 2)]))


@pytest.fixture(scope="module")
def heated():
    temperatures = np.random.default_rng(0).permutation(np.geomspace(0.2, 5, 30))
    return jf.temperature_sweep(bowl, temperatures, dim=6, n=40_000, **QUIET)


def test_the_thermodynamics_of_a_normal(heated):
    t = heated.values
    assert_agrees(heated.log_z, 3 * (math.tau * t).log(), 0.02)
    assert_agrees(heated.mean_energy / t, 3, 0.03)
    assert_agrees(heated.heat_capacity, 3, 0.1)
    assert_agrees(heated.entropy, 3 * (math.tau * t).log() + 3, 0.04)
    assert_agrees(heated.expectation(lambda x: x[:, :2] ** 2), t[:, None], 0.1)
    assert_agrees(heated.at(1.234).log_z, 3 * math.log(math.tau * 1.234), 0.02)
    assert len(heated.anchors) <= 6
    low, high = t.argsort()[:2].tolist()
    step = heated.log_z[high] - heated.log_z[low]
    assert_agrees(step, 3 * (t[high] / t[low]).log(), heated.log_z[low].error)


def test_a_sweep_can_be_pickled(heated):
    again = pickle.loads(pickle.dumps(heated))
    assert str(again) == str(heated)
    assert again.at(0.2).log_z == heated.at(0.2).log_z
    with pytest.raises(ValueError, match="only the values that were swept"):
        again.at(1.234)


def test_a_sweep_prints_and_goes_to_pandas_and_a_plot(heated):
    assert len(str(heated).splitlines()) == 34
    assert heated.to_pandas().heat_capacity_error.tolist() == heated.heat_capacity.error.tolist()
    ax = jf.plots.sweep(heated, "heat_capacity")
    assert ax.lines[0].get_xdata().tolist() == sorted(heated.values.tolist())
    assert (ax.get_xlabel(), len(ax.collections)) == ("temperature", 1)
    with pytest.raises(ValueError, match="outside the sweep"):
        heated.at(6)


@pytest.mark.slow
def test_a_mode_that_only_the_middle_values_have():
    def family(value):
        height = 1 - 400 * (value - 0.5) ** 2
        return jf.Potential(lambda x: -(-bowl(x)).logaddexp(height - bowl(x - 12)), 2)

    found = jf.sweep(family, np.linspace(0, 1, 11), n=10_000, **QUIET)
    exact = 2 * LOG_SQRT_TAU + (1 - 400 * (found.values - 0.5) ** 2).exp().log1p()
    assert_agrees(found.log_z, exact, 0.02)


@pytest.mark.slow
def test_a_cap_is_kept_and_a_checkpoint_resumes(tmp_path):
    made = []

    def family(k):
        made.append(spring(k))
        return made[-1]

    options = {"max_calls": 150_000, "checkpoint": tmp_path / "sweep", "progress": False, "seed": 0}
    first = jf.sweep(family, [1, 1.5, 2], **options)
    assert first.calls == sum(x.calls for x in made) <= 150_000
    assert_agrees(first.log_z, 2 * LOG_SQRT_TAU - first.values.log(), 0.02)
    again = jf.sweep(family, [1, 1.5, 2], **options)
    assert torch.equal(again.log_z.value, first.log_z.value)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jf.sweep(spring, []), "one number or more"),
        (lambda: jf.sweep(spring, [1, math.nan]), "must be finite"),
        (lambda: jf.sweep(lambda k: spring(1, round(k)), [1, 2]), "spaces differ"),
        (
            lambda: jf.sweep(lambda k: jf.Potential(bowl, 1, bounds=[(0, k)]), [1, 2]),
            "spaces differ",
        ),
        (lambda: jf.sweep(spring, [-2, -1], **QUIET), "at the value -1, .* cannot be normalised"),
        (lambda: jf.temperature_sweep(spring(1), [1, 0]), "must be positive"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()


@pytest.mark.slow
def test_a_first_order_transition_has_no_hysteresis():
    def radial(squares):
        parts = (-squares / (2 * s**2) - 10 * (math.log(s) + LOG_SQRT_TAU) for s in (0.1, 0.01))
        return math.log(2) - torch.logaddexp(*map(torch.as_tensor, parts))

    def exact(t):
        radii = torch.logspace(-4, 0.5, 4001, dtype=torch.float64)
        return math.log(
            2
            * math.pi**5
            / 24
            * integrate.simpson((radii**9 * (-radial(radii**2) / t).exp()), x=radii)
        )

    potential = jf.Potential(lambda x: radial(2 * bowl(x)), 10)
    found = jf.temperature_sweep(potential, np.linspace(0.5, 1.5, 30), **QUIET)
    assert_agrees(found.log_z, list(map(exact, found.values.tolist())), 0.02)


def test_an_ensemble_by_name_in_pandas_and_as_references():
    posterior = jf.Posterior(
        lambda p: -bowl(p["w"]), {"w": stats.norm([0, 0]), "weight": (0, 1)}, named=True
    )
    ensemble = jf.fit(posterior, **QUIET).sample(5000, seed=0)
    assert_agrees(
        ensemble.expectation(lambda p: p["w"] ** 2 * p["weight"][:, None], named=True), 0.25, 0.01
    )
    frame, summary = ensemble.to_pandas(), ensemble.summary().to_pandas()
    assert list(frame) == ["w[0]", "w[1]", "weight", "weight_"]
    assert frame.weight @ frame.weight_ == pytest.approx(summary.loc["weight", "mean"])
    assert_agrees(jf.evidence(posterior, ensemble, seed=0), math.log(0.5), 0.01)
    with pytest.raises(ValueError, match="needs a PyMC or NumPyro model"):
        ensemble.to_arviz(log_likelihood=True)
    axes = jf.plots.corner(ensemble, truths={"w": [0.1, 9], "weight": None})
    assert [len(ax.lines) for ax in axes[:, 0]] == [1, 2, 1]
    assert axes[1, 1].get_xlim()[1] > 9


def test_sample_refuses_at_once_what_it_cannot_afford(generator):
    before = generator.potential.calls
    with pytest.raises(ValueError, match="1,001 draws would take 1,001 energy calls"):
        generator.sample(1001, max_calls=1000)
    assert generator.potential.calls == before
    assert len(generator.sample(1000, max_calls=1000)) == 1000
