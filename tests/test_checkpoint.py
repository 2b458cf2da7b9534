"""An interrupted fit, resumed, is the unbroken one."""

import itertools
import os
import random
import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from helpers import TWO_MODES, bowl
from nflows.transforms import LULinear
from scipy import stats

import jeffreys as jf
from jeffreys._storage import codec

pytestmark = pytest.mark.filterwarnings("ignore::jeffreys.SamplingWarning")
TINY = {
    "seed": 0,
    "progress": False,
    "tempering": jf.TemperingOptions(references=1024, chains=16, max_scans=64),
    "training": jf.TrainingOptions(max_steps=4),
}
TWO_STAGES = {"stages": jf.StageOptions(ladder=[0.3, 1], moves=1)}
DATA = torch.linspace(-1, 1, 6)


class Fuse:
    """Passes values through, and blows at a given call."""

    def __init__(self, at=None):
        self.at, self.calls = at, 0

    def __call__(self, values):
        self.calls += 1
        if self.calls == self.at:
            raise KeyboardInterrupt if self.at % 2 else ZeroDivisionError
        return values


def stages(fuse, **options):
    return jf.fit(lambda x: fuse(TWO_MODES.energy(x)), 2, **TINY | TWO_STAGES | options)


def capped_posterior(fuse, **options):
    posterior = jf.Posterior(lambda x: fuse(-9 * bowl(x.detach())), [stats.expon(), stats.norm()])
    return jf.fit(
        posterior,
        max_calls=20_000,
        **TINY | {"training": jf.TrainingOptions(max_steps=12)} | options,
    )


def finite_sum(fuse, weights=None, **options):
    potential = jf.FiniteSum(lambda x, index: fuse((x - DATA[index]) ** 2), 1, size=6, batch_size=3)
    plan = jf.StageOptions(ladder=[0.3, 1] if weights else [1], moves=0, weights=weights)
    return jf.fit(potential, base=jf.Gaussian(0, 2), stages=plan, **TINY | options)


def surrogate(fuse, **options):
    return finite_sum(fuse, "surrogate", **options)


def path_integral(fuse, **options):
    return jf.pimc.fit(lambda x: fuse(bowl(x)), 1, beta=2, modes=2, **TINY | options)


def custom_flow_on_given_references(fuse, **options):
    training = jf.TrainingOptions(max_steps=4, flow=LULinear)
    given = {"references": TWO_MODES.sample(100, seed=0), "tempering": None, "training": training}
    return stages(fuse, **given | options)


def outcome(generator):
    report = generator.report
    timeless = replace(report, seconds=0, tempering=replace(report.tempering, seconds=0))
    return timeless, generator.sample(50, seed=0).log_weights.tolist()


@pytest.mark.parametrize(
    "run",
    [
        stages,
        capped_posterior,
        custom_flow_on_given_references,
        *(pytest.param(x, marks=pytest.mark.slow) for x in (finite_sum, surrogate, path_integral)),
    ],
)
def test_resuming_again_and_again_gives_the_unbroken_run(run, tmp_path):
    whole = Fuse()
    unbroken, total = run(whole), whole.calls
    file, breaks = tmp_path / "checkpoint", 0
    # Each try lasts longer, so the breaks fall all along the run.
    for at in (round(3 * 1.5**power) for power in range(40)):
        try:
            resumed = run(Fuse(at), checkpoint=file)
            break
        except (KeyboardInterrupt, ZeroDivisionError):
            breaks += 1
    assert breaks >= 3
    expected = outcome(unbroken)
    assert outcome(resumed) == expected
    again = run(fuse := Fuse(), checkpoint=file)
    assert fuse.calls < max(total / 4, 15)
    assert outcome(again) == expected


def die_at(file, last):
    """For a process of its own: a default fit of a funnel, killed at this call of the energy."""
    calls = itertools.count()

    def energy(x):
        if next(calls) == last:
            os.kill(os.getpid(), signal.SIGKILL)
        return x[:, 0] ** 2 / 8 + x[:, 0] + bowl(x[:, 1:] / x[:, :1].exp())

    return jf.fit(energy, 2, seed=0, progress=False, checkpoint=file), next(calls)


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
@pytest.mark.slow
def test_a_kill_at_ten_random_moments_resumes_to_the_unbroken_result(tmp_path):
    unbroken, total = die_at(None, None)
    threads = os.environ | {"OMP_NUM_THREADS": str(torch.get_num_threads())}
    code = "import sys, test_checkpoint as t; t.die_at(sys.argv[1], int(sys.argv[2]))"
    for last in random.Random(0).sample(range(total), 10):
        command = [sys.executable, "-c", code, file := tmp_path / str(last), str(last)]
        killed = subprocess.run(command, cwd=Path(__file__).parent, env=threads, check=False)
        assert killed.returncode == -signal.SIGKILL
        assert outcome(die_at(file, None)[0]) == outcome(unbroken)


def test_a_run_with_no_seed_resumes_its_own_stream(tmp_path):
    first, second = (stages(Fuse(), seed=None, checkpoint=tmp_path / "file") for _ in range(2))
    assert outcome(first) == outcome(second)
    # A matrix that is laid out otherwise than in the file would round differently, but seldom.
    codec.encode(list(first._stages), "stages", tensors := {})
    assert [name for name, x in tensors.items() if not x.is_contiguous()] == []


def test_another_fit_s_file_is_refused_and_left_whole(tmp_path):
    file, saved = tmp_path / "checkpoint", tmp_path / "generator"
    stages(Fuse(), checkpoint=file).save(saved)
    before = file.read_bytes(), saved.read_bytes()
    for attempt, message in (
        (lambda: stages(lambda u: 1.01 * u, checkpoint=file), "another potential"),
        (lambda: stages(Fuse(), seed=1, checkpoint=file), "seed was 0, not 1"),
        (lambda: stages(Fuse(), training=None, checkpoint=file), "max_steps was 4"),
        (lambda: jf.fit(bowl, 3, checkpoint=file), "dimension was 2"),
        (lambda: stages(Fuse(), checkpoint=saved), "not a saved jeffreys checkpoint"),
        (lambda: stages(Fuse(), max_calls=10**6, checkpoint=file), "more calls, but not fewer"),
    ):
        with pytest.raises(ValueError, match=message):
            attempt()
    assert (file.read_bytes(), saved.read_bytes()) == before


def test_a_file_can_name_only_our_records():
    with pytest.raises(ValueError, match="not a record"):
        codec.decode({"record": "pathlib.Path", "fields": {}}, {}, "cpu", {})


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
@pytest.mark.slow
def test_a_kill_during_a_write_and_a_full_disk_lose_nothing(tmp_path, monkeypatch):
    file = tmp_path / "checkpoint"
    code = (
        "import os, sys, itertools, test_checkpoint as t; writes = itertools.count();"
        "os.fsync = lambda _: next(writes) == 4 and os.kill(os.getpid(), 9);"
        "t.stages(t.Fuse(), checkpoint=sys.argv[1])"
    )
    threads = os.environ | {"OMP_NUM_THREADS": str(torch.get_num_threads())}
    killed = subprocess.run(
        [sys.executable, "-c", code, file], cwd=Path(__file__).parent, env=threads, check=False
    )
    assert killed.returncode == -signal.SIGKILL

    def full_disk(descriptor):
        raise OSError("No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full_disk)
        with pytest.raises(OSError, match="No space"):
            stages(Fuse(), checkpoint=file)
    assert outcome(stages(Fuse(), checkpoint=file)) == outcome(stages(Fuse()))
    assert list(tmp_path.iterdir()) == [file]
