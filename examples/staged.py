"""The paper's multi-stage procedure, beside tempering alone, plain SMC and a single flow."""

import math
import time

from common import bias

import jeffreys as jf


def run(target, base, ladder, arguments, *, draws, steps=900, between=None, **training):
    """Print the comparison. Return the staged generator, each method's ensemble, and figures.

    `between` holds options for what happens between stages.
    """
    seed = arguments.seed
    tempering = jf.TemperingOptions(max_scans=4096)
    stages = jf.StageOptions(ladder=ladder, **between or {})
    if arguments.quick:
        draws, steps = 2000, 8
        tempering = jf.TemperingOptions(references=2048, max_scans=64)
        stages = jf.StageOptions(ladder=[ladder[len(ladder) // 2], 1], moves=1)
    sampler = jf.ParallelTempering(target, base=base, options=tempering, device=arguments.device)
    references = sampler.run(seed=seed)

    # method: ensemble, (calls, seconds) to set up, (calls, seconds) to draw it
    methods = {"tempering": (references.ensemble(), (0, 0), cost(references.report))}
    for name, options, plan in (
        (
            "one flow",
            jf.TrainingOptions(max_steps=min(5 * steps, 1200)),
            jf.StageOptions(ladder=[1]),
        ),
        ("plain SMC", jf.TrainingOptions(max_steps=0), stages),
        ("flows", jf.TrainingOptions(max_steps=steps, enough_cess=0.97, **training), stages),
    ):
        generator = jf.Distiller(references, training=options, stages=plan).run(seed=seed)
        calls, started = target.calls, time.perf_counter()
        ensemble = generator.sample(draws, seed=seed)
        drawing = (target.calls - calls, time.perf_counter() - started)
        methods[name] = (ensemble, cost(generator.report), drawing)
    print(f"\n{generator.report}\n")

    results = compare(methods, target)
    results["lowest CESS"] = min(stage.cess for stage in generator.report.stages)
    results["final ESS"] = ensemble.ess
    return generator, {name: method[0] for name, method in methods.items()}, results


def cost(report):
    return report.calls, report.seconds


def compare(methods, target):
    """Errors fall as 1 / sqrt(draws). Scale each to what the flows' whole budget would buy."""
    budgets = [sum(parts) for parts in zip(*methods["flows"][1:], strict=True)]
    print(f"Budget: {budgets[0]:,} calls or {budgets[1]:.0f} s. Exact log Z = {target.log_z:.4f}.")
    print(f"{'':10}{'log Z':>22}{'bias':>10}{'error at equal calls':>22}{'at equal time':>15}")
    results = {"calls": budgets[0], "seconds": budgets[1]}
    for name, (ensemble, setup, drawing) in methods.items():
        at_calls, at_time = (
            ensemble.log_z.error * math.sqrt(spent / (budget - fixed))
            if budget > fixed
            else math.inf
            for budget, fixed, spent in zip(budgets, setup, drawing, strict=True)
        )
        error = bias(ensemble, target)
        print(f"{name:10}{ensemble.log_z!s:>22}{error:10.2e}{at_calls:22.1e}{at_time:15.1e}")
        results[f"{name}: log Z off by, in errors"] = (
            abs(ensemble.log_z.value - target.log_z) / ensemble.log_z.error
        )
        results |= {
            f"{name}: bias": error,
            f"{name}: at equal calls": at_calls,
            f"{name}: at equal time": at_time,
        }
    return results
