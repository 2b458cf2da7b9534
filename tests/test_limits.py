"""What cannot fit in memory is refused at once, with the limit stated."""

import pytest
import torch
from helpers import CPU, bowl

import jeffreys as jf
from jeffreys._run import arguments, memory
from jeffreys.flows._options import check_flow_size

GB = 10**9
NO_LIMIT_1 = 2**63 - 4096  # as cgroup version 1 writes it


@pytest.fixture
def eight_gb(monkeypatch):
    monkeypatch.setattr(arguments, "memory_limit", lambda device: 8 * GB)


def by_fit(potential, options):
    jf.fit(potential, tempering=options, progress=False)


def by_tempering(potential, options):
    jf.ParallelTempering(potential, options=options).run(progress=False)


@pytest.mark.usefixtures("eight_gb")
@pytest.mark.parametrize("run", [by_fit, by_tempering])
@pytest.mark.parametrize(
    ("energy", "dim", "options", "message"),
    [
        (bowl, 20_000, {}, r"dim = 20,000 needs at least 16.0 GB.* is 14,142 \(8.0 GB\)"),
        (bowl, 2, {"chains": 10**9}, "chains must be between 8 and 16,777,216"),
        (bowl, 100, {"chains": 10**6}, "chains = 1,000,000 needs .* the limit"),
        (bowl, 2, {"references": 10**9}, "references = 1,000,000,000 needs .* the limit"),
        (lambda x: bowl(x.detach()), 4000, {}, "with no gradient, dim = 4,000 .* is 2,795"),
    ],
)
def test_too_big_a_run_is_refused_before_the_search(run, energy, dim, options, message):
    potential = jf.Potential(energy, dim)
    with pytest.raises(ValueError, match=message):
        run(potential, jf.TemperingOptions(**options))
    assert potential.calls < 8192  # probes only


@pytest.mark.parametrize("name", ["batch_size", "hidden", "layers"])
def test_absurd_training_options_are_refused(name):
    with pytest.raises(ValueError, match=f"{name} must be between"):
        jf.TrainingOptions(**{name: 10**9})


@pytest.mark.usefixtures("eight_gb")
@pytest.mark.parametrize(
    ("name", "dim", "options"),
    [
        ("dim", 10_000, {}),
        ("hidden", 10, {"hidden": 10_000}),
        ("batch_size", 10, {"batch_size": 10**7}),
    ],
)
def test_too_big_a_flow_is_refused(name, dim, options):
    check_flow_size(jf.TrainingOptions(), 320, CPU)
    with pytest.raises(ValueError, match=f"{name} = .* the limit on this device"):
        check_flow_size(jf.TrainingOptions(**options), dim, CPU)


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/", {"memory.max": GB}),
        ("0::/job/step", {"job/memory.max": GB, "job/step/memory.max": "max"}),
        ("0::/a:b", {"memory.max": 2 * GB, "a:b/memory.max": GB}),
        ("5:cpu:/\n4:memory:/docker/host-side\n0::/", {"memory/memory.limit_in_bytes": GB}),
        (
            "4:memory:/job/step",
            {
                "memory/job/memory.limit_in_bytes": GB,
                "memory/job/step/memory.limit_in_bytes": NO_LIMIT_1,
            },
        ),
    ],
)
def test_a_cgroup_s_limit_counts(membership, files, tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(memory, "CGROUPS", tmp_path)
    assert memory.memory_limit(CPU) > GB  # with none of the files
    for name, text in (files | {"cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    ensemble = jf.Ensemble(torch.zeros(4, 1), torch.zeros(4).double(), ["x"])
    with pytest.raises(ValueError, match=r"is 31,250,000 \(1.0 GB\)"):
        ensemble.resample(10**8)


def test_a_limit_on_the_address_space_counts(monkeypatch):
    resource = pytest.importorskip("resource")
    monkeypatch.setattr(resource, "getrlimit", {resource.RLIMIT_AS: (GB, -1)}.get)
    assert memory.memory_limit(CPU) == GB
