"""Every public name and its arguments. Run with a release installed, it writes that release's list:

python tests/public_names.py > tests/data/release-X/names.json
"""

import dataclasses
import inspect
import json

import jeffreys as jf

MODULES = ["losses", "flows", "molecules", "moves", "pimc", "plots", "spaces", "targets"]


def arguments(thing):
    """[name, kind, default] of each, or None for something that is not called."""
    if not callable(thing) or thing is jf.SamplingWarning:
        return None
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(thing).parameters.values()
    ]


def members(label, kind):
    ours = [each for each in kind.__mro__ if each.__module__.startswith("jeffreys")]
    names = {name for each in ours for name in vars(each) if not name.startswith("_")}
    found = {f"{label}.{name}": arguments(getattr(kind, name)) for name in sorted(names)}
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    return found | {f"{label}.{field.name}": None for field in fields}


def results():
    """Objects that calls return, whose classes are not exported."""
    bowl, base = (lambda x: x.square().sum(1) / 2), jf.Gaussian(0, 1)
    references = jf.ParallelTempering(bowl, 1, base=base).run(seed=0, progress=False)
    training = jf.TrainingOptions(max_steps=0)
    generator = jf.Distiller(references, training=training).run(seed=0, progress=False)
    points = base.sample(100, seed=0)
    flow, ensemble = jf.train_flow(points, points, base, bowl, options=training, progress=False)
    return {
        "references": references,
        "generator": generator,
        "report": generator.report,
        "tempering report": references.report,
        "stage report": generator.report.stages[0],
        "trained flow": flow,
        "ensemble": ensemble,
        "profile": ensemble.free_energy_profile(0),
        "potential": generator.potential,
        "finite sum": jf.FiniteSum(bowl, 1, size=2, batch_size=1),
        "gaussian": base,
        "uniform": jf.Uniform(0, 1),
    }


def public_names():
    found = {}
    for module in (jf, *(getattr(jf, name) for name in MODULES if hasattr(jf, name))):
        for name in module.__all__:
            label, thing = f"{module.__name__}.{name}", getattr(module, name)
            found[label] = arguments(thing)
            if inspect.isclass(thing):
                found |= members(label, thing)
    for label, thing in results().items():
        attributes = [name for name in getattr(thing, "__dict__", ()) if not name.startswith("_")]
        found |= members(label, type(thing)) | {f"{label}.{name}": None for name in attributes}
    return found


if __name__ == "__main__":
    rows = (f"{json.dumps(name)}: {json.dumps(each)}" for name, each in public_names().items())
    print("{\n" + ",\n".join(rows) + "\n}")
