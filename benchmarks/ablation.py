"""Switch off each special rule of a fit in turn, on the problems of the trial ground that use it.

A rule earns its place if answers get worse without it, or if they cost more.
"""

import argparse
import os
import pkgutil
import statistics
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import torch
import trial_problems
import trials
from trial_problems import ROUTES

from jeffreys.explore._screening import Cloud
from jeffreys.explore._search import FIRST_REACH, LATER_REACH
from jeffreys.learners._defend import Defended
from jeffreys.losses._terms import JeffreysLoss
from jeffreys.models._model import Sample
from jeffreys.moves._local import STILL_SPREADING

HIDDEN = "unlike_widths", "spike_on_slab", "first_order"
SHAPED = "curved_valley", "heavy_tails", "funnel", "mixed_model"


class Rule(NamedTuple):
    """The functions that it lives in, and what stands in for them when it is off.

    By default a problem uses the rule if a function returns anything but what the stand-in would.
    """

    functions: str
    off: Callable
    families: tuple = ()  # those that it is meant for, which are tried first
    acts: Callable | None = None


def nothing(*_):
    return None


def first(argument, *_):
    return argument


def two_clouds(search, _, cover):
    return [Cloud(cover, LATER_REACH), Cloud(search.origin, FIRST_REACH)]


RULES = {
    "screening": Rule(
        "explore._search.steepness",
        lambda x, *_: (x.new_zeros(3, len(x)), 0 * x),
        HIDDEN,
        lambda _: True,
    ),
    "climbing": Rule("explore._search.climbed", first, HIDDEN),
    "near clouds": Rule("explore._search.Search._clouds", two_clouds, HIDDEN, lambda x: len(x) > 1),
    "local minima": Rule("explore._search.bfgs", lambda _, x, u, *__: Sample(x, u), HIDDEN),
    "shared Hessian": Rule(
        "explore._walkers._valley_factor", lambda _, __, units: units.diag()[None], SHAPED
    ),
    "tail or remote mode": Rule("explore._search.Search._lies_behind_a_hill", lambda *_: True),
    "defence": Rule(
        "learners._distil.defend learners._normals.defend",
        lambda *_, **__: Defended(None),
        HIDDEN,
        lambda x: x.defence and x.defence.share > 0.01,
    ),
    "descent from suspects": Rule(
        "learners._defend.descents",
        lambda seen, *_: seen.rows(slice(0)),
        HIDDEN,
        lambda x: len(x.points),
    ),
    "second opinion": Rule("core._algorithm.second_opinion", nothing, HIDDEN),
    "splitting components": Rule("learners._mixture._split", first),
    "new coordinates": Rule("learners._usual.reparametrised", nothing),
    "new axes": Rule("learners._map.find_axes", nothing),
    "longer trajectories": Rule(
        "moves._local._spreading", lambda *_: 1.0, acts=lambda x: x > STILL_SPREADING
    ),
    "variance term": Rule("learners._training.JeffreysLoss", lambda *x: JeffreysLoss(*x[:2])),
    "jumps in training": Rule("learners._replay_buffer.ReplayBuffer.jumped", first),
    "damping": Rule(
        "learners._loop._damping", lambda x, _: torch.ones_like(x), acts=lambda x: x.min() < 1
    ),
}


def replaced(rule, make):
    stack = ExitStack()
    for name in (f"jeffreys.{each}" for each in rule.functions.split()):
        stack.enter_context(patch(name, make(pkgutil.resolve_name(name))))
    return stack


def with_every_rule(seeds, file, arguments):
    """Each result also lists the rules that its fit used."""
    used, attempt = set(), trial_problems.attempt

    def watcher(label, rule):
        def make(function):
            def watched(*given, **named):
                result = function(*given, **named)
                if rule.acts(result) if rule.acts else result is not rule.off(*given):
                    used.add(label)
                return result

            return watched

        return make

    with ExitStack() as stack:
        for label, rule in RULES.items():
            stack.enter_context(replaced(rule, watcher(label, rule)))
        stack.enter_context(
            patch("trial_problems.attempt", lambda *x: attempt(*x) | {"used": sorted(used)})
        )
        return results(seeds, file, arguments)


def results(seeds, file, arguments):
    trials.work(sorted(set(seeds) - set(trials.read(file))), file, arguments)
    return {seed: result for seed, result in trials.read(file).items() if seed in seeds}


def row(label, pairs):
    """Of the results with the rule and without it."""
    sides = list(zip(*pairs, strict=True))
    right = [sum(x["verdict"] == "right" and not x["notes"] for x in side) for side in sides]
    ratios = ["-"] * 3
    if done := [pair for pair in pairs if "calls" in pair[1]]:
        measures = (
            lambda x: x["calls"],
            lambda x: x["seconds"],
            lambda x: min(max(x["errors"]["log Z"][1], 1e-6), 10),
        )
        ratios = [
            f"{statistics.geometric_mean(f(off) / f(on) for on, off in done):.2f}" for f in measures
        ]
    return "| " + " | ".join(map(str, [label, len(pairs), *right, *ratios])) + " |"


def ablate(folder, arguments):
    seeds = range(arguments.first, arguments.first + arguments.count)
    # Ladders take most of the trial ground's time, and use these rules as any other route does.
    seeds = [seed for seed in seeds if ROUTES[seed % len(ROUTES)] != "ladder"]
    whole = with_every_rule(seeds, folder / "all.jsonl", arguments)
    print("| rule | problems | right with it | without | calls | time | stated error |")
    print("|---" * 7 + "|")
    for label in arguments.rules:
        rule = RULES[label]
        users = [seed for seed, x in sorted(whole.items()) if label in x.get("used", ())]
        users.sort(key=lambda x: whole[x]["family"] not in rule.families)
        if not users:
            print(f"| {label} | 0 |" + " - |" * 5)
            continue
        with replaced(rule, lambda _, off=rule.off: off):
            without = results(users[: arguments.each], folder / f"{label}.jsonl", arguments)
        print(row(label, [(whole[seed], x) for seed, x in without.items()]), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rules", nargs="+", choices=RULES, default=list(RULES))
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=126, help="problems to choose from")
    parser.add_argument("--each", type=int, default=12, help="the most problems for one rule")
    parser.add_argument("--seconds", type=int, default=trials.SECONDS, help="for each problem")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="each has one thread")
    parser.add_argument("--results", type=Path, help="a folder, for a run that can be resumed")
    parser.add_argument("--quick", action="store_true", help="only show that it runs")
    parser.set_defaults(set=[])
    parser.set_defaults(large=False)
    arguments = parser.parse_args()
    if arguments.quick:
        arguments.count, arguments.rules = 1, ["screening"]
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as temporary:
        (folder := arguments.results or Path(temporary)).mkdir(exist_ok=True)
        ablate(folder, arguments)
