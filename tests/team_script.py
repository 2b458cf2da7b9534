"""What each process runs in test_processes.py. It saves what it found, under its rank."""

import os
import sys
import warnings
from pathlib import Path

import torch
from helpers import THREE_STAGES, TWO_MODES, bowl, quick_fit
from scipy import stats

import jeffreys as jf

RANK = int(os.environ.get("RANK", 0))
DATA = torch.linspace(-1, 1, 6)


class Counted:
    def __init__(self):
        self.points = 0

    def __call__(self, x):
        self.points += len(x)
        return TWO_MODES.energy(x)


def summary(ensemble, f=TWO_MODES.modes):
    estimates = ensemble.log_z, ensemble.expectation(f)
    return [(each.value, each.error) for each in estimates], ensemble.points


def message(call):
    try:
        call()
    except (RuntimeError, ValueError) as error:
        return str(error)
    return "no error"


def failing(x):
    return bowl(x) * (torch.nan if RANK and len(x) > 1000 else 1)


def plain(folder):
    energy = Counted()
    generator = quick_fit(energy, 2, checkpoint=folder / "checkpoint")
    found = {"fit calls": (energy.points, generator.report.calls)}
    found["one stage"] = summary(generator.sample(50_001, seed=1))
    found["all calls"] = energy.points, generator.potential.calls
    found["alike"] = generator.report.log_z.value
    found["unseeded"] = generator.sample(1, seed=None).points
    found["other seeds"] = message(lambda: generator.sample(10, seed=RANK))
    found["other potentials"] = message(lambda: quick_fit(lambda x: (1 + RANK) * bowl(x), 1))
    found["one fails"] = message(lambda: quick_fit(failing, 1, base=jf.Gaussian(0, 1)))
    if RANK:
        with jf.alone():
            found["alone"] = len(generator.sample(10))
    again = quick_fit(energy, 2, checkpoint=folder / "checkpoint")
    found["resumed"] = summary(again.sample(50_001, seed=1))
    return found


def every_kind(folder):
    staged = quick_fit(TWO_MODES, steps=40, stages=THREE_STAGES)
    found = {"resampled": summary(staged.sample(30_000, seed=1, resample_below=1))}
    found["pooled"] = summary(staged.sample(30_000, seed=1, pooled=True))
    runs = [staged.sample(2000, seed=seed, resample_below=1).log_z for seed in range(50)]
    found["scores"] = torch.tensor([each.value / each.error for each in runs])

    posterior = jf.Posterior.from_numpy(lambda x: -0.5 * x @ x, [stats.norm()])
    capped = quick_fit(posterior, max_calls=5000)
    found["capped calls"] = posterior.calls
    found["capped"] = summary(capped.sample(10_000, seed=1), torch.square)
    terms = jf.FiniteSum(lambda x, index: (x - DATA[index]) ** 2, 1, size=6, batch_size=3)
    found["finite sum"] = summary(quick_fit(terms).sample(10_000, seed=1), torch.square)
    heated = jf.temperature_sweep(bowl, [0.5, 1, 2], dim=1, n=60_000, seed=0, progress=False)
    found["sweep"] = summary(heated.at(2), torch.square)
    training = jf.TrainingOptions(max_steps=50)
    polymer = jf.pimc.fit(bowl, 1, beta=2, modes=2, seed=0, progress=False, training=training)
    found["polymer"] = summary(polymer.sample(10_000, beads=8, seed=1), lambda x: x[:, 0] ** 2)
    return found


def dying(folder):
    file = folder / "checkpoint"

    def energy(x):
        if RANK and file.exists() and file.stat().st_size > 100_000:
            os._exit(9)
        return TWO_MODES.energy(x)

    return message(lambda: quick_fit(energy, 2, checkpoint=file))


if __name__ == "__main__":
    warnings.simplefilter("error", jf.SamplingWarning)
    scenario, folder = sys.argv[1], Path(sys.argv[2])
    torch.save(globals()[scenario](folder), folder / f"{RANK}.pt")
