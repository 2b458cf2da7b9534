"""Two processes under torchrun, on loopback with gloo."""

import math
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from helpers import TWO_MODES, assert_agrees, bowl, quick_fit

import jeffreys as jf

SCRIPT, PATIENCE = Path(__file__).with_name("team_script.py"), 900
LOOPBACK = {
    "GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0",
    "OMP_NUM_THREADS": "1",
}


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return str(server.getsockname()[1])


def torchrun(scenario, folder):
    options = ["--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={free_port()}"]
    command = [sys.executable, "-m", "torch.distributed.run", *options, SCRIPT, scenario, folder]
    subprocess.run(command, env=os.environ | LOOPBACK, check=True, timeout=PATIENCE)
    return [torch.load(folder / f"{rank}.pt") for rank in range(2)]


def assert_right_and_shared(found, name, log_z, mean):
    (estimates, points), (_, other_points) = (each[name] for each in found)
    assert torch.equal(points, other_points)
    for estimate, truth in zip(estimates, (log_z, mean), strict=True):
        assert_agrees(jf.Estimate(*estimate), truth, 0.02)


@pytest.mark.slow
def test_two_processes_share_the_work_and_their_errors(tmp_path):
    found = first, second = torchrun("plain", tmp_path)
    assert_right_and_shared(found, "one stage", 0, TWO_MODES.mode_weights)
    points = first["one stage"][1]
    assert first["alike"] == pytest.approx(quick_fit(TWO_MODES.energy, 2).report.log_z.value)
    assert len(points.unique(dim=0)) == 50_001
    assert torch.equal(first["resumed"][1], points)
    assert torch.equal(first["unseeded"], second["unseeded"])
    for name in ("fit calls", "all calls"):
        for own, total in (each[name] for each in found):
            assert own == pytest.approx(total / 2, rel=0.01)

    for each in found:
        assert "jeffreys.alone()" in each["other seeds"]
        assert "another potential" in each["other potentials"]
        assert "the energy is NaN" in each["one fails"]
    assert second["alone"] == 10


@pytest.mark.slow
def test_every_kind_of_fit_and_sample_can_be_shared(tmp_path):
    found = torchrun("every_kind", tmp_path)
    for name in ("resampled", "pooled"):
        assert_right_and_shared(found, name, 0, TWO_MODES.mode_weights)
    assert 0.7 < found[0]["scores"].square().mean().sqrt() < 1.4
    assert found[0]["capped calls"] <= 5000
    assert_right_and_shared(found, "capped", -0.5 * math.log(2), 0.5)
    assert_right_and_shared(found, "finite sum", 0.5 * math.log(math.pi) - 7 / 15, 0.5)
    assert_right_and_shared(found, "sweep", 0.5 * math.log(4 * math.pi), 2)
    line = jf.targets.QuantumLine(bowl, (-8, 8), beta=2, beads=8)
    assert_right_and_shared(found, "polymer", line.log_z, line.expectation(torch.square))


@pytest.mark.slow
def test_a_dead_process_is_an_error_and_the_checkpoint_survives(tmp_path):
    """These are started by hand, since torchrun would stop the survivor itself."""
    job = os.environ | LOOPBACK | {"WORLD_SIZE": "2", "MASTER_ADDR": "127.0.0.1"}
    job["MASTER_PORT"] = free_port()
    command = [sys.executable, SCRIPT, "dying", tmp_path]
    processes = [subprocess.Popen(command, env=job | {"RANK": rank}) for rank in "01"]
    assert [process.wait(PATIENCE) for process in processes] == [0, 9]
    assert "another process has died" in torch.load(tmp_path / "0.pt")

    potential = jf.Potential(TWO_MODES.energy, 2)
    generator = quick_fit(potential, checkpoint=tmp_path / "checkpoint")
    assert potential.calls < generator.report.calls
    assert_agrees(generator.sample(50_000, seed=1).log_z, 0, 0.003)
