"""The public interface as plain data. Run this file with a release installed to record it."""

import importlib
import inspect
import json

NAMESPACES = ["latentzoo", "latentzoo.plot", "latentzoo.datasets"]
INTERFACES = [
    "latentzoo.models.specification.Specification",
    "latentzoo.samplers.base.Ascent",
    "latentzoo.samplers.base.Chain",
    "latentzoo.samplers.base.Sampler",
    "latentzoo.samplers.base.SmoothAscent",
    "latentzoo.samplers.compiling.entry_point",
    "latentzoo.samplers.compiling.kernel",
    "latentzoo.samplers.compiling.leaf",
    "latentzoo.samplers.ep.problem.Partitioned",
    "latentzoo.samplers.fmri.problem.Prior",
    "latentzoo.samplers.gpfa.records.Prior",
    "latentzoo.samplers.serial.problem.Options",
]


def resolve(path):
    module, name = path.rsplit(".", 1)
    return getattr(importlib.import_module(module), name)


def parameters(member):
    """Return "name kind default" for each parameter; a required one has no default."""
    try:
        listed = inspect.signature(member).parameters.values()
    except (TypeError, ValueError):  # a module, or a plain exception
        return []
    return [
        f"{p.name} {p.kind.name}" + ("" if p.default is p.empty else f" {p.default!r}")
        for p in listed
    ]


def describe(path):
    """Return the parameters of a function, or of a class and the methods that it defines."""
    member = resolve(path)
    out = {"": parameters(member)}
    if inspect.isclass(member):
        own = [name for name in vars(member) if not name.startswith("_")]
        out |= {name: parameters(getattr(member, name)) for name in own}
        out["abstract"] = sorted(getattr(member, "__abstractmethods__", ()))
    return out


if __name__ == "__main__":
    paths = [f"{m}.{name}" for m in NAMESPACES for name in importlib.import_module(m).__all__]
    lines = [f"{json.dumps(path)}: {json.dumps(describe(path))}" for path in paths + INTERFACES]
    print("{\n" + ",\n".join(lines) + "\n}")
