import os
import subprocess
import sys

import pytest
import safetensors.torch
import torch
from helpers import TWO_MODES, bowl, quick_fit
from nflows.transforms import LULinear

import jeffreys as jf
from jeffreys._storage import container


@pytest.fixture
def saved(three_stages, tmp_path):
    three_stages.save(tmp_path / "generator.safetensors")
    return tmp_path / "generator.safetensors"


def test_a_loaded_generator_is_the_saved_one(three_stages, saved):
    loaded = jf.load(str(saved), TWO_MODES.energy)
    assert loaded.report == three_stages.report
    one, other = (g.sample(3000, seed=1) for g in (loaded, three_stages))
    assert torch.equal(one.points, other.points)
    assert (one.log_z, one.names) == (other.log_z, other.names)
    assert all(map(torch.equal, loaded._outliers, three_stages._outliers))


@pytest.mark.slow
def test_an_unpicklable_energy_loads_in_a_new_process(tmp_path):
    with open(os.devnull) as handle:
        generator = quick_fit(lambda x, held=handle: bowl(x), 1, steps=5)
        generator.save(tmp_path / "bowl")
    code = (
        "import sys, jeffreys as jf;"
        "print(jf.load(sys.argv[1], lambda x: x[:, 0] ** 2 / 2).sample(99, seed=0).log_z.value)"
    )
    printed = subprocess.check_output([sys.executable, "-c", code, tmp_path / "bowl"])
    assert float(printed) == pytest.approx(generator.sample(99, seed=0).log_z.value, abs=1e-5)


def test_a_custom_flow_needs_its_factory_again(tmp_path):
    generator = quick_fit(bowl, 2, training=jf.TrainingOptions(flow=LULinear, max_steps=20))
    generator.save(tmp_path / "custom")
    points = generator.sample(10).points
    loaded = jf.load(tmp_path / "custom", bowl, flow=LULinear)
    assert torch.equal(loaded.log_prob(points), generator.log_prob(points))
    with pytest.raises(ValueError, match="pass the same factory"):
        jf.load(tmp_path / "custom", bowl)
    with pytest.raises(ValueError, match="another flow"):
        jf.load(tmp_path / "custom", bowl, flow=lambda dim: LULinear(dim + 1))


@pytest.mark.parametrize(
    ("potential", "message"),
    [
        (jf.Potential(bowl, 3), "has dimension 2, but the potential has 3"),
        (jf.Potential(TWO_MODES.energy, 2, bounds={0: (0, 1)}), "has bounds"),
        (lambda x: TWO_MODES.energy(x) + 0.1, "another potential"),
        (lambda x: x @ torch.ones(3, dtype=x.dtype), "dimension 2"),
    ],
)
def test_another_potential_is_refused(saved, potential, message):
    with pytest.raises(ValueError, match=message):
        jf.load(saved, potential)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda data: data[: len(data) // 2], "truncated"),
        (lambda data: b"", "truncated"),
        (lambda data: (2**42).to_bytes(8, "little") + data[8:], "truncated, damaged"),
        (lambda data: data[:-1] + bytes([data[-1] ^ 1]), "checksum"),
        (lambda data: data.replace(b'"version":"4"', b'"version":"9"'), "version 9, newer"),
        (lambda data: safetensors.torch.save({"x": torch.ones(1)}), "not a saved jeffreys"),
    ],
)
def test_a_wrong_file_is_refused(saved, spoil, message):
    saved.write_bytes(spoil(saved.read_bytes()))
    with pytest.raises(ValueError, match=message):
        jf.load(saved, TWO_MODES)


def test_settings_that_claim_terabytes_are_refused(saved):
    tensors, settings, *_ = container.unpack(saved, "generator")
    stage = settings["generator"]["fields"]["stages"]["list"][0]["fields"]
    stage["flow"]["fields"]["flow"]["dict"]["hidden"] = 10**7
    container.pack(saved, tensors, settings)
    with pytest.raises(ValueError, match="settings claim"):
        jf.load(saved, TWO_MODES)


def test_a_failed_save_keeps_the_old_file(one_stage, saved, monkeypatch):
    def full_disk(descriptor):
        raise OSError("No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        one_stage.save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


def test_missing_places_are_named(one_stage, tmp_path):
    with pytest.raises(FileNotFoundError, match="nowhere"):
        one_stage.save(tmp_path / "nowhere" / "file")
    with pytest.raises(FileNotFoundError, match="nothing"):
        jf.load(tmp_path / "nothing", bowl)
