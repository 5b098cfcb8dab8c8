"""The series that the page holds, and the sections in which they are found and shown."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from zmscd._frames.ids import locate_ids
from zmscd._report import attention, outlook
from zmscd._report.attention import Concern
from zmscd._report.charts import MOST_STEPS, Charts
from zmscd._report.markup import Html, caution, join, note, table, tag
from zmscd._report.request import Request
from zmscd._report.sums import Ranges
from zmscd._report.trials import Trials
from zmscd._report.words import amount, percent

MOST_SERIES = 2000
MOST_IN_FULL = 50
_LISTED = 15  # for a reader without scripts


def add_charts(
    request: Request, trials: Trials, concerns: Sequence[Concern], charts: Charts
) -> dict[int, int]:
    """Return the number of each series' chart. The largest come first."""
    marked = np.concatenate([request.featured[:0], *(attention.listed(request, each) for each in concerns)])
    preferred = [request.featured, pd.unique(marked)[: MOST_SERIES // 2], request.by_size]
    chosen = np.sort(pd.unique(np.concatenate(preferred))[:MOST_SERIES])
    ahead, n_ahead = None, charts.steps_for(len(chosen))[1]
    if request.forecast is not None:
        ahead = Ranges.of(request.forecast._take(chosen, n_ahead), request.levels, with_total=False)
    remarks, alarms = _remarks(request, trials), outlook.alarm_ticks(request)
    rows, numbers = dict(zip(chosen.tolist(), range(len(chosen)), strict=True)), {}
    for i in request.by_size[np.isin(request.by_size, chosen)].tolist():
        facts = [remarks(i), *(f"{each.title}. {each.why(i)}" for each in concerns if each.marked[i])]
        more = {"kind": "", "facts": facts, "alarms": alarms.get(i, ())}
        counts = request.counts(i)[-MOST_STEPS:]
        numbers[i] = charts.add(
            outlook.chart_of(request, request.names[i], i, counts, ahead, rows[i], **more)
        )
    return numbers


def section(request: Request, numbers: Mapping[int, int]) -> Html:
    n_series, largest, horizon = len(request.state), request.by_size[:_LISTED], request.horizon
    label = "Type a part of its id" + ", or of a group's name" * (len(request.groupings) > 1)
    search = tag(
        "div",
        tag("label", label, for_="query"),
        tag("input", id="query", type="search", autocomplete="off", spellcheck="false"),
        tag("div", id="matches"),
        tag("p", id="tally", class_="note", aria_live="polite"),
        tag("div", id="found"),
        id="finder",
        hidden="",
    )
    columns = {
        "Series": [tag("bdi", request.names[i]) for i in largest],
        request.unit.span("Last", horizon): list(map(amount, request.latest[largest])),
        request.unit.span("Next", horizon): list(map(amount, request.means[largest].sum(axis=1))),
    }
    plain = tag(
        "div",
        note("The search needs a browser that runs scripts. These are the largest series."),
        table(columns),
        class_="no-script",
    )
    parts = [search, plain]
    if len(numbers) < n_series:
        words = (
            f"This page holds {len(numbers):,} of the {n_series:,} series: those that were asked for, some "
            "that need attention, and then the largest. Its sums and trials use all of them. To see "
            "another, name it with --series, or run zmscd forecast."
        )
        parts.insert(0, caution(words))
    return join(parts)


def in_full(
    request: Request, concerns: Sequence[Concern], charts: Charts, numbers: Mapping[int, int]
) -> Html:
    def parts(i: int) -> Iterator[Html]:
        yield tag("h3", tag("bdi", request.names[i]))
        ahead = None
        if request.forecast is not None and request.is_fitted[i]:
            ahead = Ranges.of(request.forecast._take(np.array([i]), request.horizon), request.levels)
            yield outlook.headline(request, i, ahead)
        yield from attention.cautions(concerns, i)
        yield charts.place(numbers[i])
        if ahead is not None:
            yield outlook.steps_table(request, i, ahead)

    shown = request.featured[:MOST_IN_FULL].tolist()
    more = [note(f"These are the first {len(shown)}. The others can be found below.")]
    return join([*(part for i in shown for part in parts(i)), *more * (len(shown) < len(request.featured))])


def _remarks(request: Request, trials: Trials) -> Callable[[int], str]:
    unit, horizon, totals = request.unit, request.horizon, request.means.sum(axis=1)
    misses, orders = np.full((2, len(totals) + 1), np.nan)  # the last is for items that are new
    if trials.result is not None:
        misses[locate_ids(request.state.ids, trials.result.per_series.index)] = trials.result.per_series[
            "total_wape"
        ]
    if request.orders is not None:
        orders[locate_ids(request.state.ids, request.orders.ids)] = request.orders.rows["order"]

    def remarks(i: int) -> str:
        words = [
            f"{unit.span('Next', horizon)}: {amount(totals[i])} expected." * bool(np.isfinite(totals[i])),
            f"{unit.span('Last', horizon)}: {amount(request.latest[i])}.",
            f"In the trials, such a total was missed by {percent(misses[i])} on average."
            * bool(misses[i] >= 0),
            f"Order now: {amount(orders[i])}." * bool(orders[i] >= 0),
        ]
        return " ".join(filter(None, words))

    return remarks
