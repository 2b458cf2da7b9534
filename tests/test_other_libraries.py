"""What the library assumes of torch's distributions, devices and backends, and of ArviZ."""

import itertools
import math
import sys
from types import SimpleNamespace

import pytest
import torch
from helpers import bowl, quick_fit, rng
from scipy import stats
from torch.distributions import Normal, biject_to, transform_to
from torch.overrides import TorchFunctionMode, has_torch_function

import jeffreys as jf
from jeffreys._run.runtime import plain_autograd
from jeffreys.ensemble import _draws
from jeffreys.ensemble._weights import quantiles, systematic_indices, total_by_doubling
from jeffreys.spaces._support import box_support

ENDS = [(-math.inf, math.inf), (1.0, math.inf), (-math.inf, -2.0), (3.0, 5.0)]
NORMAL = Normal(0.0, 1.0)
BRIEF = {"steps": 5, "tempering": jf.TemperingOptions(references=2048, max_scans=64)}
MIXED = jf.Potential(
    bowl, 4, bounds={1: (1, None), 2: (None, 0)}, periodic={3: (-1, 1)}, names=list("abcd")
)

pytestmark = pytest.mark.filterwarnings("ignore::jeffreys.SamplingWarning")  # the fits are brief


@pytest.fixture(scope="module")
def mixed():
    return quick_fit(MIXED, **BRIEF)


@pytest.fixture
def meta_by_default():
    torch.set_default_device("meta")
    yield
    torch.set_default_device(None)


@pytest.mark.parametrize("registry", [biject_to, transform_to])
def test_any_mix_of_ends_has_a_bijection(registry):
    for ends in itertools.product(ENDS, repeat=3):
        low, high = torch.tensor(ends, dtype=torch.float64).T
        support, free = box_support(low, high), rng().normal(5, 2, 3).requires_grad_()
        transform = registry(support)
        points = transform(free)
        assert ((low < points) & (points < high)).all()
        assert support.check(points).tolist() == 5 * [[True, True]]
        assert bool(support.check(torch.zeros(3))) == (set(ends) == {ENDS[0]})
        assert torch.allclose(transform.inv(points), free)
        (slopes,) = torch.autograd.grad(points.sum(), free)
        log_det = transform.log_abs_det_jacobian(free, points)
        assert torch.allclose(log_det, slopes.abs().log().sum(-1))


def test_a_distribution_is_finite_wherever_its_bijection_leads(mixed):
    distribution = mixed.distribution()
    assert distribution.support.check(distribution.sample((100,))).all()
    points = biject_to(distribution.support)(rng().normal(100, 4))
    assert distribution.log_prob(points).isfinite().all()


def test_a_distribution_with_half_lines_can_be_the_next_prior(mixed):
    assert jf.Posterior(lambda x: -bowl(x), mixed.distribution()).bounds[1] == (1, math.inf)


def test_a_distribution_expands(mixed):
    single = mixed.distribution()
    batch = single.expand((1, 3)).expand((2, 3))
    points = batch.sample((5,))
    assert (single.batch_shape, batch.batch_shape, points.shape) == ((), (2, 3), (5, 2, 3, 4))
    assert len(points[..., 0].unique()) == 30
    assert torch.equal(batch.log_prob(points), single.log_prob(points))
    assert batch.log_prob(points[0, 0, 0]).shape == (2, 3)
    with pytest.raises(ValueError, match=r"\(2, 3\) cannot be expanded to \(4, 3\)"):
        batch.expand((4, 3))


def everything_from(generator, potential, file):
    generator.save(file)
    generator = jf.load(file, potential)
    ensemble, distribution = generator.sample(500, seed=1), generator.distribution()
    torch.manual_seed(0)
    return [
        ensemble.points.tolist(),
        str(ensemble.summary()),
        ensemble.pareto_k,
        ensemble.resample(5, seed=0).tolist(),
        str(ensemble.free_energy_profile(0, bins=4)),
        generator.expectation(bowl, 4000, seed=2).value,
        generator.log_prob(ensemble.points.tolist()).tolist(),
        distribution.log_prob(distribution.sample((3,))).tolist(),
        potential(ensemble.points.tolist()).tolist(),
    ]


@pytest.mark.parametrize(
    "problem",
    [
        lambda: (jf.Potential(bowl, 2, bounds={0: (0, None)}, periodic={1: (-1, 1)}), None),
        lambda: (jf.Potential(bowl, 2, bounds={0: (0, 1)}), jf.Gaussian(0, [1, 2])),
        lambda: (jf.Potential.from_numpy(lambda x: x[:, 0], 1, vectorized=True), jf.Uniform(0, 1)),
        lambda: (jf.Posterior(bowl, [stats.beta(2, 3)]), None),
        lambda: (jf.Posterior(lambda x: -bowl(x), [NORMAL]), None),
    ],
    ids=["searched", "gaussian", "numpy", "scipy prior", "torch prior"],
)
@pytest.mark.slow
def test_the_default_device_changes_nothing(problem, tmp_path, request):
    def results():
        potential, base = problem()
        generator = quick_fit(potential, base=base, **BRIEF)
        return everything_from(generator, potential, tmp_path / "saved")

    expected = results()
    request.getfixturevalue("meta_by_default")
    assert results() == expected
    assert torch.empty(0).is_meta


@pytest.mark.usefixtures("meta_by_default")
@pytest.mark.parametrize("base", [jf.Gaussian, jf.Uniform])
def test_bases_stay_on_the_cpu(base):
    assert base(0, [1, 2]).log_prob(base(0, [1, 2]).sample(3)).is_cpu


def test_a_device_context_is_entered_only_if_need_be():
    with plain_autograd():
        assert not has_torch_function((torch.empty(0),))
    with torch.device("meta"):
        with plain_autograd():
            assert torch.empty(0).is_cpu
        assert torch.empty(0).is_meta


class NoUnorderedSums(TorchFunctionMode):
    def __torch_function__(self, function, types, args=(), kwargs=None):
        assert not function.__name__.startswith(("index_add", "scatter_add"))
        assert function.__name__ != "cumsum" or args[0].is_cpu
        return function(*args, **kwargs or {})


def test_weights_are_summed_in_a_fixed_order():
    weights = torch.ones(100, dtype=torch.float64, device="meta")
    ensemble = jf.Ensemble(rng().normal(100, 1), rng().normal(100), ["x"], batches=7)
    with NoUnorderedSums():
        systematic_indices(weights, 10, rng(device=weights.device))
        quantiles(weights, weights, [0.5])
        ensemble.expectation(bowl)


@pytest.mark.parametrize("n", [1, 2, 3, 8, 9, 1000])
@pytest.mark.parametrize("dim", [0, -1])
def test_doubling_gives_the_running_total(n, dim):
    values = rng().normal(n, 3)
    assert torch.allclose(total_by_doubling(values, dim), values.cumsum(dim))


@pytest.mark.parametrize("together", [1, 5, 16, 1000])
@pytest.mark.parametrize("batches", [1, 7, 10, 100])
def test_batch_sums_do_not_depend_on_the_chunks(batches, together, monkeypatch):
    monkeypatch.setattr(_draws, "chunk_size", lambda *_: together)
    draws = _draws.Draws(rng().normal(100, 2), rng(1).normal(100), batches)
    wholes = draws.weights[:, None] * draws.points, draws.weights
    for found, whole in zip(draws.batch_sums(lambda x: x), wholes, strict=True):
        assert torch.allclose(found, torch.stack([x.sum(0) for x in whole.tensor_split(batches)]))


def test_a_certain_event_has_an_error_however_its_sums_round():
    ensemble = jf.Ensemble(rng().normal(50_001, 1), rng(1).normal(50_001), ["x"], batches=7)
    errors = ensemble.expectation(lambda x: x.isfinite().expand(-1, 5)).error
    assert errors.tolist() == pytest.approx(5 * [1 / (ensemble.ess * len(ensemble))])


def named(*names):
    return jf.Ensemble(rng().normal(50, len(names)), torch.zeros(50).double(), names)


def test_the_installed_arviz_takes_a_slash():
    pytest.importorskip("arviz")
    (name,) = named("a/b").to_arviz().posterior.data_vars
    assert name in ("a/b", "a\N{DIVISION SLASH}b")


def test_arviz_1_gets_no_slash(monkeypatch):
    def from_dict(groups, dims, coords):
        return SimpleNamespace(posterior=SimpleNamespace(attrs={}, names=[*groups["posterior"]]))

    arviz = SimpleNamespace(__version__="1.3.0", from_dict=from_dict)
    monkeypatch.setitem(sys.modules, "arviz", arviz)
    assert named("a/b", "a_b").to_arviz().posterior.names == ["a\N{DIVISION SLASH}b", "a_b"]
    with pytest.raises(ValueError, match=r"'a/b' becomes .* taken"):
        named("a/b", "a\N{DIVISION SLASH}b").to_arviz()
