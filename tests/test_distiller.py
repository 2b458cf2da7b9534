import math

import pytest
import torch
from helpers import LOG_SQRT_TAU, SHORT, THREE_STAGES, TWO_MODES, assert_agrees, bowl, quick_fit
from nflows.transforms import PointwiseAffineTransform

import jeffreys as jf
from jeffreys.diagnostics._score import Score
from jeffreys.learners import _flow as stage_flows
from jeffreys.learners import _training as trainer


@pytest.fixture(scope="module")
def references():
    return jf.ParallelTempering(TWO_MODES, options=SHORT).run(seed=0, progress=False)


def distil(references, steps, **stages):
    training, stages = jf.TrainingOptions(max_steps=steps), jf.StageOptions(**stages)
    return jf.Distiller(references, training=training, stages=stages).run(seed=0, progress=False)


def test_one_stage_is_used_where_one_will_do(references):
    generator = distil(references, 600)
    assert generator.ladder == (0, 1)
    assert generator.report.flow_only_ess > 0.95


def test_poor_stages_are_split_and_the_ess_is_recorded_before_resampling(references):
    generator = distil(references, 0, min_cess=0.4)
    stages = generator.report.stages
    assert len(stages) > 2
    assert all(stage.flow == "identity" and stage.cess > 0.35 for stage in stages)
    assert any(stage.resampled > 0.8 and stage.ess < 0.5 for stage in stages)
    assert stages[-1].resampled == 0
    assert_agrees(generator.sample(100_000, seed=1).log_z, 0, 0.01)


def test_a_poor_stage_of_a_given_ladder_is_kept_with_a_warning(references):
    with pytest.warns(jf.SamplingWarning, match="Stage 1 has a CESS of only") as caught:
        generator = distil(references, 0, ladder=[1])
    assert caught[0].filename == __file__
    assert generator.ladder == (0, 1)
    assert "Warning: Stage 1" in str(generator.report)


def test_a_flow_no_better_than_the_identity_is_replaced():
    generator = quick_fit(
        bowl, 2, steps=20, base=jf.Gaussian(0, 1), stages=jf.StageOptions(ladder=[1])
    )
    assert generator.report.stages[0].flow == "identity"
    assert generator.sample(10, seed=0).log_z.value == pytest.approx(2 * LOG_SQRT_TAU)


@pytest.mark.slow
def test_later_stages_lose_no_mass_at_an_undeclared_wall():
    def wedge(x):
        return torch.where(x[:, 0] > x[:, 1], 4 * bowl(x), math.inf)

    generator = quick_fit(wedge, 2, steps=100, stages=THREE_STAGES)
    assert_agrees(generator.sample(400_000, seed=1).log_z, math.log(math.pi / 4), 0.004)


def test_a_custom_flow_that_leaves_the_circle_is_refused():
    potential = jf.Potential(lambda x: x[:, 0].cos(), 1, periodic={0: (0, math.tau)})
    training = jf.TrainingOptions(flow=lambda dim: PointwiseAffineTransform(scale=0.9))
    with pytest.raises(ValueError, match="custom flow must map"):
        quick_fit(potential, training=training)


def test_degenerate_flow_only_weights_give_a_warning():
    generator = quick_fit(lambda x: 400 * bowl(x), 2, steps=0, base=jf.Gaussian(0, 1))
    assert generator.sample(5000, seed=0).ess > 0.1
    with pytest.warns(jf.SamplingWarning, match="Leave flow_only off"):
        generator.sample(5000, seed=0, flow_only=True)


@pytest.mark.slow
def test_a_stage_that_training_cannot_mend_goes_through_the_base(tmp_path, monkeypatch):
    def only_from_base(name, problem, *arguments):
        if problem.from_base:
            return trainer.train(name, problem, *arguments)
        return trainer.identity(problem)

    monkeypatch.setattr(stage_flows, "train", only_from_base)

    def valley(x):
        return 0.5 * x[:, 0] ** 2 + 100 * (x[:, 1] - x[:, 0] ** 2) ** 2

    stages = jf.StageOptions(ladder=[0.01, 1], plain=True)
    generator = quick_fit(valley, 2, steps=300, stages=stages)
    assert generator._stages[1].flow.undone is not None
    assert_agrees(
        generator.sample(50_000, seed=1).log_z, 0.5 * math.log(math.tau * math.pi / 100), 0.01
    )
    generator.save(tmp_path / "valley")
    points = generator.sample(100, seed=2).points
    assert torch.equal(
        jf.load(tmp_path / "valley", valley).log_prob(points), generator.log_prob(points)
    )


def test_batches_that_disagree_give_a_warning_that_the_ess_would_not():
    def remote(x):
        return 0.5 * (x[:, 0] - 6) ** 2

    stages = jf.StageOptions(ladder=[k / 12 for k in range(1, 13)], resample_below=1)
    generator = quick_fit(remote, 1, steps=0, base=jf.Gaussian(0, 1), stages=stages)
    assert_agrees(generator.sample(20_000, seed=0).log_z, LOG_SQRT_TAU, 0.03)
    # Without moves, the few points that started far out must stand for the whole target.
    with pytest.warns(jf.SamplingWarning, match="batches of draws disagree"):
        assert generator.sample(20_000, seed=0, moves=0).ess > 0.02


def test_the_gap_ranks_only_flows_whose_cess_cannot_be_measured():
    assert Score(0.3, 0.3, 0, gap=9).cost < Score(0.2, 0.2, 0, gap=1).cost
    assert Score(0.01, 0.01, 0, gap=9).cost > Score(0.005, 0.005, 0, gap=4).cost
