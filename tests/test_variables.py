"""Named variables: in ensembles, in exports, and in the likelihood's argument."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as D

import jeffreys as jf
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
