"""The comparison's runs as a Markdown table and a figure."""

import statistics

import matplotlib.pyplot as plt
from matplotlib.lines import Line2D
from matplotlib.ticker import NullFormatter
from peer_samplers import BOXES, SAMPLERS

HEADER = (
    "| target | sampler | time | calls | with gradient | peak memory | error of log Z "
    "| error of a mode's weight | effective samples a second |"
)
MARKERS, LEAST_ERROR = "o^vsDPX", 1e-4


def groups(runs):
    for target in BOXES:
        for sampler in SAMPLERS:
            if group := [x for x in runs if (x["target"], x["sampler"]) == (target, sampler)]:
                yield target, sampler, group


def rounded(value):
    return f"{float(f'{value:.2g}'):,.0f}"


def cells(group, limit):
    """Costs are medians over the seeds, and errors are the largest."""
    if any("seconds" not in run for run in group):
        return [f"over {limit:.0f} s", *6 * [""]]

    def median(name):
        return statistics.median(run[name] for run in group if name in run)

    return [
        f"{median('seconds'):.0f} s",
        rounded(median("calls")),
        rounded(median("gradients")),
        f"{median('bytes') / 1e9:.1f} GB",
        *(f"{max(run[name] for run in group):.4f}" for name in ("log Z", "modes")),
        rounded(median("rate")) if any("rate" in run for run in group) else "",
    ]


def table(runs, limit):
    lines, last = [HEADER, "|---" * 9 + "|"], None
    for target, sampler, group in groups(runs):
        name, last = "" if target == last else target, target
        lines.append(f"| {' | '.join([name, sampler, *cells(group, limit)])} |")
    return "\n".join(lines)


def figure(runs):
    runs = [run for run in runs if "seconds" in run]
    targets = [target for target in BOXES if any(run["target"] == target for run in runs)]
    picture, axes = plt.subplots(
        2,
        len(targets),
        figsize=(max(8, 2.3 * len(targets)), 5.6),
        sharex="row",
        sharey=True,
        squeeze=False,
        layout="constrained",
    )
    styles = {
        name: {"marker": MARKERS[index], "color": f"C{index}", "linestyle": "", "markersize": 5}
        for index, name in enumerate(SAMPLERS)
    }
    for target, sampler, group in groups(runs):
        errors, column = [max(run["log Z"], LEAST_ERROR) for run in group], targets.index(target)
        for ax, cost in zip(axes[:, column], ("seconds", "calls"), strict=True):
            ax.loglog([run[cost] for run in group], errors, alpha=0.85, **styles[sampler])
            ax.set_xlabel(cost)
            ax.xaxis.set_minor_formatter(NullFormatter())
            ax.grid(True, color="0.92")
        axes[0, column].set_title(target)
    for ax in axes[:, 0]:
        ax.set_ylabel("true error of log Z")
    handles = [Line2D([], [], label=name, **style) for name, style in styles.items()]
    picture.legend(handles=handles, loc="outside lower center", ncols=4, frameon=False)
    return picture
