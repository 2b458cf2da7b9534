"""The command line that all the examples share."""

import argparse
from pathlib import Path


def parse_arguments(description: str | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a short, rough run")
    parser.add_argument("--device", default="cpu", help="a torch device (default: cpu)")
    parser.add_argument("--seed", type=int, default=0, help="(default: 0)")
    parser.add_argument("--output", type=Path, default="output", help="a folder for the figures")
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    return arguments


def save(figure, arguments: argparse.Namespace, name: str) -> None:
    path = arguments.output / f"{name}.png"
    figure.savefig(path, dpi=100)
    print(f"Wrote {path}")
