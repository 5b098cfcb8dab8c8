"""A fitted panel in words."""

from __future__ import annotations

import textwrap
from collections import Counter
from dataclasses import dataclass
from html import escape

import numpy as np
import pandas as pd

from zmscd._data.counts import shown
from zmscd._engines.protocol import PoolEngine
from zmscd._engines.status import UNFITTED
from zmscd._fitted.state import PanelState
from zmscd._frames.attributes import find_groups

_WIDTH = 88
_MOST_POOLS = 4


@dataclass(frozen=True, repr=False, eq=False)
class Overview:
    """What ``Panel.summary()`` returns. It prints as text.

    Attributes
    ----------
    title : str
        The model.
    facts : dict of str to str
        The number of series, their times and their statuses.
    parameters : pandas.DataFrame
        For each column of ``params_``, its 10%, 50% and 90% quantiles over the series that have a fit.
    notes : tuple of str
        Paragraphs on what the series share, if they learn from each other.
    """

    title: str
    facts: dict[str, str]
    parameters: pd.DataFrame
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        facts = "\n".join(
            textwrap.fill(f"{name + ':':8}{fact}", _WIDTH, subsequent_indent=" " * 8)
            for name, fact in self.facts.items()
        )
        table = "" if self.parameters.empty else self.parameters.to_string(float_format="{:.4g}".format)
        notes = (textwrap.fill(note, _WIDTH) for note in self.notes)
        return "\n\n".join(filter(None, [f"{self.title}\n{'=' * len(self.title)}\n{facts}", table, *notes]))

    def _repr_html_(self) -> str:
        return f"<pre>{escape(repr(self))}</pre>"


def overview(state: PanelState) -> Overview:
    calendar, fitted = state.calendar, state.fits.flags & UNFITTED == 0
    first, last = int(calendar.first.argmin()), int(calendar.last.argmax())
    start, end = calendar.show(calendar.first[first], first), calendar.show(calendar.last[last], last)
    statuses = Counter(words for status in state.fits.status for words in status.split("; "))
    facts = {
        "Series": f"{len(state):,}" + ("" if fitted.all() else f", of which {fitted.sum():,} have a fit"),
        "Times": f"{start} to {end}, in {calendar.frequency.describe()}",
        "Status": ", ".join(f"{words} ({count:,})" for words, count in statuses.most_common()),
    }
    if groupings := state.layout.groupings:
        sizes = (len(find_groups(state.attributes, each, len(state))[0]) for each in groupings[1:])
        named = (
            f"{' and '.join(map(str, each))} ({n:,})" for each, n in zip(groupings[1:], sizes, strict=True)
        )
        facts["Groups"] = ", ".join(["the whole panel", *named])
    columns = pd.DataFrame(state.parameter_columns())[fitted]
    spread = columns.quantile([0.1, 0.5, 0.9], interpolation="nearest", numeric_only=True).T
    spread.columns = ["10%", "median", "90%"]
    if len(state) == 1:
        spread = spread[["median"]].set_axis(["value"], axis=1)
    return Overview(state.engine.title(state.fits.spec), facts, spread, tuple(_describe_pools(state)))


def _describe_pools(state: PanelState) -> list[str]:
    engine, pools, notes = state.engine, state.pools, []
    if pools is None or not isinstance(engine, PoolEngine):
        return []
    members = pools.locate(state.groups, len(state))
    sizes = np.bincount(members, minlength=len(pools.values))
    for g in np.argsort(-sizes, kind="stable")[:_MOST_POOLS].tolist():
        fits = state.fits[np.flatnonzero(members == g)]
        paragraphs = engine.describe(fits, pools.values[g], state.coefficient_names)
        if pools.groups is not None and paragraphs:
            notes.append(f"The {sizes[g]:,} series whose {state.layout.group} is {shown(pools.groups[g])}:")
        notes += paragraphs
    if notes and len(sizes) > _MOST_POOLS:
        notes.append(f"The {len(sizes) - _MOST_POOLS:,} smaller groups are not shown.")
    return notes
