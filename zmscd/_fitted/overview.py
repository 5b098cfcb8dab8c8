"""A fitted panel in words."""

from __future__ import annotations

import textwrap
from collections import Counter
from dataclasses import dataclass, field
from html import escape

import numpy as np
import pandas as pd

from zmscd._data.counts import shown
from zmscd._engines.protocol import PoolEngine
from zmscd._engines.status import UNFITTED
from zmscd._fitted.state import PanelState
from zmscd._frames.attributes import find_groups

_WIDTH = 88
_MOST_POOLS, _MOST_ROWS = 4, 60
_HEADER = ["estimate", "std. error", "lower 95%", "upper 95%", "p-value", "rate ratio"]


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
    coefficients : pandas.DataFrame
        The coefficients of a pooled fit, with ``estimate``, ``se``, the 95% bounds ``lower`` and ``upper``,
        ``pvalue``, and ``rate_ratio`` with its bounds. Under ``pool_by`` the index begins with the group.
        It is empty for other fits.
    """

    title: str
    facts: dict[str, str]
    parameters: pd.DataFrame
    notes: tuple[str, ...]
    coefficients: pd.DataFrame = field(default_factory=pd.DataFrame)

    def __repr__(self) -> str:
        facts = "\n".join(
            textwrap.fill(f"{name + ':':8}{fact}", _WIDTH, subsequent_indent=" " * 8)
            for name, fact in self.facts.items()
        )
        table = "" if self.parameters.empty else self.parameters.to_string(float_format="{:.4g}".format)
        notes = (textwrap.fill(note, _WIDTH) for note in self.notes)
        head = f"{self.title}\n{'=' * len(self.title)}\n{facts}"
        return "\n\n".join(filter(None, [head, table, self._coefficients_as_text(), *notes]))

    def _coefficients_as_text(self) -> str:
        if self.coefficients.empty:
            return ""
        table = self.coefficients.iloc[:, : len(_HEADER)].set_axis(_HEADER, axis=1)
        return table.to_string(
            float_format="{:.4g}".format, na_rep="", max_rows=_MOST_ROWS, min_rows=_MOST_ROWS
        )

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
    coefficients, notes = _shared_effects(state)
    title = state.engine.title(state.fits.spec)
    return Overview(title, facts, spread, (*notes, *_describe_pools(state)), coefficients)


def _shared_effects(state: PanelState) -> tuple[pd.DataFrame, list[str]]:
    """Any fitted series of a pool shows what all of them share."""
    engine, pools, fitted = state.engine, state.pools, np.flatnonzero(state.fits.flags & UNFITTED == 0)
    if pools is None or not isinstance(engine, PoolEngine):
        return pd.DataFrame(), []
    names = state.terms.index(list(state.parameter_columns()))
    firsts = fitted[np.unique(pools.locate(state.groups, len(state))[fitted], return_index=True)[1]]
    firsts.sort()
    found = [each for i in firsts.tolist() if (each := engine.shared_effects(state.fits[i : i + 1], names))]
    if not found:
        return pd.DataFrame(), []
    tables, notes = zip(*found, strict=True)
    if state.groups is None:
        return tables[0], list(notes)
    table = pd.concat(tables, keys=list(state.groups[firsts]), names=[state.layout.group, None])
    return table, list(dict.fromkeys(notes))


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
