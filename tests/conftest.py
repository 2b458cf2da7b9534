import os

import pytest
import torch
from helpers import THREE_STAGES, TWO_MODES, quick_fit
from hypothesis import settings

import jeffreys as jf

if os.environ.get("PRETEND_GPU"):
    import pretend_gpu

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

if os.environ.get("PYTEST_XDIST_WORKER"):
    torch.set_num_threads(1)

collect_ignore = ["pretend_gpu.py"]


@pytest.fixture
def card():
    """The pretend GPU, which counts. `test_pretend_gpu.py` starts the process that it needs."""
    if not os.environ.get("PRETEND_GPU"):
        pytest.skip("needs the pretend GPU")
    with pretend_gpu.Card() as card:
        yield card


@pytest.fixture
def gpu(request):
    if os.environ.get("PRETEND_GPU"):
        request.getfixturevalue("card")
        return pretend_gpu.DEVICE
    if not torch.cuda.is_available():
        pytest.skip("needs a CUDA device")
    return torch.device("cuda", 0)


@pytest.fixture(scope="session")
def one_stage():
    return quick_fit(TWO_MODES, training=jf.TrainingOptions(max_steps=150, layers=1))


@pytest.fixture(scope="session")
def three_stages():
    return quick_fit(TWO_MODES, steps=40, stages=THREE_STAGES)
