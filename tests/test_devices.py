"""Whole fits on CUDA, where there is one, and through torch.compile."""

import math
import shutil

import pytest
import torch
from helpers import LOG_SQRT_TAU, THREE_STAGES, TWO_MODES, assert_agrees, bowl, quick_fit

import jeffreys as jf

CUDA = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
ON_EACH = pytest.mark.parametrize(
    "device", [pytest.param("cpu", marks=pytest.mark.slow), pytest.param("cuda", marks=CUDA)]
)


@ON_EACH
@pytest.mark.parametrize("options", [{}, {"stages": THREE_STAGES}, {"max_calls": 30_000}])
def test_a_fit_is_right_and_can_move_to_the_cpu(device, options, tmp_path):
    generator = quick_fit(TWO_MODES, device=device, checkpoint=tmp_path / "checkpoint", **options)
    ensemble = generator.sample(50_000, seed=1)
    assert ensemble.points.device.type == device
    assert_agrees(ensemble.log_z, 0, 0.01)
    generator.save(tmp_path / "saved")
    for moved in (jf.load(tmp_path / "saved", TWO_MODES), generator.to("cpu")):
        masses = moved.sample(50_000, seed=2).expectation(TWO_MODES.modes)
        assert_agrees(masses, TWO_MODES.mode_weights, 0.01)


@ON_EACH
def test_mini_batches_and_path_integrals(device):
    data = torch.linspace(-1, 1, 6, device=device)
    terms = jf.FiniteSum(lambda x, index: (x - data[index]) ** 2, 1, size=6, batch_size=3)
    ensemble = quick_fit(terms, device=device).sample(50_000, seed=1)
    assert_agrees(ensemble.log_z, 0.5 * math.log(math.pi) - 7 / 15, 0.003)

    generator = jf.pimc.fit(bowl, 1, beta=2, modes=2, seed=0, device=device, progress=False)
    exact = jf.targets.QuantumLine(bowl, (-8, 8), beta=2, beads=8)
    assert_agrees(generator.sample(50_000, beads=8, seed=1).log_z, exact.log_z, 0.003)


@ON_EACH
@pytest.mark.skipif(not shutil.which("g++"), reason="torch.compile needs a C++ compiler")
def test_a_compiled_fit_is_right_and_counts_its_calls(device):
    def fit(switch):
        tempering = jf.TemperingOptions(
            references=4096, ladder=[0.4, 1], max_scans=64, compile=switch
        )
        training = jf.TrainingOptions(max_steps=30, bins=4, compile=switch)
        options = {"base": jf.Gaussian(0, 2), "tempering": tempering, "training": training}
        return quick_fit(bowl, 1, device=device, **options)

    generator, plain = fit(True), fit(False).report.tempering
    assert_agrees(generator.sample(50_000, seed=1).log_z, LOG_SQRT_TAU, 0.003)
    assert generator.report.tempering.calls == plain.calls
    # Compiled code draws the same random numbers, so only rounding differs.
    assert generator.report.tempering.log_z.value == pytest.approx(plain.log_z.value, abs=1e-6)
