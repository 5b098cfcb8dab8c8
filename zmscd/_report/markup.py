"""HTML in which everything is escaped unless this module made it."""

from __future__ import annotations

import html
import math
import re
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any


class Html(str):
    """Text that is markup already."""


def join(parts: Iterable[Any]) -> Html:
    return Html("".join(part if isinstance(part, Html) else _escape(part) for part in parts))


def tag(name: str, /, *children: Any, **attributes: Any) -> Html:
    """Return an element. An underscore may end an attribute's name, and stands for a hyphen inside it."""
    pairs = ((key.rstrip("_").replace("_", "-"), value) for key, value in attributes.items())
    start = name + "".join(f' {key}="{_escape(value)}"' for key, value in pairs if value is not None)
    return Html(f"<{start}>" if name in ("img", "meta") else f"<{start}>{join(children)}</{name}>")


def number(value: Any) -> str:
    """Show a count in full, and anything else to three significant digits or more."""
    if math.isnan(value):
        return "–"
    if math.isinf(value):
        return "∞" if value > 0 else "−∞"
    whole = value % 1 == 0 or abs(value) >= 100
    return (f"{value + 0:,.0f}" if whole and abs(value) < 1e16 else f"{value:#.3g}").replace("-", "−")


def table(columns: Mapping[Any, Any]) -> Html:
    """Columns of numbers are set to the right."""
    heads, cells = [], []
    for name, values in columns.items():
        numeric = all(isinstance(value, Real) for value in values)
        style = "number" if numeric else None
        heads.append(tag("th", name, class_=style, scope="col"))
        cells.append([tag("td", number(value) if numeric else value, class_=style) for value in values])
    rows = (tag("tr", *row) for row in zip(*cells, strict=True))
    return tag("div", tag("table", tag("thead", tag("tr", *heads)), tag("tbody", *rows)), class_="scroll")


def tiles(facts: Mapping[str, Any]) -> Html:
    return tag("dl", *(tag("div", tag("dt", key), tag("dd", v)) for key, v in facts.items()), class_="tiles")


def note(*children: Any) -> Html:
    return tag("p", *children, class_="note")


def _escape(value: Any) -> str:
    return html.escape(re.sub(r"[\x00-\x08\x0b-\x1f\x7f\ud800-\udfff]", "\ufffd", str(value)))
