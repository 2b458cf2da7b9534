"""The examples and the README run as a user would run them."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import assert_agrees

from jeffreys.targets._grid import Grid

ROOT = Path(__file__).parents[1]
SCRIPTS = [
    path for path in sorted(ROOT.glob("examples/*.py")) if "= parse_arguments(" in path.read_text()
]


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.stem)
def test_example_runs_quickly(script, tmp_path):
    command = [sys.executable, script, "--quick", "--device", "cpu", "--output", tmp_path]
    environment = os.environ | {"OMP_NUM_THREADS": "1", "MPLBACKEND": "agg"}
    done = subprocess.run(command, capture_output=True, text=True, env=environment, check=False)
    assert done.returncode == 0, done.stderr
    assert re.search("paper|exact", done.stdout)
    assert (tmp_path / f"{script.stem}.png").stat().st_size > 10_000


def run_code_blocks(page):
    names = {}
    for block in re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL):
        exec(block, names)
    return names


def test_the_readme_example_is_right():
    names = run_code_blocks("README.md")
    exact, ensemble = Grid(names["energy"], [(-3, 3), (-6, 6)], 1000), names["ensemble"]
    assert_agrees(ensemble.log_z, exact.log_z, 0.001)
    assert_agrees(
        ensemble.expectation(lambda x: x[:, 0] > 0), exact.mean(lambda x: x[:, 0] > 0), 0.001
    )


def test_the_guide_s_code_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run_code_blocks("docs/guide.md")
    assert names["restored"].report == names["generator"].report
    assert (tmp_path / "corner.png").exists()


@pytest.mark.slow
def test_the_wheel_works_outside_the_checkout(tmp_path):
    pip = [sys.executable, "-m", "pip", "--quiet"]
    subprocess.run([*pip, "wheel", "--no-deps", "--wheel-dir", tmp_path, ROOT], check=True)
    site = tmp_path / "site"
    subprocess.run(
        [*pip, "install", "--no-deps", "--target", site, *tmp_path.glob("*.whl")], check=True
    )
    code = "import jeffreys as jf; jf.plots.corner, jf.targets.GMM40(); print(jf.__file__)"
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=site, text=True)
    assert Path(printed.strip()).is_relative_to(site.resolve())
    assert (site / "jeffreys" / "py.typed").exists()
