"""The tables of a run of trials. Each takes results as a dict by seed."""

import math
import statistics

VERDICTS = "right", "bound", "wrong", "refused", "crashed", "out of time"
ROUNDING = 1e-9  # an error of log Z below which a model is exact


def calibration(results):
    """The rms of log Z's error over its stated error, among the right answers."""
    ratios = [
        off / stated
        for off, stated in (x["errors"]["log Z"] for x in results if x["verdict"] == "right")
        if stated > ROUNDING
    ]
    return math.sqrt(statistics.fmean(r * r for r in ratios)) if ratios else math.nan


def row(label, results):
    counts = [sum(x["verdict"] == each for x in results) for each in VERDICTS]
    alarms = sum(x["verdict"] == "right" and bool(x["notes"]) for x in results)
    costs = ["-"] * 3
    if done := [x for x in results if "calls" in x]:
        calls, seconds = (
            statistics.geometric_mean(x[key] for x in done) for key in ("calls", "seconds")
        )
        stated = statistics.median(x["errors"]["log Z"][1] for x in done)
        costs = [f"{stated:.4f}", f"{calls:,.0f}", f"{seconds:.1f}"]
    rms = f"{calibration(results):.2f}" if counts[0] else "-"
    return "| " + " | ".join(map(str, [label, *counts, alarms, rms, *costs])) + " |"


def table(label, results):
    columns = [label, *VERDICTS, "false alarms", "rms error / stated", "median stated error"]
    columns += ["calls", "seconds"]
    lines = ["| " + " | ".join(columns) + " |", "|---" * len(columns) + "|"]
    for key in ("family", "route"):
        for name in sorted({x[key] for x in results.values()}):
            lines.append(row(name, [x for x in results.values() if x[key] == name]))
    return "\n".join([*lines, row("**all**", list(results.values()))])


def failures(results, command):
    for seed, x in sorted(results.items()):
        if x["verdict"] != "right":
            off = "".join(
                f", {name} off by {off:.3f} +/- {stated:.3f}"
                for name, (off, stated) in list(x.get("errors", {}).items())[:1]
            )
            lost = "".join(f", lost a mode met {n} times" for n in x.get("lost", {}).values())
            what = f"{x['family']}, {x['dim']}D, {x['route']}{off}{lost}"
            yield f"{x['verdict']} ({what}): {command} --repeat {seed}"


def comparison(now, label, then):
    """Costs are compared on the problems that both answered."""
    pairs = [(now[seed], then[seed]) for seed in now if "calls" in now[seed] and seed in then]
    pairs = [(new, old) for new, old in pairs if "calls" in old]
    if not pairs:
        return f"No problem was answered both now and at {label}."
    calls, seconds = (
        statistics.geometric_mean(new[key] / old[key] for new, old in pairs)
        for key in ("calls", "seconds")
    )
    stated = statistics.geometric_mean(
        min(max(new["errors"]["log Z"][1], 1e-6), 10)
        / min(max(old["errors"]["log Z"][1], 1e-6), 10)
        for new, old in pairs
    )
    return (
        f"On the {len(pairs)} problems that both answered, this version takes {calls:.2f} times "
        f"the calls of {label} and {seconds:.2f} times its time, and states {stated:.2f} times "
        "its error (geometric means)."
    )
