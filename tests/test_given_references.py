"""Distilling the user's own samples."""

import math

import numpy as np
import pytest
import torch
from helpers import TWO_MODES, assert_agrees, quick_fit, rng
from scipy import special, stats

import jeffreys as jf
from jeffreys.explore._given import _absurd

# One run in each basin, one after the other: too wide, and with the wrong weights.
BIASED = torch.cat(
    [
        TWO_MODES.means[0] + 0.7 * rng().normal(1800, 2),
        TWO_MODES.means[1] + 0.7 * rng(1).normal(200, 2),
    ]
).numpy()


def fit_to(references, potential=TWO_MODES, **options):
    return quick_fit(potential, references=references, tempering=None, **options)


@pytest.mark.parametrize("options", [{"steps": 600}, {"steps": 1200, "max_calls": 20_000}])
def test_biased_references_give_the_right_answer(options):
    generator = fit_to(BIASED, **options)
    ensemble = generator.sample(50_000, seed=1)
    assert_agrees(ensemble.log_z, 0, 0.004)
    assert_agrees(ensemble.expectation(TWO_MODES.modes), TWO_MODES.mode_weights, 0.004)
    assert "Nothing was searched" in str(generator.report)


@pytest.mark.slow
def test_every_form_gives_the_same_generator(tmp_path):
    points = TWO_MODES.sample(500, seed=0).numpy()
    np.save(tmp_path / "one.npy", points)
    np.savez(tmp_path / "one.npz", draws=points)
    np.savez(tmp_path / "rungs.npz", points=points[None], ladder=[1.0])
    files = [tmp_path / "one.npy", str(tmp_path / "one.npz"), tmp_path / "rungs.npz"]
    np.savetxt(tmp_path / "one.txt", points[:, ::-1], header="x1 x0")
    files.append(tmp_path / "one.txt")
    forms = [points, points.tolist(), {1: torch.tensor(points)}, *files]
    first, *others = (fit_to(form, steps=30).log_prob(points) for form in forms)
    assert all(torch.equal(first, other) for other in others)


@pytest.mark.slow
def test_samples_at_every_rung_serve_a_ladder(tmp_path):
    rungs = {0.2: 2 * TWO_MODES.sample(700, seed=0) - 1, 1: BIASED}
    generator = fit_to(rungs, stages=jf.StageOptions(ladder=[0.2, 0.6, 1]))
    generator.save(tmp_path / "given")
    assert jf.load(tmp_path / "given", TWO_MODES).report == generator.report
    assert_agrees(generator.sample(50_000, seed=1).log_z, 0, 0.01)


def test_angles_may_be_on_another_turn():
    seam = jf.Potential(lambda x: 4 * x[:, 0].cos(), 1, periodic={0: (-math.pi, math.pi)})
    angles = stats.vonmises.rvs(4, size=1000, random_state=0) + math.pi
    log_z = math.log(math.tau * special.i0(4))
    assert_agrees(fit_to(angles, seam).sample(20_000, seed=1).log_z, log_z, 0.003)


def test_a_burn_in_does_not_spoil_the_fit(tmp_path):
    points = TWO_MODES.sample(2000, seed=0).numpy()
    points[:40] += np.geomspace(1e30, 1, 40)[:, None]
    points[900:905] *= np.geomspace(2, 1e4, 5)[:, None]
    first, resumed = (fit_to(points, steps=300, checkpoint=tmp_path / "file") for _ in range(2))
    assert first.report.flow_only_ess > 0.9
    assert_agrees(first.sample(20_000, seed=1).log_z, 0, 0.004)
    assert torch.equal(first.log_prob(points[40:]), resumed.log_prob(points[40:]))


def test_many_absurd_rows_get_a_warning():
    points = TWO_MODES.sample(1000, seed=0).numpy()
    points[700:] *= 1000
    with pytest.warns(jf.SamplingWarning, match="30% of the references .* first row 700"):
        fit_to(points)


@pytest.mark.parametrize("dim", [1, 10, 300])
def test_neither_a_minor_mode_nor_hot_references_are_absurd(dim):
    energies = 0.5 * rng().normal(1, 5000, dim).square().sum(-1)
    assert not _absurd(1e4 * energies[:, :500] if dim > 1 else energies, dim).any()
    energies[0, :5] += math.log(1e30) + dim * math.log(1e12)  # very light, and very wide
    energies[0, 5] = 1e6
    assert _absurd(energies - 1e9, dim).nonzero().tolist() == [[0, 5]]


def spoiled(row, value):
    points = np.abs(BIASED)
    points[row, 1] = value
    return points


@pytest.mark.parametrize(
    ("references", "message"),
    [
        (spoiled(17, math.nan), "NaN in row 17"),
        (spoiled(23, -1), "row 23 of references lies outside"),
        (spoiled(5, 99), "row 5 of references has infinite energy"),
        (np.ones((100, 3)), r"shape \(n, 2\), got \(100, 3\)"),
        (np.ones((100, 2)), "do not vary"),
        (BIASED[:5], "at least 32 rows"),
        ({0.5: BIASED}, "must include the target"),
        (__file__, "not a .npy or .npz file"),
    ],
)
def test_bad_references_are_named(references, message):
    def walled(x):
        return torch.where(x[:, 1] < 50, TWO_MODES.energy(x), math.inf)

    with pytest.raises(ValueError, match=message):
        fit_to(references, jf.Potential(walled, 2, bounds={1: (0, None)}))
