"""The two promises: released names keep working, and saved files keep opening."""

import json
import math
import re
import shutil
from pathlib import Path

import public_names
import pytest
import saved_fits
from helpers import LOG_SQRT_TAU, assert_agrees, bowl, unbounded
from nflows.transforms import LULinear
from scipy import special

import jeffreys as jf

DATA = Path(__file__).parent / "data"
# Defaults that were changed on purpose. The changelog has each, with its upgrade step.
NEW_DEFAULTS = {("compile", "False"): "None"}

pytestmark = pytest.mark.filterwarnings(
    "ignore::jeffreys.SamplingWarning", "ignore:torch.triangular_solve"
)


def each(names):
    """The files of these names. Not every version keeps a sample of every kind."""
    files = [file for name in names for file in sorted(DATA.glob(f"version-*/{name}"))]
    cases = [(file, getattr(saved_fits, re.split("[-.]", file.name)[0])) for file in files]
    return pytest.mark.parametrize(
        ("file", "kind"), cases, ids=[str(file.relative_to(DATA)) for file in files]
    )


@pytest.mark.parametrize("release", sorted(DATA.glob("release-*")), ids=lambda path: path.name)
def test_every_released_name_and_argument_is_still_there(release):
    today = public_names.public_names()
    for name, released in json.loads((release / "names.json").read_text()).items():
        assert name in today
        if released is None or today[name] is None:
            assert released == today[name], name
            continue
        released = [[*each[:2], NEW_DEFAULTS.get((each[0], each[2]), each[2])] for each in released]
        # An argument that was required may gain a default, which breaks no call.
        required = {each[0] for each in released if each[2] is None}
        today[name] = [
            [*each[:2], None if each[0] in required else each[2]] for each in today[name]
        ]
        by_position = [each for each in released if each[1] == "POSITIONAL_OR_KEYWORD"]
        assert today[name][: len(by_position)] == by_position, name
        assert all(each in today[name] for each in released), name
        added = [each for each in today[name] if each not in released]
        assert all(default or kind.startswith("VAR") for _, kind, default in added), name


def assert_right(generator, kind, n=20_000):
    ensemble, log_z = saved_fits.draws(generator, n), kind()[1]
    estimate = ensemble.log_z if ensemble.log_z.caveat else unbounded(ensemble, log_z)
    if not estimate.caveat:
        assert_agrees(estimate, log_z, 0.1 if generator.report.warnings else 0.05)
    elif not generator.report.warnings:
        assert estimate.value == pytest.approx(log_z, abs=0.05)


def assert_is_the_saved_one(generator, kind, folder):
    facts, report = json.loads((folder / "facts.json").read_text())[kind.__name__], generator.report
    assert generator.log_prob(facts["points"]).tolist() == pytest.approx(
        facts["log_prob"], abs=1e-4
    )
    assert list(generator.ladder) == facts["ladder"]
    assert [report.log_z.value, report.tempering.log_z.value] == pytest.approx(facts["log_z"])
    assert [stage.steps for stage in report.stages] == facts["steps"]
    assert len(report.warnings) == facts["warnings"]
    assert_right(generator, kind)


@each(f"{kind.__name__}.generator" for kind in saved_fits.KINDS)
def test_a_saved_generator_opens_whole_and_can_be_saved_again(file, kind, tmp_path):
    flow = LULinear if kind is saved_fits.custom_flow else None
    generator = jf.load(file, kind()[0], flow=flow)
    assert_is_the_saved_one(generator, kind, file.parent)
    generator.save(tmp_path / "again")
    again = jf.load(tmp_path / "again", kind()[0], flow=flow)
    assert again.report == generator.report
    assert_is_the_saved_one(again, kind, file.parent)


@each(f"{kind.__name__}.checkpoint" for kind in saved_fits.FINISHED)
def test_a_finished_checkpoint_gives_back_its_generator(file, kind, tmp_path):
    copy, calls = shutil.copy(file, tmp_path), []
    generator = saved_fits.fit(kind, lambda values: calls.append(1) or values, checkpoint=copy)
    assert len(calls) < 20
    assert_is_the_saved_one(generator, kind, file.parent)


@pytest.mark.slow
@each(f"{kind.__name__}-{share}.checkpoint" for kind, share in saved_fits.INTERRUPTED)
def test_an_interrupted_checkpoint_goes_on(file, kind, tmp_path):
    file, rows = shutil.copy(file, tmp_path), []
    generator = saved_fits.fit(
        kind, lambda values: rows.append(len(values)) or values, checkpoint=file
    )
    assert sum(rows) < generator.report.calls
    # With a flow of a dozen steps, its weights have a long tail that fewer draws may not reach.
    assert_right(generator, kind, 200_000 if kind is saved_fits.posterior else 20_000)


def test_version_1_resumes_a_fit_that_stopped_in_its_second_stage(tmp_path):
    potential = jf.Potential(bowl, 1)
    generator = jf.fit(
        potential,
        base=jf.Gaussian(0, 2),
        seed=0,
        progress=False,
        max_calls=10_000,
        checkpoint=shutil.copy(DATA / "version-1/second_stage.checkpoint", tmp_path),
        tempering=jf.TemperingOptions(references=256, chains=8, max_scans=32, ladder=[0.3, 1]),
        training=jf.TrainingOptions(max_steps=4, bins=4, hidden=2),
        stages=jf.StageOptions(ladder=[0.3, 1], moves=1),
    )
    assert potential.calls < generator.report.calls - 0.9 * generator.report.tempering.calls
    assert_agrees(generator.sample(20_000, seed=0).log_z, LOG_SQRT_TAU, 0.01)


def kept_energy(x):
    """The potential of two_stages.generator."""
    return 2 * (x[:, 0] - x[:, 2]) ** 2 + x[:, 1] - 2 * (math.pi * x[:, 3]).cos()


def test_version_1_opens_with_a_bare_function():
    generator = jf.load(DATA / "version-1/two_stages.generator", kept_energy)
    assert generator.potential.names == ("line", "rate", "share", "angle")
    assert [stage.flow for stage in generator.report.stages] == ["spline", "spline"]
    probes = [[0.3, 1.2, 0.6, 0.4], [-1.0, 0.1, 0.05, 1.9], [3.5, 9.0, 0.99, 1.0]]
    assert generator.log_prob(probes).tolist() == pytest.approx(
        [-2.5439, -2.0879, -20.6984], abs=1e-3
    )
    log_z = math.log(math.sqrt(math.pi / 2) * 2 * special.i0(2))
    assert_agrees(generator.sample(20_000, seed=0).log_z, log_z, 0.01)
