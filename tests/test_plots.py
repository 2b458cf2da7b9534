import math
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from helpers import assert_agrees, bowl, rng
from scipy import stats

import jeffreys as jf
from jeffreys.ensemble._free_energy import Profile

plt.switch_backend("agg")


@pytest.fixture(autouse=True)
def no_show(monkeypatch):
    monkeypatch.delattr(plt, "show")
    yield
    plt.close("all")


def tilted(names=("a", "b")):
    """Draws of N(0, 2^2) weighted to N(1, 1) in each coordinate."""
    points = 2 * rng().normal(200_000, len(names))
    return jf.Ensemble(points, bowl(points / 2) - bowl(points - 1), names)


def test_marginals_are_weighted_densities_on_the_given_axes():
    _, ax = plt.subplots()
    assert jf.plots.marginals(tilted(), ["b"], bins=30, axes=ax)[0] is ax
    density, edges, _ = ax.patches[0].get_data()
    np.testing.assert_allclose(
        density, np.diff(stats.norm(1).cdf(edges)) / np.diff(edges), atol=0.02
    )
    assert ax.get_xlabel() == "b"
    assert len(jf.plots.marginals(tilted(list("abcde")))[0].figure.axes) == 5


def test_corner_shows_weighted_pairs():
    axes = jf.plots.corner(tilted(), bins=21)
    assert (axes[1, 0].get_xlabel(), axes[1, 0].get_ylabel()) == ("a", "b")
    assert np.mean(axes[1, 0].get_xlim()) == pytest.approx(1, abs=0.1)
    masses = axes[1, 0].collections[0].get_array()
    assert masses[9:12, 9:12].sum() == pytest.approx((2 * stats.norm.cdf(0.507) - 1) ** 2, abs=0.01)


def test_corner_has_a_scale_on_every_axis_and_takes_labels():
    points = rng().normal(1000, 2) * torch.tensor([0.5, 1]) + torch.tensor([-12345.6, 0])
    ax = jf.plots.corner(jf.Ensemble(points, 0 * points[:, 0], ["a", "b"]), labels=["c", "d"])[1, 0]
    ax.figure.draw_without_rendering()
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("c", "d")
    assert not ax.xaxis.get_offset_text().get_text()
    for ticks, (low, high) in ((ax.get_xticks(), ax.get_xlim()), (ax.get_yticks(), ax.get_ylim())):
        assert ((low <= ticks) & (ticks <= high)).sum() >= 2


def test_samples_resamples_an_ensemble_but_not_bare_points():
    for points, mean in ((tilted(), 1), (tilted().points, 0)):
        shown = jf.plots.samples(points, lambda x: bowl(x - 1)).collections[-1].get_offsets()
        assert shown.mean() == pytest.approx(mean, abs=0.1)


def test_free_energy_follows_the_energy_within_its_band():
    ax = jf.plots.free_energy(tilted(), lambda x: x[:, 0] - 1, bins=41, limits=(-2.05, 2.05))
    centres, profile = ax.lines[0].get_data()
    np.testing.assert_allclose(profile, centres**2 / 2, atol=0.12)
    outline = ax.collections[0].get_paths()[0].vertices
    assert 0.02 < np.ptp(outline[np.abs(outline[:, 0]) < 0.01, 1]) < 0.2


def test_a_bin_with_no_points_is_blank():
    profile = jf.plots.free_energy(tilted(), 0, limits=(0, 30)).lines[0].get_ydata()
    assert math.isnan(profile[-1])


def test_reports_are_drawn_as_they_stand(three_stages):
    report = three_stages.report
    cess, ess = (list(line.get_ydata()) for line in jf.plots.stages(report).lines)
    assert (cess, ess) == ([s.cess for s in report.stages], [s.ess for s in report.stages])
    assert tuple(jf.plots.tempering(report)[1].lines[1].get_ydata()) == report.tempering.swap_rates
    with pytest.raises(ValueError, match="given its references"):
        jf.plots.tempering(replace(report.tempering, chains=0))


@pytest.mark.parametrize("name", ["<b>a</b>", "$x_1$", r"$\bad", r"$\bad$", "é_^", "$$"])
def test_any_name_can_be_drawn(name):
    ax = jf.plots.corner(tilted([name]))[0, 0]
    ax.figure.canvas.draw()
    assert ax.get_xlabel().replace(r"\$", "$") == name


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: jf.plots.marginals(tilted(), ["c"]), "not among"),
        (lambda: jf.plots.corner(tilted(), axes=plt.subplots()[1]), "needs 4 axes"),
        (lambda: jf.plots.samples(torch.ones(9, 3), bowl), r"shape \(n, 2\)"),
    ],
)
def test_bad_arguments_are_named(draw, message):
    with pytest.raises(ValueError, match=message):
        draw()


def test_a_tail_is_drawn_on_a_log_scale_up_to_its_level():
    generator = jf.fit(bowl, 1, base=jf.Gaussian(0, 2), seed=0, progress=False)
    found = generator.tail_probability(lambda x: x, 5, seed=0, max_calls=20_000, progress=False)
    ax = jf.plots.tail(found, "$5 or $6_")
    levels, chances = ax.lines[0].get_data()
    exact = stats.norm.sf(levels)
    assert_agrees(jf.Estimate(chances / exact, found.curve.probability.error / exact), 1, 0.3)
    assert (levels[-1], ax.get_yscale()) == (5, "log")
    ax.figure.canvas.draw()


def test_a_surface_has_its_first_coordinate_across_and_leaves_unseen_bins_blank():
    values = torch.tensor([[0, 1, 2], [3, 4, math.inf]])
    found = Profile(
        (torch.arange(2), torch.arange(3)), jf.Estimate(values, values, seen=values < math.inf)
    )
    ax = jf.plots.profile(found, ["a", "b"])
    assert ax.collections[0].get_array().tolist() == [[0, 3], [1, 4], [2, None]]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("a", "b")
    with pytest.raises(ValueError, match="needs 2 names"):
        jf.plots.profile(found, "a")


def test_a_ramachandran_plot_has_phi_across_in_degrees():
    points = torch.tensor([[-1.0, 2.0], [4.0, 1.0]] * 9 + [[1.0, -1.0]])
    log_weights = torch.tensor([0.0, -3.0] * 9 + [-9.0])  # the last alone says nothing of its bin
    ensemble = jf.Ensemble(points, log_weights.double(), ["a", "b"])
    ax = jf.plots.ramachandran(ensemble, lambda x: x[:, 0], lambda x: x[:, 1], bins=4)
    heights = ax.collections[0].get_array()
    assert (heights.count(), heights[3, 1], heights[2, 0]) == (2, 0, pytest.approx(3))
    assert ax.get_xlim() == (-180, 180)
