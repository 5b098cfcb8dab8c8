"""The sections on a panel. Their size does not grow with the number of series."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._data.batch import ragged_positions
from zmscd._engines.status import UNFITTED
from zmscd._frames import future_index
from zmscd._report import series as one_series
from zmscd._report.markup import Html, join, note, number, table, tag, tiles
from zmscd._report.pictures import picture, sparkline
from zmscd._report.request import Request
from zmscd._report.series import Section
from zmscd.plots import _axes

_LISTED, _LISTED_OPEN, _FEATURED = 200, 15, 3
_MEANINGS = {
    "omega": "ω, zero modification",
    "rho": "ρ, persistence",
    "mu": "μ, mean intensity",
    "a": "a, dispersion",
}


def sections(request: Request) -> Iterator[Section]:
    state, batch = request.state, request.batch
    totals = np.add.reduceat(np.nan_to_num(batch.counts), batch.offsets[:-1], dtype=float)
    fitted = state.fits.flags & UNFITTED == 0
    largest = np.lexsort((-totals, ~fitted))[:_LISTED]
    featured = largest[:_FEATURED] if request.featured is None else request.featured
    yield "Overview", join([_facts(request), _sum_of_all(request, fitted)])
    if shared := one_series.in_words(request):
        yield "Model", shared
    yield "Parameters", _parameters(request.panel.params_[fitted], _meanings(request))
    yield (
        "Statuses",
        join([_statuses(request.panel.params_["status"]), *one_series.cautions(request, fitted)]),
    )
    yield "Series", _listing(request, largest, totals)
    yield "In detail", join(_in_detail(request, place, not k) for k, place in enumerate(featured))


def _meanings(request: Request) -> dict[str, str]:
    return _MEANINGS if request.is_parametric else {}


def _facts(request: Request) -> Html:
    calendar, counts = request.state.calendar, request.batch.counts
    observed = int(np.count_nonzero(counts >= 0))
    first, last = int(calendar.first.argmin()), int(calendar.last.argmax())
    facts = {
        "Series": number(len(calendar)),
        "From": calendar.show(calendar.first[first], first),
        "To": calendar.show(calendar.last[last], last),
        "Counts": number(observed),
        **({"Missing": number(len(counts) - observed)} if observed < len(counts) else {}),
        "Zeros": f"{np.count_nonzero(counts == 0) / max(observed, 1):.1%}",
    }
    return tiles(facts)


def _sum_of_all(request: Request, fitted: NDArray) -> Html:
    calendar, batch = request.state.calendar, request.batch
    ticks, _ = ragged_positions(calendar.first, batch.lengths)
    sums = pd.Series(batch.counts, dtype=float).groupby(ticks).sum(min_count=1)
    latest = int(calendar.last.argmax())
    current = np.flatnonzero(fitted & (calendar.last == calendar.last[latest]))
    forecasting = len(current) and not request.lacks_future
    past = calendar.clock.to_pandas(calendar.instants(sums.index.to_numpy(), np.full(len(sums), latest)))
    index = pd.Index(past).append(future_index(calendar.take([latest]), request.horizon, None))

    def draw(axes: NDArray) -> None:
        times, unit = _axes.time_axis(axes[0], index, len(index))
        _axes.draw_steps(axes[0], times[: len(sums)], sums.to_numpy(), "counts")
        if forecasting:
            means = request.forecast(current).mean().sum(axis=0)
            axes[0].plot(times[len(sums) :], means, ".-", markersize=3, color=_axes.ACCENT, label="forecast")
        label = _axes.count_axis(axes[0], log := _axes.is_peaked(sums.to_numpy()))
        if not log:
            axes[0].set_ylim(bottom=0)
        _axes.legend(axes[0])
        _axes.finish(axes[0], "The sum of all series", unit, label)

    parts = [picture("The sum of all series and its forecast", draw, n_points=len(index))]
    if request.lacks_future:
        parts.append(note(one_series.NO_FUTURE))
    elif len(current) < len(calendar):
        parts.append(
            note(f"The forecast adds up the {len(current):,} fitted series that reach the last time.")
        )
    return join(parts)


def _parameters(parameters: pd.DataFrame, meanings: dict[str, str]) -> Html:
    if parameters.empty:
        return note("No series has a fit.")
    numeric = parameters.loc[:, :"status"].iloc[:, :-1]
    spread = np.quantile(numeric, [0.05, 0.25, 0.5, 0.75, 0.95], axis=0, method="nearest")
    columns = dict(zip(["5%", "25%", "Median", "75%", "95%"], spread, strict=True))
    parts = [table({"Across series": [meanings.get(name, str(name)) for name in numeric], **columns})]
    varying = {name: numeric[name][np.isfinite(numeric[name])] for name in meanings if name in numeric}
    if varying := {name: values for name, values in varying.items() if values.nunique() > 1}:
        draw = partial(_draw_histograms, varying)
        histograms = picture("Histograms of the parameters across series", draw, (1, len(varying)))
        parts[:0] = [histograms, note("The first and the last bar also hold the series beyond them.")]
    return join(parts)


def _draw_histograms(parameters: dict[str, pd.Series], axes: NDArray) -> None:
    for ax, (name, values) in zip(axes, parameters.items(), strict=True):
        # A few series on a bound would squeeze all others into one bar.
        low, high = values.quantile(0.02, "lower"), values.quantile(0.98, "higher")
        if name == "omega" and high > -1:
            low = max(low, -1)
        if high - low <= 1e-9 * max(abs(high), 1):
            low, high = low - 0.5, high + 0.5
        logarithmic = name == "mu" and 0 < 30 * low < high
        edges = (np.geomspace if logarithmic else np.linspace)(low, high, 26)
        ax.hist(values.clip(low, high), edges, color=_axes.MODEL, edgecolor="white", linewidth=0.5)
        ax.set_xscale("log" if logarithmic else "linear")
        _axes.whole_ticks(ax.yaxis)
        _axes.finish(ax, _MEANINGS[name], "", "series" if ax is axes[0] else "")


def _statuses(statuses: pd.Series) -> Html:
    parts = statuses.astype(object).str.split("; ").explode()
    tally = parts.value_counts()
    examples = [", ".join(map(str, parts.index[parts == status][:3])) for status in tally.index]
    bounded = any("bound" in status for status in tally.index)
    return join(
        [
            table({"Status": list(tally.index), "Series": tally.to_numpy(), "For example": examples}),
            note(
                "A series may have several.",
                " A parameter on its bound is usual for a short series." * bounded,
            ),
        ]
    )


def _listing(request: Request, places: NDArray, totals: NDArray) -> Html:
    parameters, level = request.panel.params_.iloc[places], request.levels[-1]
    columns: dict[str, Any] = {
        "Series": [tag("bdi", name, class_="id") for name in parameters.index],
        "Latest counts": [sparkline(request.counts(place)) for place in places],
        "Sum": totals[places],
        **{
            title[0]: parameters[name].to_numpy()
            for name, title in _meanings(request).items()
            if name in parameters
        },
    }
    if not request.lacks_future:
        ahead = request.forecast(places)
        low, high = (bound[:, 0] for bound in ahead.interval(level / 100))
        columns["Next mean"] = ahead.mean()[:, 0]
        columns[f"{level}% interval"] = [
            "–" if np.isnan(a) else f"{number(a)} to {number(b)}" for a, b in zip(low, high, strict=True)
        ]
    columns["Status"] = [tag("span", status, class_="status") for status in parameters["status"]]
    parts = [table({name: values[:_LISTED_OPEN] for name, values in columns.items()})]
    if len(places) > _LISTED_OPEN:
        rest = table({name: values[_LISTED_OPEN:] for name, values in columns.items()})
        parts.append(tag("details", tag("summary", f"{len(places) - _LISTED_OPEN} more series"), rest))
    if len(places) < len(totals):
        commands = tag("code", "zmscd fit"), " and ", tag("code", "zmscd forecast")
        parts.append(
            note(f"These are the {len(places)} largest of {len(totals):,}. ", *commands, " list them all.")
        )
    return join(parts)


def _in_detail(request: Request, place: int, opened: bool) -> Html:
    state = request.state
    parts = [note(f"There is no fit: {state.fits[np.array([place])].status[0]}.")]
    if not state.fits.flags[place] & UNFITTED:
        parts = [join([tag("h3", name), body]) for name, body in one_series.sections(request, place, False)]
    heading = tag("summary", tag("bdi", state.ids[place]))
    return tag("details", heading, *parts, class_="series", open="" if opened else None)
