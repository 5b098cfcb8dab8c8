"""Write api.md from the docstrings of the public names. Run it as ``python docs/make_api.py``."""

import inspect
import re
from functools import cached_property
from importlib.util import find_spec, module_from_spec
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

from numpydoc.docscrape import NumpyDocString

import zmscd
from zmscd.adapters import statsforecast

PAGE = Path(__file__).with_name("api.md")
HEAD = """# API reference

These names are public and keep working in later releases; anything else may change.
`python docs/make_api.py` writes this page from the docstrings."""


def render() -> str:
    parts, contents, described = [], [], {}
    modules = [getattr(zmscd, name) for name in zmscd.__all__ if inspect.ismodule(getattr(zmscd, name))]
    for module in (zmscd, *modules, statsforecast, sktime_adapter()):
        members = {name: getattr(module, name) for name in module.__all__}
        members = {name: value for name, value in members.items() if not inspect.ismodule(value)}
        # A base class comes first, so that what it hands down is described under its name.
        names = sorted(members, key=lambda name: not inspect.isabstract(members[name]))
        links = ", ".join(
            f"[`{name}`](#{(module.__name__ + name).replace('.', '').lower()})" for name in names
        )
        contents.append(f"| `{module.__name__}` | {links} |")
        parts += [f"## {module.__name__}", markdown(inspect.getdoc(module))]
        for name in names:
            parts += [f"### {module.__name__}.{name}", *describe(name, members[name])]
            if inspect.isclass(members[name]):
                parts += describe_members(name, members[name], described)
    table = "\n".join(["| Module | Names |", "|---|---|", *contents])
    return "\n\n".join(part for part in (HEAD, table, *parts) if part) + "\n"


def sktime_adapter():
    """Load a copy of the module on a stand-in for sktime, so that the page needs no extra."""
    spec = find_spec("zmscd.adapters.sktime")
    module, base = module_from_spec(spec), SimpleNamespace(BaseForecaster=object)
    with patch("zmscd._util.extras.import_extra", return_value=base):
        spec.loader.exec_module(module)
    return module


def describe(name, value):
    doc = NumpyDocString(inspect.getdoc(value))
    yield signature(name, value)
    yield markdown("\n".join(doc["Summary"]))
    yield markdown("\n".join(doc["Extended Summary"]))
    for section in ("Parameters", "Attributes", "Returns", "Raises"):
        if doc[section]:
            yield "\n".join([f"*{section}*", "", *map(entry, doc[section])])
    yield markdown("\n".join(doc["Notes"]))
    if doc["Examples"]:
        yield "\n".join(["```pycon", *doc["Examples"], "```"])


def describe_members(name, cls, described):
    """``described`` maps each method and property to the class under which it stands already."""
    rows, methods, shared = [], [], {}
    for attribute in sorted(each for each in dir(cls) if not each.startswith("_")):
        owner = next(base for base in cls.__mro__ if attribute in vars(base))
        member = inspect.getattr_static(cls, attribute)
        is_property = isinstance(member, property | cached_property)
        if owner.__module__.partition(".")[0] != "zmscd" or not (is_property or inspect.isfunction(member)):
            continue
        if (first := described.setdefault(member, name)) != name:
            shared.setdefault(first, []).append(f"`{attribute}`")
        elif is_property:
            rows.append(f"- `{attribute}`: {markdown(' '.join(inspect.getdoc(member).split()))}")
        else:
            methods += [f"#### {name}.{attribute}", *describe(attribute, getattr(cls, attribute))]
    notes = [f"As for `{first}`: {', '.join(names)}." for first, names in shared.items()]
    return [*notes, "\n".join(["*Properties*", "", *rows]) if rows else "", *methods]


def signature(name, value):
    """Leave out annotations, which the docstring gives in words, and constructors that are not for users."""
    if inspect.isclass(value) and not NumpyDocString(inspect.getdoc(value))["Parameters"]:
        return ""
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(value).parameters.values()
        if parameter.name != "self"
    ]
    return f"`{name}{inspect.Signature(parameters)}`"


def entry(parameter):
    name = f"`{parameter.name}` " if parameter.name else ""
    kind = f"({parameter.type})" if name and parameter.type else parameter.type
    return f"- {name}{markdown(kind)}: {markdown(' '.join(parameter.desc))}".rstrip(": ")


def markdown(text):
    return re.sub(r"``", "`", text).strip()


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8")
