"""Rows of steps that a panel has seen and cannot restate. They are compared with what it had, and named."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from zmscd._data.counts import shown
from zmscd._fitted import fingerprints
from zmscd._fitted.state import PanelState
from zmscd._frames import Table
from zmscd._frames.reports import step_starts
from zmscd._panel import past_rows
from zmscd._panel.open_steps import some_rows
from zmscd._panel.plan import Plan

if TYPE_CHECKING:
    from zmscd._panel.fitted import FittedPanel

_NAMED = 3
_SENTENCES = {
    "changed": "Counts that are too old to restate have changed, and the model keeps the earlier ones: {}. "
    "Fit again to take them in, with a revisable that reaches so far back.",
    "early": "Rows that lie before their series' first step are left out: {}. Fit again to take them in.",
    "late": "Cases that were reported later than the model allows for are left out: {}. Fit again to take "
    "them in, with a revisable that reaches so far back.",
    "unchecked": "Rows of steps that the model has seen are skipped, and it cannot tell whether they have "
    "changed: {}.",
}


class Named(NamedTuple):
    """How many there are, and the words for the first few."""

    n: int
    examples: list[str]


@dataclass(frozen=True)
class Remarks:
    """By their kind, which is a key of ``_SENTENCES``."""

    kinds: dict[str, Named]

    @classmethod
    def of(cls, kind: str, places: NDArray, describe: Callable[[int], str]) -> Remarks:
        return cls({kind: Named(len(places), list(map(describe, places[:_NAMED])))} if len(places) else {})

    @classmethod
    def join(cls, *parts: Remarks) -> Remarks:
        kinds: dict[str, Named] = {}
        for kind, (n, examples) in (item for part in parts for item in part.kinds.items()):
            before = kinds.get(kind, Named(0, []))
            kinds[kind] = Named(before.n + n, sorted(before.examples + examples)[:_NAMED])
        return cls(kinds)

    def sentences(self) -> list[str]:
        found = ((sentence, *self.kinds[kind]) for kind, sentence in _SENTENCES.items() if kind in self.kinds)
        return [
            sentence.format("; ".join(examples) + f"; and {n - len(examples):,} more" * (n > len(examples)))
            for sentence, n, examples in found
        ]


def check_seen(panel: FittedPanel, plan: Plan, frame: Any) -> list[str]:
    """Say which rows of steps that a plain panel in this process has seen differ, or cannot be checked."""
    state = panel.state
    sent = panel._continuing(plan).read(frame, after=state, as_sent=True)
    assert sent.known is not None
    known = np.where(sent.invalid, -1, sent.known).repeat(sent.batch.lengths)
    older = some_rows(sent, (known >= 0) & (sent.steps.ticks <= state.calendar.last[known]))
    return check(panel.tables, panel.checksums, state, older).sentences()


def check(tables: Sequence[Table], checksums: Any, state: PanelState | None, older: Table | None) -> Remarks:
    """Compare rows as they were sent with the tables, or else with the state's fingerprints."""
    if older is None or state is None:
        return Remarks({})
    assert older.known is not None
    state, rows, ticks = state.take(older.known), older.batch, older.steps.ticks
    series, counts = np.repeat(np.arange(len(rows)), rows.lengths), rows.counts
    inside = ticks >= state.calendar.first[series]
    if (history := past_rows.find_history(state.ids, tables, checksums)) is None:
        prints = past_rows.with_fingerprints(state, ()).fingerprints
        assert prints is not None
        verdicts = fingerprints.compare(prints, state.calendar.last, rows, ticks)
    else:
        past, nothing = history.rows(), np.zeros(len(ticks), dtype=bool)
        old = past.counts[past.offsets[series] + inside * (ticks - state.calendar.first[series])]
        verdicts = fingerprints.Verdicts(
            (old != counts) & ~(np.isnan(old) & np.isnan(counts)), old, nothing, nothing
        )
    if older.reports is not None:
        verdicts = _of_some_reports(verdicts, older, series)
    changed, old, unchecked, somewhere = verdicts

    def where(row: int) -> str:
        return place(older, int(series[row]), int(ticks[row]))

    def change(row: int) -> str:
        before = "now" if old[row] == -1 else f"from {_count(old[row])} to"
        return f"{where(row)}, {before} {_count(counts[row])}"

    def stretches(kind: str, marked: NDArray, words: str) -> Remarks:
        def describe(i: int) -> str:
            first, *_, last = np.repeat(ticks[marked & (series == i)], 2).tolist()
            return place(older, i, first, words) + f" to {older.calendar.show(last, i)}" * (last > first)

        return Remarks.of(kind, np.flatnonzero(rows.count(marked)), describe)

    return Remarks.join(
        Remarks.of("changed", np.flatnonzero(changed & inside), change),
        stretches("changed", somewhere, "somewhere from"),
        Remarks.of("early", np.flatnonzero(~inside & (counts > 0)), where),
        stretches("unchecked", unchecked & inside, "at"),
    )


def place(table: Table, series: int, tick: int, words: str = "at") -> str:
    name = "the series" if table.layout.id is None else f"series {shown(table.ids[series])}"
    return f"{name} {words} {table.calendar.show(tick, series)}"


def _of_some_reports(verdicts: fingerprints.Verdicts, older: Table, series: NDArray) -> fingerprints.Verdicts:
    """A frame whose reports begin after a step did may lack some of its cases, so fewer prove nothing."""
    assert older.reports is not None
    begins = np.full(len(older.ids), np.iinfo(np.int64).max)
    np.minimum.at(begins, older.reports["series"], older.reports["at"])
    in_part = step_starts(older.calendar, older.steps.ticks) < begins[series]
    doubted = in_part & verdicts.changed & ~((verdicts.old != -1) & (older.batch.counts > verdicts.old))
    unchecked = verdicts.unchecked | doubted
    return verdicts._replace(changed=verdicts.changed & ~doubted, unchecked=unchecked)


def _count(value: float) -> str:
    return "missing" if np.isnan(value) else f"{value:,.0f}"
