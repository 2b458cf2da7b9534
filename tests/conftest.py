import os

import pytest
import torch
from helpers import THREE_STAGES, TWO_MODES, quick_fit
from hypothesis import settings

import jeffreys as jf

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

if os.environ.get("PYTEST_XDIST_WORKER"):
    torch.set_num_threads(1)


@pytest.fixture(scope="session")
def one_stage():
    return quick_fit(TWO_MODES, training=jf.TrainingOptions(max_steps=150, layers=1))


@pytest.fixture(scope="session")
def three_stages():
    return quick_fit(TWO_MODES, steps=40, stages=THREE_STAGES)
