"""A molecule's flow is a bijection, and forces alone teach it a known conditional."""

import math
from types import SimpleNamespace

import pytest
import torch
from helpers import CPU, rng
from hypothesis import given, settings
from hypothesis import strategies as st

import jeffreys as jf
from jeffreys._plan import Plan
from jeffreys._run.printing import no_tick
from jeffreys._run.run import Run
from jeffreys._run.runtime import differentiated
from jeffreys.molecules._torsion_flow import TorsionTransport
from jeffreys.molecules._torsions import FirstFlow


def bent_flow(torsions, lines, seed=0):
    flow = TorsionTransport(torsions, lines, bins=4, hidden=4).randomise(random := rng(seed))
    with torch.no_grad():
        for name, weight in flow.named_parameters():
            weight += 0.1 * random.normal(*weight.shape) * ("last" in name)
    return flow.requires_grad_(False)


def leaning(x):
    """Two lines, whose centres follow an angle. The second also bends with the first."""
    angle, first, second = x.unbind(1)
    return 2 * (first - (3 * angle).sin()) ** 2 + (second - angle.cos() - 0.2 * first**2) ** 2 / 2


def first_flow(device=CPU, **options):
    target = SimpleNamespace(
        value=leaning, value_and_gradient=lambda x: differentiated(leaning, x), check=lambda: None
    )
    random = rng(device=device)
    warm = math.pi * (2 * random.uniform(500, 1) - 1)
    run = Run(None, device, seed=0)
    return FirstFlow(target, warm, Plan(run, jf.TrainingOptions(**options)), random, no_tick)


@settings(max_examples=12)
@given(st.integers(0, 3), st.integers(1, 6), st.integers(0, 99))
def test_it_is_a_bijection_with_the_jacobian_that_it_states(torsions, lines, seed):
    flow, inputs = bent_flow(torsions, lines, seed), 6 * rng(seed).uniform(1, torsions + lines) - 3
    outputs, log_det = flow(inputs)
    torch.testing.assert_close(flow.inverse(outputs), (inputs, -log_det), atol=1e-3, rtol=0)
    jacobian = torch.autograd.functional.jacobian(lambda x: flow(x[None])[0][0], inputs[0])
    assert torch.allclose(jacobian.slogdet()[1], log_det, atol=1e-3)


def test_sizes_that_a_file_does_not_hold_are_refused():
    fields = bent_flow(1, 3).to_fields()
    with pytest.raises(ValueError, match="settings claim"):
        TorsionTransport.from_fields(fields["sizes"] | {"hidden": 10**6}, fields["weights"])


def test_a_step_never_waits_for_the_device():
    meta = torch.device("meta")
    flow = bent_flow(1, 2).to(meta).requires_grad_()
    assert first_flow(meta)._gradient(flow, list(flow.stiff.parameters())).is_meta
    assert flow.inverse(flow(rng(device=meta).normal(4, 3))[0])[1].is_meta


@pytest.mark.slow
def test_forces_teach_the_stiff_coordinates():
    with torch.no_grad():
        flow = first_flow(hidden=16, enough_cess=0.99).fitted(2)
        origins = rng(1).normal(4000, 2).float()
        angles = math.pi * (2 * rng(2).uniform(4000, 1).float() - 1)
        lines, log_det = flow.stiff(origins, flow.stiff.given(angles))
    log_w = origins.square().sum(1) / 2 + log_det - leaning(torch.cat([angles, lines], 1))
    assert log_w.var() < 0.01
    assert log_w.exp().mean().log() == pytest.approx(math.log(1 / 2), abs=0.01)
