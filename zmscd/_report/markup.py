"""HTML in which everything is escaped unless this module made it."""

from __future__ import annotations

import html
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

_UNPRINTABLE = re.compile(r"[\x00-\x08\x0b-\x1f\x7f\ud800-\udfff]")


Tile = tuple[str, str, str]  # a name, a figure and a remark


class Html(str):
    """Text that is markup already."""


def join(parts: Iterable[Any]) -> Html:
    return Html("".join(part if isinstance(part, Html) else _escape(part) for part in parts))


def tag(name: str, /, *children: Any, **attributes: Any) -> Html:
    """Return an element. An underscore may end an attribute's name, and stands for a hyphen inside it."""
    pairs = ((key.rstrip("_").replace("_", "-"), value) for key, value in attributes.items())
    start = name + "".join(f' {key}="{_escape(value)}"' for key, value in pairs if value is not None)
    return Html(f"<{start}>" if name in ("input", "meta") else f"<{start}>{join(children)}</{name}>")


def table(columns: Mapping[str, Any], words: Sequence[str] = ()) -> Html:
    """The first column and those of ``words`` are set to the left. A phone shows the heads in each row."""
    styles = ["name", *("words" if name in words else None for name in list(columns)[1:])]
    heads = (tag("th", name, class_=style, scope="col") for name, style in zip(columns, styles, strict=True))
    starts = [
        tag("td", class_=style, data_head=name)[:-5] for name, style in zip(columns, styles, strict=True)
    ]
    rows = (
        "".join(f"{start}{join([cell])}</td>" for start, cell in zip(starts, row, strict=True))
        for row in zip(*columns.values(), strict=True)
    )
    body = tag("tbody", Html("".join(f"<tr>{row}</tr>" for row in rows)))
    is_wide = len(columns) > 4 or bool(words)
    whole = tag("table", tag("thead", tag("tr", *heads)), body, class_="wide" if is_wide else None)
    return tag("div", whole, class_="scroll")


def long_table(columns: Mapping[str, Any], words: Sequence[str] = (), n_open: int = 10) -> Html:
    """Fold all but the first rows away."""
    n_rows = len(next(iter(columns.values())))
    if n_rows <= n_open * 1.3:
        return table(columns, words)
    first, rest = (
        table({name: values[rows] for name, values in columns.items()}, words)
        for rows in (slice(n_open), slice(n_open, None))
    )
    return join([first, folded(f"{n_rows - n_open:,} more", rest)])


def folded(label: str, *children: Any) -> Html:
    return tag("details", tag("summary", label), *children)


def tiles(*facts: Tile) -> Html:
    each = (tag("div", tag("dt", a), tag("dd", tag("b", b), tag("span", c))) for a, b, c in facts)
    return tag("dl", *each, class_="tiles")


def lead(*children: Any) -> Html:
    return tag("p", *children, class_="lead")


def note(*children: Any) -> Html:
    return tag("p", *children, class_="note")


def caution(*children: Any) -> Html:
    return tag("p", *children, class_="caution")


def _escape(value: Any) -> str:
    return html.escape(_UNPRINTABLE.sub("\ufffd", str(value)))
