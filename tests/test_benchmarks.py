"""Each benchmark runs in its quick mode, and prints a row of figures."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

pytestmark = pytest.mark.slow

FOLDER = Path(__file__).parents[1] / "benchmarks"
SCRIPTS = [path for path in sorted(FOLDER.glob("*.py")) if "ArgumentParser" in path.read_text()]


def made_up_posteriordb(folder):
    """An autoregression of order 1 on white noise, whose posterior is nearly known."""
    y = np.random.default_rng(0).normal(size=400)
    names, means, scale = ["alpha", "beta[1]", "sigma"], np.array([y.mean(), 0, y.std()]), 0.05
    summaries = "reference_posteriors/summary_statistics"
    files = {"data/data/arK.json": {"K": 1, "y": y.tolist()}}
    for kind, values in (("mean_value", means), ("mean_squared_value", means**2 + scale**2)):
        files[f"{summaries}/{kind}/{kind}/arK-arK.json"] = {"names": names, kind: values.tolist()}
    for name, content in files.items():
        (file := folder / "posterior_database" / name).parent.mkdir(parents=True)
        file.write_text(json.dumps(content))
    return folder


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.stem)
def test_a_quick_run_prints_figures(script, tmp_path):
    data = [made_up_posteriordb(tmp_path)] if script.stem == "posteriordb" else []
    done = subprocess.run(
        [sys.executable, script, *data, "--quick"],
        cwd=tmp_path,
        env=os.environ | {"OMP_NUM_THREADS": "1", "MPLBACKEND": "agg"},
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stderr
    assert re.search(r"^(\||  ).*\d\.\d", done.stdout, re.MULTILINE), done.stdout
    assert not re.search(r"\bnan\b|no answer", done.stdout)
