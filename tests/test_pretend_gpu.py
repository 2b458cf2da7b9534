"""The GPU's tests, on the pretend one."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import with_slow


@pytest.mark.parametrize("file", with_slow(["test_replays.py", "test_gpu.py"], "test_gpu.py"))
def test_passes_on_the_pretend_gpu(file):
    environment = os.environ | {"PRETEND_GPU": "1", "PYTEST_ADDOPTS": "", "OMP_NUM_THREADS": "1"}
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", Path(__file__).with_name(file)]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "skipped" not in done.stdout
