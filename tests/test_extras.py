"""The library works without its heavy extras, and says which one a call needs."""

import subprocess
import sys

import pytest

import jeffreys as jf


def test_importing_the_library_imports_no_extra():
    code = "import sys, jeffreys, jeffreys.integrations._models; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"arviz", "ase", "bilby", "jax", "numpyro", "openmm", "pymc", "pytensor"} & set(
        loaded
    )


@pytest.mark.parametrize("library", ["numpyro", "pymc"])
def test_a_missing_extra_is_named(library, monkeypatch):
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(ImportError, match=f"pip install {library}"):
        getattr(jf.Posterior, f"from_{library}")(print)
