"""What all the examples share: a command line, and where their figures go."""

import argparse
import json
from pathlib import Path

import torch


def parse_arguments(description: str | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a short, rough run")
    parser.add_argument("--device", default="cpu", help="a torch device (default: cpu)")
    parser.add_argument("--seed", type=int, default=0, help="(default: 0)")
    parser.add_argument("--output", type=Path, default="output", help="a folder for the figures")
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    return arguments


def bias(ensemble, target) -> float:
    """The paper's L2 bias: the length of the error in the test functions' means, noise included."""
    return float(
        torch.dist(ensemble.expectation(target.observables).value, target.observable_means)
    )


def save(figure, arguments: argparse.Namespace, name: str, results: dict | None = None) -> None:
    path = arguments.output / f"{name}.png"
    figure.savefig(path, dpi=100)
    if results:
        path.with_suffix(".json").write_text(json.dumps(results, indent=1))
    print(f"Wrote {path}")
