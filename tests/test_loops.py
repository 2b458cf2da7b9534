"""How the inner loops run on a CPU: eagerly or compiled, and in batches that fit in memory."""

import itertools
import math
import shutil

import inner_loops
import numpy as np
import pytest
import torch
from helpers import CPU, LOG_SQRT_TAU, assert_agrees, bowl, quick_fit, rng, ways_in
from hypothesis import given
from hypothesis import strategies as st

import jeffreys as jf
from jeffreys._run import repeated, replays, tape
from jeffreys._run.run import Run
from jeffreys.potentials import _batches
from jeffreys.potentials._potential import evaluator_of

COMPILER = pytest.mark.skipif(not shutil.which("g++"), reason="needs a C++ compiler")


def tempered(energy, compile):
    options = jf.TemperingOptions(references=4096, ladder=[0.4, 1], max_scans=64, compile=compile)
    sampler = jf.ParallelTempering(energy, 1, base=jf.Gaussian(0, 2), options=options)
    return sampler.run(seed=0, progress=False)


@pytest.mark.slow
@COMPILER
def test_a_compiled_fit_is_right_and_counts_its_calls():
    def fit(switch):
        sizes = {"references": 4096, "ladder": [0.4, 1], "max_scans": 64}
        tempering = jf.TemperingOptions(**sizes, compile=switch)
        training = jf.TrainingOptions(max_steps=30, bins=4, compile=switch)
        return quick_fit(bowl, 1, base=jf.Gaussian(0, 2), tempering=tempering, training=training)

    generator, plain = fit(True), fit(None).report
    assert (
        ways_in(generator.report) == "Inner loops: tempering ran compiled; training ran compiled."
    )
    assert ways_in(plain) == "Inner loops: tempering ran eagerly; training ran eagerly."
    assert_agrees(generator.sample(50_000, seed=1).log_z, LOG_SQRT_TAU, 0.003)
    assert generator.report.tempering.calls == plain.tempering.calls
    # Compiled code draws the same random numbers, so only rounding differs.
    log_z = generator.report.tempering.log_z.value
    assert log_z == pytest.approx(plain.tempering.log_z.value, abs=1e-6)


def no_compiler(recorded):
    raise FileNotFoundError("g++")


def miscompiled(recorded):
    return lambda *inputs: [x + 1 for x in recorded.play(*inputs)]


@pytest.mark.parametrize(
    ("compiler", "way"),
    [
        (lambda recorded: recorded.play, "compiled"),
        (replays.rewritten, "compiled"),
        (no_compiler, "eagerly, since running it compiled failed (FileNotFoundError)"),
        (miscompiled, "eagerly, since running it compiled gave other numbers"),
    ],
)
def test_whatever_the_compiler_does_the_answers_are_the_same(compiler, way, monkeypatch):
    monkeypatch.setattr(repeated, "compiled", compiler)
    found, eager = tempered(bowl, True), tempered(bowl, False)
    assert ways_in(found.report) == f"Inner loops: tempering ran {way}."
    assert found.report.calls == eager.report.calls
    torch.testing.assert_close(found.points, eager.points)


def drifting():
    calls = itertools.count()
    return lambda x: bowl(x) + 1e-12 * next(calls)


def through_numpy(x):
    return bowl(x) if np.abs(x.detach().numpy()).max() < 1e9 else 0 * bowl(x)


@pytest.mark.parametrize(
    ("make", "reason"), [(drifting, repeated.CHANGES), (lambda: through_numpy, tape.READS)]
)
def test_an_energy_that_reads_a_counter_or_a_value_is_not_compiled(make, reason):
    found = tempered(make(), True)
    assert ways_in(found.report) == f"Inner loops: tempering ran eagerly, since {reason}."
    assert torch.equal(found.points, tempered(make(), False).points)


@pytest.mark.parametrize(("steps", "way"), [(10, "eagerly"), (1000, "eagerly"), (1e9, "compiled")])
def test_the_defaults_compile_only_a_run_that_repays_it(steps, way, monkeypatch):
    monkeypatch.setattr(repeated, "compiled", lambda recorded: recorded.play)
    step, x = repeated.Repeated("doubling", lambda x: 2 * x, run := Run(None), steps), torch.ones(3)
    for _ in range(5):
        x = step(x)
    assert (x.tolist(), list(run.ways["doubling"])) == ([32] * 3, [way])


def test_a_checkpoint_resumes_however_its_loops_are_run(tmp_path):
    first, second = (
        quick_fit(bowl, 1, training=options, checkpoint=tmp_path / "fit")
        for options in (jf.TrainingOptions(max_steps=4, compile=x) for x in (None, False))
    )
    assert first.report.log_z == second.report.log_z


@given(st.integers(0, 1000), st.integers(1, 10), st.sampled_from([1, 2, -1]))
def test_the_compiler_s_forms_equal_their_operations(seed, size, axis):
    random = rng(seed)
    left, right = random.normal(2, 3, size), random.normal(2, size, 4)
    torch.testing.assert_close(replays._bmm(left, right), left @ right)
    index = random.integers(left.shape[axis], *left.shape).narrow(axis, 0, min(2, size))
    values = random.normal(*index.shape)
    found = replays._scatter_add_(left.clone(), axis, index, values)
    torch.testing.assert_close(found, left.scatter_add(axis, index, values))
    odd = torch.tensor([1, math.nan, math.inf, -math.inf])
    for numbers in ((0, 0, 0), (math.inf,) * 3, (0,), ()):
        assert torch.equal(replays._nan_to_num(odd, *numbers), odd.nan_to_num(*numbers))


@pytest.mark.slow
def test_a_wide_run_is_in_float32_and_is_right():
    options = jf.TemperingOptions(chains=2048, references=16_384, max_scans=64)
    sampler = jf.ParallelTempering(bowl, 24, base=jf.Gaussian(0, 1.2), options=options)
    references = sampler.run(seed=0, progress=False)
    assert "float32" in ways_in(references.report)
    assert_agrees(references.log_z, 24 * LOG_SQRT_TAU, 0.01)


@pytest.mark.slow
def test_the_scan_in_jax_is_the_same_scan():
    jax_scan = pytest.importorskip("jax_scan")
    with torch.no_grad():
        ours = inner_loops.tempering(*inner_loops.path_on(CPU, 4), 1024)(16)
    # Each rate is the mean of 1,024 independent chains' chances.
    for rates, theirs in zip(
        (ours.acceptance, ours.swap_rates), jax_scan.tempering(4, 1024, True)(16, int), strict=True
    ):
        assert rates.tolist() == pytest.approx(theirs.tolist(), abs=4.5 * 0.5 * (2 / 1024) ** 0.5)


DATA = torch.linspace(-1, 1, 20_000, dtype=torch.float64)


@pytest.mark.parametrize("kind", ["torch", "gradient", "numpy"])
def test_an_energy_over_many_rows_gets_few_points_at_a_time(kind):
    sizes, data = [], DATA.numpy() if kind == "numpy" else DATA

    def energy(x):
        sizes.append(len(x))
        return ((data - x) ** 2).sum(1)

    make = jf.Potential.from_numpy if kind == "numpy" else jf.Potential
    potential = make(energy, 1, **{"vectorized": True} if kind == "numpy" else {})
    x = rng().normal(2000, 1).requires_grad_(kind == "gradient")
    found = evaluator_of(potential).within(Run(potential))(x)
    assert 32 <= max(sizes) <= _batches.CPU_BYTES / DATA.nbytes
    assert sum(sizes) == potential.calls == len(x)
    torch.testing.assert_close(found, DATA.square().sum() + len(DATA) * x[:, 0] ** 2)
    if x.requires_grad:
        torch.testing.assert_close(torch.autograd.grad(found.sum(), x)[0], 2 * len(DATA) * x)


def test_a_cheap_energy_with_a_large_fixed_cost_keeps_its_large_batches():
    sizes = []
    evaluator = evaluator_of(lambda x: sizes.append(len(x)) or bowl(x) + DATA.repeat(50).mean(), 2)
    for _ in range(2):
        evaluator.within(evaluator.run)(rng().normal(10_000, 2))
    assert sizes[-1] == 10_000


def test_an_error_leaves_nothing_measuring():
    calls = itertools.count()
    with pytest.raises(KeyError) as caught, torch.no_grad():
        evaluator_of(lambda x: {0: bowl(x)}[next(calls)], 2)(rng().normal(100, 2))
    assert caught.traceback
    assert torch._C._len_torch_dispatch_stack() == 0


def test_a_user_s_own_call_of_many_points_has_second_derivatives():
    x = rng().normal(100, 1).requires_grad_()
    energies = jf.Potential(lambda x: x[:, 0] ** 3, 1)(x)
    (slopes,) = torch.autograd.grad(energies.sum(), x, create_graph=True)
    torch.testing.assert_close(torch.autograd.grad(slopes.sum(), x)[0], 6 * x)
