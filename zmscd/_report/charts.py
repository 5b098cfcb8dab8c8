"""The numbers behind the page's charts, which its script draws. They are cut to fit the size of the page."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._report.markup import Html, tag
from zmscd._report.request import Request

MOST_STEPS = 800  # of the past, and of a forecast
_MOST_NUMBERS = 1_200_000  # likewise, in all charts together
_MISSING = -1


@dataclass(frozen=True)
class Chart:
    """The counts up to the tick ``origin``, and the forecast after it, on the calendar of ``series``.

    A trial also has the counts that ``followed``. ``kind`` names the grouping of a chart that can be searched
    for, and ``facts`` are then shown beside it. ``alarms`` are ticks.
    """

    name: str
    series: int
    origin: int
    counts: NDArray
    means: NDArray
    bounds: NDArray
    followed: NDArray | None = None
    kind: str | None = None
    facts: Sequence[str] = ()
    alarms: Sequence[int] = ()


@dataclass
class Charts:
    request: Request
    each: list[Chart] = field(default_factory=list)

    def add(self, chart: Chart) -> int:
        self.each.append(chart)
        return len(self.each) - 1

    def place(self, number: int, small: bool = False) -> Html:
        """Return the element in which the script draws a chart. It takes no room without one."""
        return tag("div", class_="chart small" if small else "chart", data_chart=number)

    def steps_for(self, n_charts: int) -> tuple[int, int]:
        """Return how many past and future steps each of so many charts can have."""
        share = _MOST_NUMBERS // max(n_charts, 1)
        ahead = min(self.request.horizon, MOST_STEPS, share // (1 + 2 * len(self.request.levels)))
        return max(min(MOST_STEPS, share), 1), max(ahead, 1)

    def as_json(self, room: int) -> Html:
        """Return at most ``room`` bytes, unless the names alone take more. The first chart is cut last."""
        n_past, n_ahead = self.steps_for(len(self.each))
        while len(text := self._encoded(n_past, n_ahead)) > room and max(n_past, n_ahead) > 1:
            if n_past > 4 * n_ahead or n_ahead == 1:
                n_past = n_past * 2 // 3
            else:
                n_ahead = n_ahead * 2 // 3
        return Html(text)

    def _encoded(self, n_past: int, n_ahead: int) -> str:
        request, calendar = self.request, self.request.state.calendar
        charts = self.each[:1] + [_cut(chart, n_past, n_ahead) for chart in self.each[1:]]
        # Charts share the labels of their times, unless their weeks end on different days.
        spans: dict[int, set[tuple[int, int]]] = {}
        phases = [int(calendar.phase[chart.series]) for chart in charts]
        for chart, phase in zip(charts, phases, strict=True):
            span = chart.origin + 1 - len(chart.counts), chart.origin + 1 + len(chart.means)
            spans.setdefault(phase, set()).add(span)
        ticks = {key: np.unique(np.concatenate([np.arange(*s) for s in own])) for key, own in spans.items()}
        found = {
            "times": {key: self._labels(own, phases.index(key), charts) for key, own in ticks.items()},
            "levels": request.levels,
            "horizon": request.horizon,
            "unit": request.unit.noun,
            "recent": _recent_steps(request),
            "incomplete": request.n_incomplete,
            "charts": [_plain(chart, key, ticks[key]) for chart, key in zip(charts, phases, strict=True)],
        }
        # No text in it can then end the element or open a comment.
        return json.dumps(found, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")

    def _labels(self, ticks: NDArray, chart: int, charts: Sequence[Chart]) -> list[str]:
        calendar = self.request.state.calendar
        instants = calendar.instants(ticks, np.full(len(ticks), charts[chart].series))
        times = replace(calendar.clock, arrow=None).to_pandas(instants)
        if isinstance(times, pd.DatetimeIndex):
            times = times.tz_localize(None)
        return [str(text) for text in times.astype(str)]


def _cut(chart: Chart, n_past: int, n_ahead: int) -> Chart:
    followed = None if chart.followed is None else chart.followed[:n_ahead]
    ahead = {"means": chart.means[:n_ahead], "bounds": chart.bounds[:, :n_ahead], "followed": followed}
    return replace(chart, counts=chart.counts[-n_past:], **ahead)  # type: ignore[arg-type]


def _plain(chart: Chart, phase: int, ticks: NDArray) -> dict[str, Any]:
    first = chart.origin + 1 - len(chart.counts)
    found = {
        "name": chart.name,
        "axis": phase,
        "start": int(np.searchsorted(ticks, first)),
        "counts": _whole(chart.counts),
        "means": np.where(np.isfinite(chart.means), chart.means.round(2), _MISSING).tolist(),
        "bounds": _whole(chart.bounds),
        "followed": None if chart.followed is None else _whole(chart.followed),
        "kind": chart.kind,
        "facts": chart.facts,
        "alarms": [tick - first for tick in chart.alarms],
    }
    return {key: value for key, value in found.items() if value is not None}


def _whole(values: NDArray) -> list[Any]:
    if values.dtype.kind == "f":
        values = np.where(values < 2**62, values, _MISSING).astype(np.int64)
    return values.tolist()


def _recent_steps(request: Request) -> int:
    """Return how much of the past a chart opens with: a good year of weeks, or ten weeks of days."""
    season = request.state.calendar.season_length or 8
    return max(4 * request.horizon, round(season * (10 if season < 12 else 4 if season < 30 else 1.25)))
