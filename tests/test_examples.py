"""The examples and the README run as a user would run them."""

import importlib
import json
import math
import os
import re
import subprocess
import sys
from operator import attrgetter
from pathlib import Path

import nbclient
import nbformat
import numpy as np
import pytest
from helpers import SIGMAS, assert_agrees
from model_checks import exact_log_z
from scipy import integrate, stats

import jeffreys as jf
from jeffreys.targets._grid import Grid

ROOT = Path(__file__).parents[1]
SCRIPTS = [
    pytest.param(path, id=path.stem, marks=() if path.stem == "demo" else pytest.mark.slow)
    for path in sorted(ROOT.glob("examples/*.py"))
    if "= parse_arguments(" in path.read_text()
]


WITHIN_ERRORS = ("in errors", 0, 6)
STAGED = ("(one flow|flows): log Z off by", 0, 6)
# The figures of each example that even a quick run must get right, and their range. A bias may be
# a few times the noise of a quick run's draws.
HEADLINES = {
    "alanine_dipeptide": ("mirror images", 0, 0),
    "demo": WITHIN_ERRORS,
    "four_potentials": ("(ThreeWell|Himmelblau) .* bias", 0, 0.25),
    "groundwater": ("in sd", 0, 4),
    "ising_sweep": WITHIN_ERRORS,
    "label_switching": WITHIN_ERRORS,
    "mixture_3d": WITHIN_ERRORS,
    "model_comparison": WITHIN_ERRORS,
    "noisy_mixture": ("bias", 0, 0.3),
    "oscillator": WITHIN_ERRORS,
    "periodic_well": ("bias", 0, 0.04),
    "phi4": WITHIN_ERRORS,
    "poisson": ("exact: log Z", -50.9, -49.5),  # a long run gives -50.21
    "poisson_sources": ("largest error of a mass", 0, 0.9),  # one relabelling alone gives 23/24
    "prior_width": WITHIN_ERRORS,
    "quantum_double_well": WITHIN_ERRORS,
    "quantum_plane": WITHIN_ERRORS,
    "rastrigin": STAGED,
    "rosenbrock": STAGED,
    "seven_discs": WITHIN_ERRORS,
    "sinusoid": WITHIN_ERRORS,
    "solvated_grid": STAGED,
}


# So rough a fit may give only bounds, whose infinite errors would pass any test.
UNBOUNDED = """
import os, runpy, sys
from jeffreys.ensemble._draws import Draws
Draws.converged = property(lambda _: True, lambda *_: None)
sys.path.insert(0, os.path.dirname(script := sys.argv.pop(1)))
runpy.run_path(script, run_name="__main__")
"""


@pytest.mark.parametrize("script", SCRIPTS)
def test_a_quick_run_of_each_example_is_right(script, tmp_path):
    command = [sys.executable, "-c", UNBOUNDED, script, "--quick", "--output", tmp_path]
    environment = os.environ | {"OMP_NUM_THREADS": "1", "MPLBACKEND": "agg"}
    done = subprocess.run(command, capture_output=True, text=True, env=environment, check=False)
    assert done.returncode == 0, done.stderr
    figures = json.loads((tmp_path / f"{script.stem}.json").read_text())
    pattern, low, high = HEADLINES[script.stem]
    headline = {name: value for name, value in figures.items() if re.search(pattern, name)}
    assert headline
    assert all(low <= value <= high for value in headline.values()), headline
    assert (tmp_path / f"{script.stem}.png").stat().st_size > 10_000


def run_code_blocks(page, wanted=lambda block: True):
    names = {}
    for block in re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL):
        if wanted(block):
            exec(block, names)
    return names


def test_the_readme_example_is_right(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run_code_blocks("README.md", lambda block: not re.search("pymc|openmm", block))
    exact, ensemble = Grid(names["energy"], [(-3, 3), (-6, 6)], 1000), names["ensemble"]
    assert_agrees(ensemble.log_z, exact.log_z, 0.001)
    assert_agrees(
        ensemble.expectation(lambda x: x[:, 0] > 0), exact.mean(lambda x: x[:, 0] > 0), 0.001
    )


@pytest.mark.slow
def test_the_readme_s_pymc_model_is_right():
    names = run_code_blocks("README.md", lambda block: "pymc" in block)
    assert_agrees(names["draws"].log_z, exact_log_z(names["y"]), 0.01)


@pytest.mark.slow
def test_the_readme_s_molecule_is_right():
    names = run_code_blocks("README.md", lambda block: "openmm" in block)
    trans = names["structures"].expectation(lambda x: names["torsion"](x).abs() > 2.0944)
    assert_agrees(trans, 0.650397, 0.002)


@pytest.mark.slow
def test_the_page_on_bayesian_models_runs_and_is_right():
    names = run_code_blocks("docs/bayesian-models.md")
    for name in ("ensemble", "same"):
        assert_agrees(names[name].log_z, exact_log_z(names["y"]), 0.01)


@pytest.mark.slow
def test_the_first_page_s_code_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run_code_blocks("docs/getting-started.md")
    assert names["restored"].report == names["generator"].report
    assert (tmp_path / "corner.png").exists()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jeffreys.SamplingWarning")  # its first cap is far too low
def test_the_page_on_long_fits_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run_code_blocks("docs/long-fits.md")
    assert names["so_far"].report == names["second"].report
    assert_agrees(names["ensemble"].log_z, math.log(math.pi / 2**0.5), 0.02)


@pytest.mark.parametrize("page", ["energies", "references", "noisy-energies", "path-integrals"])
@pytest.mark.slow
def test_the_other_pages_run_with_no_warning(page):
    assert run_code_blocks(f"docs/{page}.md")["generator"].report.flow_only_ess > 0.5


@pytest.mark.slow
def test_the_pages_on_large_models_and_sweeps_run_and_are_right():
    names = run_code_blocks("docs/large-models.md")
    y, spreads = names["y"].double().numpy(), np.linspace(0, 2, 2001)
    logs = stats.norm(0, np.hypot(1, spreads)).logpdf(y[:, None]).sum(0)
    exact = math.log(integrate.simpson(np.exp(logs) * stats.halfnorm.pdf(spreads), x=spreads))
    assert_agrees(names["ensemble"].log_z, exact, 0.01)
    names = run_code_blocks("docs/sweeps.md")
    assert_agrees(names["right"] + names["right"][list(range(12, -1, -1))], 1, 0.01)


@pytest.mark.slow
def test_the_page_on_posteriors_runs_and_is_right():
    ensemble = run_code_blocks("docs/posteriors.md")["ensemble"]
    assert ensemble.ess > 0.5
    assert (ensemble["means"].diff() > 0).all()


@pytest.mark.slow
def test_the_page_on_simulators_runs_and_is_right():
    names = run_code_blocks("docs/simulators.md")
    assert_agrees(
        names["ensemble"].log_z, Grid(names["posterior"], [(1.8, 2.2), (0.8, 1.3)], 100).log_z, 0.02
    )


@pytest.mark.slow
def test_the_page_on_rare_events_runs_and_is_right():
    names = run_code_blocks("docs/rare-events.md")
    found = names["failure"]
    assert abs(found.value - stats.norm.sf([5.5, 5.6]).sum()) < SIGMAS * found.error < 2e-9
    assert names["surface"].free_energy.value.shape == (13, 8)


@pytest.mark.slow
def test_the_page_on_particles_and_lattices_runs_and_is_right():
    names = run_code_blocks("docs/particles-and-lattices.md")
    assert_agrees(names["draws"].expectation(lambda x: x[:, 0] < x[:, 1]), 0.5, 0.01)
    assert_agrees(names["cluster"].expectation(lambda x: x[:, 0]), 0, 0.02)
    assert names["fields"].ess > 0.8


@pytest.mark.slow
def test_the_page_on_extending_runs_and_is_right():
    names = run_code_blocks("docs/extending.md")
    log_z = names["target"].log_z
    assert sorted(names["history"][-20:])[10] < 0 < 5 < names["history"][0]
    assert_agrees(names["by_hand"].log_z, log_z, 0.01)
    for name in ("walked", "mixed", "plugged", "wrapped"):
        assert_agrees(names[name].sample(50_000, seed=1).log_z, log_z, 0.005)
    tilted = Grid(names["tilted"], [(-3, 3), (-3, 3)], 1000)
    assert_agrees(names["continued"].sample(50_000, seed=1).log_z, tilted.log_z, 0.005)
    assert_agrees(names["on_sphere"].log_z, math.log(4 * math.pi * math.sinh(20) / 20), 0.005)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", sorted(ROOT.glob("tests/data/release-*/*.md")), ids=lambda page: page.stem
)
def test_a_release_s_documented_code_still_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run_code_blocks(page)["ensemble"].ess > 0.9


def test_the_tutorial_runs(tmp_path, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    notebook = nbformat.read(ROOT / "docs/tutorial.ipynb", as_version=4)
    nbclient.execute(notebook, cwd=tmp_path)
    shown = [out.get("data", {}) for cell in notebook.cells for out in cell.get("outputs", [])]
    assert sum("text/html" in data for data in shown) == 2
    assert sum("image/png" in data for data in shown) == 2


def test_the_page_on_the_paper_names_code_that_exists():
    for row in re.findall(r"^\|.*\|(.*`.*)\|$", (ROOT / "docs/method/paper.md").read_text(), re.M):
        for name in re.findall(r"`jf\.([\w.]+)`", row):
            assert attrgetter(name)(jf)
        for file in re.findall(r"`(\w+/\w+)\.py`", row):
            module = importlib.import_module("jeffreys." + file.replace("/", "."))
            assert attrgetter(*re.findall(r"`((?!jf\.)[\w.]+)`", row))(module)


def test_the_reference_includes_all_that_is_public():
    text = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/api/*.md"))
    included = set(re.findall(r"^::: jeffreys\.(\w+)$", text, re.MULTILINE))
    assert included == {*jf.__all__, "molecules", "plots", "targets"}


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
