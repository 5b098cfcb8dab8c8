"""The report's first section: the forecast of the whole and of each group."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._files.ids import join_parts
from zmscd._report import sums
from zmscd._report.charts import MOST_STEPS, Chart, Charts
from zmscd._report.markup import Html, Tile, caution, folded, join, lead, note, table, tag, tiles
from zmscd._report.request import Request
from zmscd._report.sums import Ranges
from zmscd._report.words import amount, between, compared, over, percent, rounded, several

NO_FUTURE = "A forecast needs the future covariates or exposures: give a file of them with --future."
MOST_GROUPS = 500  # of all groupings together
MOST_DRAWN, MOST_STEPS_LISTED = 12, 60
_FEW = 20  # a range that ends below it holds well more than its level


def section(request: Request, charts: Charts, accuracy: Sequence[Tile], doubts: Sequence[Html]) -> Html:
    """``accuracy`` and ``doubts`` say how such a forecast did in the past."""
    members, ahead = sums.in_sums(request.state, request.is_fitted), sums.ahead(request)
    if not members.any():
        return caution("No series has a forecast. The reasons are given below.")
    series, n_members = int(members.argmax()), int(members.sum())
    past, is_partial = sums.past(request, max(MOST_STEPS, request.horizon))
    name = request.names[0] if request.is_lone else "All series together"
    alarms = alarm_ticks(request).get(0, []) if request.is_lone else []
    drawn = charts.place(charts.add(chart_of(request, name, series, past[0], ahead, 0, alarms=alarms)))
    parts = [caution(NO_FUTURE), drawn]
    if ahead is not None:
        parts = [
            headline(request, series, ahead, n_members),
            tiles(*_tiles(request, past[0], is_partial, ahead), *accuracy),
            *doubts,
            *_cautions(request, members),
            drawn,
            steps_table(request, series, ahead),
        ]
    if n := request.n_incomplete:
        parts.append(note(f"The counts of the {request.unit.span('last', n)} are incomplete, and may rise."))
    if (is_partial & ~np.isnan(past[0])).any():
        parts.append(note("Where some series have no count, a sum of the past holds only the others."))
    return join([*parts, *_groupings(request, charts, series, past, ahead)])


def chart_of(
    request: Request, name: str, series: int, counts: NDArray, ahead: Ranges | None, row: int, **more: Any
) -> Chart:
    means, bounds = np.empty(0), np.empty((2 * len(request.levels), 0))
    if ahead is not None and not np.isnan(ahead.means[row]).all():
        means, bounds = ahead.means[row, :MOST_STEPS], ahead.bounds[:, row, :MOST_STEPS]
    return Chart(name, series, int(request.state.calendar.last[series]), counts, means, bounds, **more)


def alarm_ticks(request: Request) -> dict[int, list[int]]:
    found: dict[int, list[int]] = {}
    if (alarms := request.alarms) is not None and (on := alarms.rows["alarm"].to_numpy(bool)).any():
        calendar, time = request.state.calendar, request.state.layout.time
        raw, clock = calendar.read_times(alarms.rows[time][on], time)
        ticks = calendar.frequency.positions(clock.instants(raw)) // calendar.frequency.step
        for series, tick in zip(alarms.series[on].tolist(), ticks.tolist(), strict=True):
            found.setdefault(series, []).append(tick)
    return found


def headline(request: Request, series: int, ahead: Ranges, n_series: int = 1) -> Html:
    """Speak of the first row, which adds up so many series."""
    horizon, level, total = request.horizon, request.levels[0], ahead.means[0].sum()
    times = request.time(series, 1) + f" to {request.time(series, horizon)}" * (horizon > 1)
    low, high = (rounded(bound) for bound in sums.pair(ahead.total_bounds[:, 0], 0))
    chance = f"{'at least' if high < _FEW else 'about'} {level}% that it will be {between(low, high)}"
    opening = "The chance is"
    if n_series > 1 and not request.is_auto:
        opening = "If the series are independent, the chance is"
    return lead(
        f"In the {request.unit.span('next', horizon)} ({times}), expect a total of ",
        tag("b", "about " * bool(total >= 0.05) + amount(rounded(total))),
        {1: ".", 2: " over both series."}.get(n_series, f" over {n_series:,} series."),
        f" {opening} {chance}." * bool(np.isfinite(low + high)),
    )


def steps_table(request: Request, series: int, ahead: Ranges) -> Html:
    n_steps, noun = min(request.horizon, MOST_STEPS_LISTED), request.unit.noun
    columns = {
        noun.capitalize(): [request.time(series, 1 + step) for step in range(n_steps)],
        "Expected": list(map(amount, ahead.means[0, :n_steps])),
        **_range_columns(request, ahead.bounds[:, 0, :n_steps]),
    }
    label = f"The forecast {noun} by {noun}" + f", for the first {n_steps}" * (n_steps < request.horizon)
    return folded(label, table(columns))


def listed_groups(request: Request) -> Iterator[tuple[str, list[str], NDArray[np.int64], int]]:
    """Yield each grouping's title, the names and rows of its largest groups, and how many groups it has."""
    (index, rows), most = request.groups, MOST_GROUPS // max(len(request.groupings) - 1, 1)
    sizes = request.latest if request.forecast is None else np.nan_to_num(request.means.sum(axis=1))
    for j, grouping in enumerate(() if request.is_lone else request.groupings[1:], 1):
        own, names = index.rows(j), join_parts(index.ids[j])
        order = np.argsort(-np.bincount(rows[:, j], sizes, len(index))[own], kind="stable")[:most]
        yield " and ".join(map(str, grouping)), [str(names[k]) for k in order], own[order], len(own)


def _range_columns(request: Request, bounds: NDArray) -> dict[str, list[str]]:
    return {
        f"{level}% range": list(map(between, *sums.pair(bounds, k))) for k, level in enumerate(request.levels)
    }


def _tiles(request: Request, past: NDArray, is_partial: NDArray, ahead: Ranges) -> Iterator[Tile]:
    horizon, year, total = request.horizon, request.unit.a_year, ahead.means[0].sum()
    widest = between(*sums.pair(ahead.total_bounds[:, 0], len(request.levels) - 1))
    yield request.unit.span("Next", horizon), amount(total), f"{request.levels[-1]}% range: {widest}"
    earlier = {request.unit.span("Last", horizon): horizon}
    if year is not None and horizon < year:
        earlier["The same time last year"] = year - year % 7 * (request.unit.noun == "day")  # and weekdays
    for name, back in earlier.items():
        if back <= len(past) and not np.isnan(counts := past[-back:][:horizon]).all():
            remark = f"the forecast is {_change(total, counts.sum())}" if counts.sum() > 0 else ""
            if is_partial[-back:][:horizon].any() or back - horizon < request.n_incomplete:
                remark = "not all counts are known"
            yield name, amount(np.nansum(counts)), remark


def _change(total: float, before: float) -> str:
    if total >= 3 * before > 0:
        return f"{total / before:,.0f} times as high"
    return compared(over(total, before), "higher", "lower", "the same")


def _cautions(request: Request, members: NDArray) -> Iterator[Html]:
    if n_early := np.count_nonzero(request.is_fitted & ~members):
        share = over(request.latest[request.is_fitted & ~members].sum(), request.latest.sum())
        end = request.time(int(members.argmax()))
        yield caution(
            f"The sums leave out {n_early:,} series whose counts end before {end}",
            f", and which had {percent(share)} of the latest counts" * bool(share > 0),
            ". To include them, make the report with --end common and --gaps zero or --gaps missing.",
        )
    if not request.is_auto and members.sum() > 1:
        yield caution(
            "The ranges of sums are probably too narrow. This model takes the series to be independent, but "
            "real series rise and fall together. A report made with --auto allows for that."
        )


def _groupings(
    request: Request, charts: Charts, series: int, past: NDArray, ahead: Ranges | None
) -> Iterator[Html]:
    last, coming = (request.unit.span(which, request.horizon) for which in ("Last", "Next"))
    narrowest = f"{request.levels[0]}% range"
    for title, names, rows, n_groups in listed_groups(request):
        latest = pd.DataFrame(past[rows, -request.horizon :]).sum(axis=1, min_count=1).to_numpy()
        columns: dict[str, list[Any]] = {"Group": [], last: list(map(amount, latest))}
        remarks, said, figures = [""] * len(rows), "", []
        if ahead is not None:
            totals = ahead.means[rows].sum(axis=1)
            columns |= {coming: list(map(amount, totals))} | _range_columns(
                request, ahead.total_bounds[:, rows]
            )
            columns["Change"] = list(map(_change, totals, latest))
            remarks = list(map("{} ({})".format, columns[coming], columns[narrowest]))
            remarks = np.where(np.isnan(totals), "no forecast", remarks).tolist()
            said = f"Under each name is the total to expect in the {coming.lower()}, with its {narrowest}. "
        for name, row, remark in zip(names, rows, remarks, strict=True):
            facts = [f"{coming}, with the {narrowest}: {remark}."] * bool(remark)
            number = charts.add(
                chart_of(request, name, series, past[row], ahead, row, kind=title, facts=facts)
            )
            columns["Group"].append(link(name, number))
            caption = tag("figcaption", link(name, number), tag("span", remark))
            figures.append(tag("figure", caption, charts.place(number, small=True)))
        yield tag("h3", "By ", tag("bdi", title))
        drawn = f" These are the {MOST_DRAWN} largest of {n_groups:,}." * (n_groups > MOST_DRAWN)
        yield note(said, "Each chart has its own scale.", drawn)
        yield tag("div", *figures[:MOST_DRAWN], class_="grid")
        which = f"All {several(n_groups, 'group')}" if n_groups == len(rows) else f"The {len(rows)} largest"
        yield folded(f"{which} as a table", table(columns))


def link(name: str, chart: int | None) -> Html:
    """Return a name that opens its chart, if the page has one."""
    text = tag("bdi", name)
    return text if chart is None else tag("a", text, href="#find", data_show=chart)
