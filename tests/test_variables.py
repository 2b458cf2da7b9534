"""Named variables: in ensembles, in exports, and in the likelihood's argument."""

import multiprocessing
from contextlib import nullcontext

import numpy as np
import pytest
import torch
from helpers import rng
from pool_likelihood import by_name, gradient_by_name
from scipy import stats
from torch import distributions as D

import jeffreys as jf
from jeffreys.potentials._energy import pull_back
from jeffreys.potentials._potential import evaluator_of
from jeffreys.spaces._variables import Layout, Variable

PRIOR = {"a[0]": stats.norm(), "w": D.Normal(torch.zeros(2), 1.0)}


def flat(x):
    return -0.5 * x.square().sum(1)


def ensemble_of(layout, n=40):
    points = torch.arange(n * len(layout.names)).double().view(n, -1)
    return jf.Ensemble(points, torch.zeros(n).double(), layout)


def test_an_ensemble_gives_variables_and_columns_by_name():
    ensemble = ensemble_of(Layout.of([Variable("a[0]"), Variable("L", (2, 3))]))
    assert torch.equal(ensemble["L"], ensemble.points[:, 1:].view(-1, 2, 3))
    assert torch.equal(ensemble["L[1,0]"], ensemble["L"][:, 1, 0])
    assert torch.equal(ensemble["a[0]"], ensemble.points[:, 0])
    assert [name in ensemble for name in ("L", "a")] == [True, False]
    with pytest.raises(KeyError, match=r"'a'; there are 'a\[0\]', 'L'"):
        ensemble["a"]


def test_the_export_takes_labels_and_extras():
    def extras(draws):
        return {"posterior": {"total": draws["w"].sum(1)}, "observed_data": {"y": np.ones(2)}}

    labels = {"dims": {"w": ["side"], "y": ["side"]}, "coords": {"side": ["left", "right"]}}
    data = ensemble_of(Layout.of([Variable("w", (2,))], extras=extras, **labels)).to_arviz(seed=0)
    assert data.posterior["w"].dims == ("chain", "draw", "side")
    assert (data.posterior["total"] == data.posterior["w"].sum("side")).all()
    assert data.observed_data["y"].sel(side="right") == 1


def test_fits_carry_the_variables_and_a_caveat_on_log_z_alone():
    posterior = jf.Posterior(flat, PRIOR)
    space = evaluator_of(posterior).space
    space.layout = Layout.of(space.layout.variables, shaped=False, no_evidence="w is improper")
    references = jf.ParallelTempering(posterior, options=jf.TemperingOptions(references=1024)).run(
        seed=0
    )
    generator = jf.fit(posterior, seed=0, max_calls=20_000)
    for ensemble in references.ensemble(), generator.sample(500, seed=1):
        assert ensemble["w"].shape == (len(ensemble), 2)
        assert "(the evidence is undefined, since w is improper)" in repr(ensemble)
        assert not ensemble.expectation(lambda x: x).caveat
    for log_z in references.log_z, generator.report.log_z, generator.report.tempering.log_z:
        assert log_z.caveat == "the evidence is undefined, since w is improper"
    # Programs that read the columns of a plain vector from the export still find them.
    assert list(ensemble.to_arviz(seed=0).posterior) == ["a[0]", "w[0]", "w[1]"]
    assert ensemble.to_arviz(9, seed=0, shaped=True).posterior["w"].shape == (1, 9, 2)


NAMED = {"mu": stats.norm(), "fixed": 3, "p": D.Dirichlet(torch.ones(3))}
COUNTS = np.array([4.0, 0.0, 1.0])


def slopes_of(posterior):
    evaluator = evaluator_of(posterior)
    target = pull_back(evaluator, evaluator.space, torch.device("cpu"))
    return torch.column_stack(target.value_and_gradient(rng().normal(6, 3)))


@pytest.mark.parametrize("way", ["single", "vectorized", "pool"])
def test_numpy_by_name_agrees_with_torch_by_column(way):
    def by_column(x):
        return x[:, 2:].log() @ torch.tensor(COUNTS) - x[:, 0] ** 2 / 2

    with multiprocessing.get_context("spawn").Pool(1) if way == "pool" else nullcontext() as pool:
        options = {"vectorized": way == "vectorized", "pool": pool, "args": (COUNTS,)}
        named = jf.Posterior.from_numpy(
            by_name, NAMED, named=True, gradient=gradient_by_name, **options
        )
        assert torch.allclose(slopes_of(named), slopes_of(jf.Posterior(by_column, NAMED)))


def test_one_point_by_name_has_plain_numbers_and_its_own_shapes():
    seen, prior = (
        {},
        {"a": (0, 1), "one": D.Normal(torch.zeros(1), 1), "M": D.Normal(torch.zeros(2, 2), 1)},
    )
    posterior = jf.Posterior.from_numpy(lambda v: seen.update(v) or 0.0, prior, named=True)
    posterior([[0.5, 1, 2, 3, 4, 5]])
    assert isinstance(seen["a"], float)
    assert (seen["one"].tolist(), seen["M"].tolist()) == ([1], [[2, 3], [4, 5]])
    assert posterior.names[1:4] == ("one[0]", "M[0,0]", "M[0,1]")
    assert jf.Posterior(flat, prior).names[1:4] == ("one", "M[0]", "M[1]")  # as released


@pytest.mark.parametrize(
    ("gradient", "message"),
    [
        (np.zeros(5), "must return a dict, got ndarray"),
        ({"mu": 0}, r"keys \['mu', 'p'\], got \['mu'\]"),
        ({"mu": 0, "p": 0}, r"shape \(3,\) for 'p', got \(\)"),
    ],
)
def test_a_gradient_by_name_is_checked(gradient, message):
    with pytest.raises((TypeError, ValueError), match=message):
        slopes_of(
            jf.Posterior.from_numpy(lambda v: 0.0, NAMED, named=True, gradient=lambda v: gradient)
        )


def test_mistakes_with_names_are_explained():
    with pytest.raises(ValueError, match="give the prior as a dict"):
        jf.Posterior(flat, [stats.norm()], named=True)
    with pytest.raises(KeyError, match=r"dict of torch tensors, .* 'p' \(n, 3\)"):
        jf.fit(jf.Posterior(lambda v: v["q"], NAMED, named=True))
