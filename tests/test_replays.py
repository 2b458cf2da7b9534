"""On a GPU, a replayed loop gives the eager one's numbers, or else it is not replayed."""

import itertools

import inner_loops
import pytest
import torch
from helpers import bowl, make_path, rng, tuned
from scipy import stats
from torch import distributions as D

import jeffreys as jf
from jeffreys._run import replays, tape
from jeffreys._run.printing import no_tick
from jeffreys._run.repeated import CHANGES, EAGER, GRAPH, Repeated
from jeffreys._run.run import Run
from jeffreys.explore._replica_exchange import PLAIN_SWAPS, Replicas
from jeffreys.explore._scans import BLOCK, Chains, Plan
from jeffreys.moves import HMC, MALA, RandomWalk
from jeffreys.noisy._estimates import anchored
from jeffreys.noisy._resgld import CorrectedSwaps, ExactSwaps
from jeffreys.noisy._sgld import SGLD
from jeffreys.pimc._polymer import RingPolymer, System
from jeffreys.potentials._energy import pull_back
from jeffreys.potentials._path import Path
from jeffreys.potentials._potential import evaluator_of

SCANS = 32
BOX = {"bounds": {0: (0, 1), 1: (0, None)}, "periodic": {2: (0, 1)}}


@pytest.fixture(autouse=True)
def no_graph():
    with torch.no_grad():
        yield


def path_of(potential, gpu):
    """From the prior, if there is one."""
    evaluator = potential if hasattr(potential, "within") else evaluator_of(potential)
    evaluator = evaluator.within(Run(evaluator.potential, gpu))
    if evaluator.prior is None:
        return make_path(evaluator, jf.Gaussian(0.5, 1), gpu)
    return Path(evaluator.prior.to(gpu), pull_back(evaluator, evaluator.space, gpu))


def scanned(path, compile, kind=MALA(), rows=1, swaps=PLAIN_SWAPS):  # noqa: B008
    """The last points, the calls, the counts of NaNs, and the way that it ran."""
    run, random = path.target.evaluator.run, rng(device=path.target.device)
    ladder = torch.linspace(0, 1, 4, dtype=torch.float64, device=run.device)
    move = tuned(kind, random.uniform(3, 1), 0.3 * random.uniform(3, rows, len(path.base.mean)))
    start = Replicas.start(path.state(path.base.draw(random, 4, 16)))
    chains = Chains(path, ladder, move, start, random, no_tick, swaps, compile=compile)
    points = torch.stack(chains.advance(Plan(8, SCANS - 8, 2)).points).cpu()
    counts = [each.tolist() for each in path.target.faults.nan_counts]
    return (points, run.meter.calls, counts), list(run.ways["tempering"])


def assert_same_scans(make, way=GRAPH, **options):
    (eager, _), (found, ways) = (scanned(make(), compile, **options) for compile in (False, None))
    assert ways == [way]
    torch.testing.assert_close(found, eager)


@pytest.mark.parametrize(
    ("kind", "rows"), [(MALA(), 1), (MALA(), 4), (HMC(2), 4), (RandomWalk(), 9)]
)
def test_each_move_is_replayed(gpu, kind, rows):
    assert_same_scans(lambda: path_of(jf.Potential(bowl, 4, **BOX), gpu), kind=kind, rows=rows)


def test_polymers_are_replayed(gpu):
    assert_same_scans(
        lambda: path_of(RingPolymer(System.declare(evaluator_of(bowl, 2), 1, 1), 3), gpu)
    )


@pytest.mark.parametrize("exact", [False, True])
def test_mini_batches_are_replayed(gpu, exact):
    def each(compile):
        terms = jf.FiniteSum(
            lambda x, index: bowl(x)[:, None] * index / 20, 2, size=50, batch_size=5
        )
        path = path_of(terms, gpu)
        swaps = ExactSwaps(path.target) if exact else CorrectedSwaps(0.1)
        noisy = anchored(path, rng(device=gpu).normal(3, 2))
        found, ways = scanned(noisy, compile, SGLD(), swaps=swaps)
        return (found, terms.terms_evaluated), ways

    (eager, _), (found, ways) = each(False), each(None)
    assert ways == [GRAPH]
    torch.testing.assert_close(found, eager)


def test_common_priors_stay_on_the_device(gpu):
    prior = [stats.norm(1, 2), stats.norm(), stats.gamma(0.5), stats.beta(0.5, 2), (0, 3)]
    prior += [
        D.HalfCauchy(1.0),
        D.LogNormal(0.0, 1.0),
        D.Dirichlet(torch.ones(3)),
        stats.poisson(2),
    ]
    posterior = jf.Posterior(lambda x: -bowl(x), prior)
    assert_same_scans(lambda: path_of(posterior, gpu))
    points = (base := evaluator_of(posterior).prior).draw(rng(), 50)
    there = base.to(gpu).value_and_gradient(points.to(gpu))
    torch.testing.assert_close([x.cpu() for x in there], list(base.value_and_gradient(points)))


def test_any_other_prior_is_evaluated_on_the_host(gpu):
    posterior = jf.Posterior(lambda x: -bowl(x), [stats.skewnorm(3), stats.norm()])
    assert_same_scans(lambda: path_of(posterior, gpu), f"{EAGER}, since {tape.READS}")


def test_an_energy_may_take_its_constants_from_the_host(gpu):
    centre = torch.tensor([1.0, 2.0])

    def energy(x):
        total = torch.tensor(0.5, dtype=x.dtype, device=x.device)
        total += 1
        return bowl(x[:, [1, 0]] - (2 * centre).to(x)) * total

    assert_same_scans(lambda: path_of(jf.Potential(energy, 2), gpu))


def counting(change):
    calls = itertools.count()
    return lambda x: change(bowl(x), next(calls))


def keeping_a_count():
    calls = {}
    return lambda x: bowl(x) * calls.setdefault(0, x.new_ones(())).add_(1e-3)


def with_its_own_noise(x):
    noise = torch.Generator(x.device).manual_seed(0)
    return bowl(x) + torch.rand(len(x), generator=noise, device=x.device)


UNFIT = {
    "a counter": (lambda: counting(lambda u, k: u * (1 + k / 100)), CHANGES),
    "a counter that hardly shows": (lambda: counting(lambda u, k: u + 1e-13 * k), CHANGES),
    "a counter in a tensor": (lambda: counting(lambda u, k: u + u.new_tensor(k)), CHANGES),
    "a branch on a counter": (lambda: counting(lambda u, k: u if k % 2 else u.abs()), CHANGES),
    "a count on the device": (keeping_a_count, tape.WRITES),
    "a rare branch": (lambda: lambda x: bowl(x) if x.max() < 1e3 else 0 * bowl(x), tape.READS),
    "a branch on a list": (lambda: lambda x: bowl(x) * (x[0].tolist()[0] < 1e3), tape.READS),
    "a mask": (lambda: lambda x: bowl(x) + 0 * x[x > 0].sum(), tape.READS),
    "a check of arguments": (
        lambda: lambda x: -D.Normal(x, 1, True).log_prob(0 * x).sum(1),
        tape.READS,
    ),
    "noise from a fixed seed": (lambda: with_its_own_noise, tape.DRAWS),
}


@pytest.mark.parametrize(("make", "reason"), UNFIT.values(), ids=UNFIT)
def test_an_unfit_energy_runs_eagerly_with_the_same_answers(gpu, make, reason):
    assert_same_scans(lambda: path_of(jf.Potential(make(), 2), gpu), f"{EAGER}, since {reason}")


def test_a_replay_that_ignores_its_new_numbers_is_not_trusted(gpu, monkeypatch):
    copy = replays._copy
    # The last of a scan's inputs are its random numbers.
    monkeypatch.setattr(
        replays, "_copy", lambda a, b: copy(a[:-3], b[:-3]) if len(a) > 14 else copy(a, b)
    )
    way = f"{EAGER}, since running it {GRAPH} gave other numbers"
    assert_same_scans(lambda: path_of(jf.Potential(bowl, 2), gpu), way)


def test_each_replay_has_new_random_numbers_and_keeps_its_result(gpu):
    random, again, run = rng(device=gpu), rng(device=gpu), Run(None, gpu)
    step, zeros = Repeated("noise", lambda x: x + random.normal(3), run, 99), torch.zeros(3).to(gpu)
    found = torch.stack([step(zeros) for _ in range(10)])
    assert list(run.ways["noise"]) == [GRAPH]
    assert torch.equal(found, torch.stack([again.normal(3) for _ in range(10)]))
    assert step(zeros[:, None].expand(3, 3)).shape == (3, 3), "other shapes must run eagerly"


def late_nan(x):
    """At a point that chains reach only after the first few scans."""
    return bowl(x - 8).where(x[:, 0] < 6.5, torch.nan)


def test_a_fault_in_a_replay_is_counted_and_shown(gpu):
    assert_same_scans(lambda: path_of(jf.Potential(late_nan, 1, nan_is_wall=True), gpu))
    path = path_of(jf.Potential(late_nan, 1), gpu)
    with pytest.raises(ValueError, match=r"the energy is NaN at x0 = [6-9]\."):
        scanned(path, None)
    assert list(path.target.evaluator.run.ways["tempering"]) == [GRAPH]


@pytest.mark.parametrize("layers", [1, 2])
def test_training_is_replayed(gpu, layers):
    def trained(compile):
        path, run = inner_loops.path_on(gpu, 2)
        flow = inner_loops.spline_flow(run, 2, layers)
        assert inner_loops.training(path, run, flow, 64, compile)(SCANS) == 0
        return flow.inverse(rng(device=gpu).normal(20, 2))[1].cpu(), list(run.ways["training"])

    (eager, _), (found, ways) = trained(False), trained(None)
    assert ways == [GRAPH]
    assert eager.abs().max() > 0.02
    torch.testing.assert_close(found, eager, atol=2e-3, rtol=0)


def test_rungs_are_replayed(gpu):
    def annealed(compile):
        path, run = inner_loops.path_on(gpu, 2)
        particles = inner_loops.smc(path, run, 4, 32, compile)(SCANS)
        return ([x.cpu() for x in particles[:3]], run.meter.calls), list(run.ways["SMC"])

    (eager, _), (found, ways) = annealed(False), annealed(None)
    assert ways == [GRAPH]
    torch.testing.assert_close(found, eager)


# The rest count what the pretend GPU does.


def each_step(card, steps, count):
    """What one more step costs."""
    totals = []
    for length in (count, count, 2 * count):  # the first sets things up
        card.counts.clear()
        steps(length)
        totals.append(card.counts.copy())
    return {
        kind: (totals[2][kind] - totals[1][kind]) / count
        for kind in ("launches", "waits", "uploads")
    }


@pytest.mark.parametrize(("compile", "most"), [(False, 90), (None, 16)])
def test_a_scan_is_few_launches_and_never_waits(card, gpu, compile, most):
    path, run = inner_loops.path_on(gpu, 8, bowl)
    cost = each_step(card, inner_loops.tempering(path, run, 16, compile), 2 * BLOCK)
    print(f"a scan, with {compile=}: {cost['launches']:.0f} launches")
    assert cost["launches"] <= most
    assert (cost["waits"], cost["uploads"]) == (0, 0)


@pytest.mark.parametrize(
    ("layers", "compile", "most"), [(1, False, 350), (2, False, 500), (2, None, 16)]
)
def test_a_training_step_is_few_launches_and_never_waits(card, gpu, layers, compile, most):
    path, run = inner_loops.path_on(gpu, 8)
    steps = inner_loops.training(path, run, inner_loops.spline_flow(run, 8, layers), 16, compile)
    cost = each_step(card, steps, 40)
    print(f"a training step, with {layers=} and {compile=}: {cost['launches']:.0f} launches")
    assert cost["launches"] <= most
    assert cost["waits"] == cost["uploads"] == 0


def test_a_rung_never_waits(card, gpu):
    cost = each_step(card, inner_loops.smc(*inner_loops.path_on(gpu, 2), 2, 8, False), 4)
    assert cost["waits"] == cost["uploads"] == 0


@pytest.mark.parametrize(
    "mistake",
    [
        lambda x: x + torch.ones(2),
        lambda x: torch.stack([x.sum(), torch.tensor(1.0)]),
        lambda x: torch.ones(2)[x.argmax()[None]],
        lambda x: x.numpy(),
        lambda x: torch.rand(2, device=x.device, generator=torch.Generator()),
    ],
)
def test_the_pretend_gpu_refuses_a_mistake_of_device(card, gpu, mistake):
    with pytest.raises((RuntimeError, TypeError), match=r"device|host"):
        mistake(torch.ones(2, device=gpu))


@pytest.mark.parametrize(
    "unfit",
    [
        lambda x: x.sum().item(),
        lambda x: x[x > 0],
        lambda x: x + torch.ones(2).to(x),
        lambda x: rng(device=x.device).normal(2),
    ],
)
def test_the_pretend_gpu_refuses_to_capture_what_cuda_would(card, gpu, unfit):
    ones, capture = torch.ones(2, device=gpu), torch.cuda.graph(torch.cuda.CUDAGraph(), None, "")
    with pytest.raises(RuntimeError, match=r"not permitted|would repeat"), capture:
        unfit(ones)
