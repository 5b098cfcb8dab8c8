"""Describe the public names. ``released_signatures.json`` is what this printed under release 0.1.0."""

import inspect
import json

import zmscd


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in parameters]


def members(kind):
    for name in dir(kind):
        owner = next(base for base in kind.__mro__ if name in vars(base))
        if not name.startswith("_") and owner.__module__.partition(".")[0] == "zmscd":
            member = getattr(kind, name)
            yield name, signature(member) if inspect.isroutine(member) and callable(member) else None


def public_names():
    """Map each name to its parameters, or to None if it is not called."""
    found, values = {}, {name: getattr(zmscd, name) for name in zmscd.__all__}
    for prefix, module in [(name, value) for name, value in values.items() if inspect.ismodule(value)]:
        values |= {f"{prefix}.{name}": getattr(module, name) for name in module.__all__}
    for name, value in values.items():
        is_warning = inspect.isclass(value) and issubclass(value, Warning)
        found[name] = signature(value) if callable(value) and not is_warning else None
        if inspect.isclass(value):
            found |= {f"{name}.{member}": parameters for member, parameters in members(value)}
    return found


if __name__ == "__main__":
    print("{\n" + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in public_names().items()) + "\n}")
