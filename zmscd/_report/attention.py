"""The report's third section: the series that need attention, and why."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from zmscd._core.codes import Flag
from zmscd._fitted.wild import latest_wild
from zmscd._panel.verdict import best_baseline
from zmscd._report.markup import Html, caution, join, lead, long_table, tag
from zmscd._report.outlook import link
from zmscd._report.record import baseline_titles
from zmscd._report.request import Request
from zmscd._report.sums import in_sums
from zmscd._report.trials import Trials
from zmscd._report.words import amount, several

MOST_LISTED = 500  # for each concern
_LISTED_OPEN = 5
_MUCH_WORSE = 1.5  # times a baseline's error, where the model's is also above one count
_NO_FORECAST = {
    Flag.INVALID: "Some of its values are not valid.",
    Flag.NO_DATA: "It has no counts.",
    Flag.TOO_LARGE: "Its counts are too large for --method ml.",
}
_MISFITS = {
    Flag.MISFIT_RECENT: "Its latest counts are at another level than the earlier ones.",
    Flag.MISFIT_SEASON: "It has a season that the model leaves out.",
    Flag.MISFIT_TREND: "It has a trend that the model leaves out.",
    Flag.MISFIT_MEAN: "The model's average is far from that of the counts.",
    Flag.MISFIT_ZEROS: "It is 0 more or less often than the model expects.",
}
_DOUBTS = {
    Flag.WILD_COVARIATE: "A covariate has a value far beyond its others, which was left out.",
    Flag.FALLBACK: "The usual fit failed, and a simpler one stands in its place.",
    Flag.NOT_CONVERGED: "The search for the best fit did not settle.",
    Flag.SHRUNK: "The counts say too little about a trend, season or covariate, so its effect was damped.",
}


class Concern(NamedTuple):
    """``why`` gives the facts of one of the ``marked`` series, and ``advice`` holds for them all."""

    title: str
    marked: NDArray[np.bool_]
    why: Callable[[int], str]
    advice: str


def concerns_of(request: Request, trials: Trials) -> list[Concern]:
    """Return those that some series has, the gravest first."""
    found = [*_of_counts(request, trials), *_of_fits(request, trials)]
    return [each for each in found if each.marked.any()]


def listed(request: Request, concern: Concern) -> NDArray[np.int64]:
    return request.by_size[concern.marked[request.by_size]][:MOST_LISTED]


def section(request: Request, concerns: Sequence[Concern], charts: Mapping[int, int]) -> Html:
    """``charts`` has the number of each series' chart."""
    if not concerns:
        return lead("Nothing stands out in this series." if request.is_lone else "No series stands out.")
    if request.is_lone:
        return join(cautions(concerns, 0))
    n_marked, n_series = np.any([each.marked for each in concerns], axis=0).sum(), len(request.state)
    who = f"All {n_series:,}" if n_marked == n_series else f"{n_marked:,} of the {n_series:,}"
    parts = [lead(f"{who} series {'is' if n_marked == 1 else 'are'} worth a look.")]
    for concern in concerns:
        places, n = listed(request, concern).tolist(), int(concern.marked.sum())
        names = [link(request.names[i], charts.get(i)) for i in places]
        columns = {"Series, the largest first": names, "Why": list(map(concern.why, places))}
        parts += [
            tag("h3", f"{concern.title}: {n:,} series"),
            tag("p", concern.advice, f" The {len(places):,} largest are listed." * (len(places) < n)),
            tag("div", long_table(columns, ["Why"], _LISTED_OPEN), class_="reasons"),
        ]
    return join(parts)


def cautions(concerns: Sequence[Concern], series: int) -> Iterator[Html]:
    for each in concerns:
        if each.marked[series]:
            yield caution(tag("b", f"{each.title}."), f" {each.why(series)} {each.advice}")


def _of_counts(request: Request, trials: Trials) -> Iterator[Concern]:
    state, fitted = request.state, request.is_fitted
    calendar, places, wild = state.calendar, np.arange(len(state)), latest_wild(state)
    yield Concern(
        "No forecast",
        ~fitted,
        lambda i: _said(request, _NO_FORECAST, i)[0],
        "Such a series is in no sum and gets no order.",
    )
    if (alarms := request.alarms) is not None:
        latest = alarms.rows.set_axis(alarms.series).loc[lambda rows: ~rows.index.duplicated(keep="last")]
        counts, usual = latest[state.layout.count].to_dict(), latest["expected"].to_dict()
        yield Concern(
            "Alarm",
            np.isin(places, latest.index[latest["alarm"].astype(bool)]),
            lambda i: f"Its latest count is {amount(counts[i])}, where {amount(usual[i])} is usual.",
            "Counts are unusually high for the season. The section on alarms says since when.",
        )
    yield Concern(
        "Possible typing error",
        fitted & (wild[:, 0] > 0),
        lambda i: f"It has a count of {amount(wild[i, 0])} at {calendar.show(int(wild[i, 1]), i)}.",
        "One count is far above all others, and the model left it out. Check whether it is real.",
    )
    stopped = _having(request, Flag.DISCONTINUED)
    yield Concern(
        "Seems to have stopped",
        stopped,
        lambda i: _stopped(request, i),
        "The forecast is now low. Check whether it has ended, or is only out of stock or unreported.",
    )
    for title, side in (("Far above its last forecast", 1), ("Far below its last forecast", -1)):
        found = [i for i, each in trials.surprises.items() if np.sign(each.total - each.expected) == side]
        yield Concern(
            title,
            np.isin(places, found) & ~stopped,
            lambda i: _surprised(request, trials, i),
            "The new forecast has taken these counts in. Find out whether their cause will last.",
        )
    yield Concern(
        "Ends early",
        fitted & ~in_sums(state, fitted),
        lambda i: f"Its counts end at {request.time(i)}.",
        f"The forecast is for the {request.unit.noun}s after the series' own end, and is in no sum.",
    )


def _of_fits(request: Request, trials: Trials) -> Iterator[Concern]:
    if (result := trials.result) is not None and (best := best_baseline(result.baselines)) is not None:
        scores, title = result.per_series.reindex(request.state.ids), baseline_titles(request, result)[best]
        relative, errors = scores[f"vs_{best}"].to_numpy(), scores["rmse"].to_numpy()
        yield Concern(
            "A rule of thumb did better",
            (relative >= _MUCH_WORSE) & (errors > 1),
            lambda i: (
                f"The typical error was {amount(errors[i])}, against {amount(errors[i] / relative[i])}."
            ),
            f"In the trials, {title} did much better than the model. Check this forecast by eye.",
        )
    for title, words, advice in (
        (
            "The model fits badly",
            _MISFITS,
            "The forecast may mislead. A report made with --auto may do better.",
        ),
        ("Doubtful fit", _DOUBTS, "Check this forecast by eye."),
    ):
        why = partial(lambda words, i: " ".join(_said(request, words, i)), words)
        yield Concern(title, _having(request, *words), why, advice)
    young, shares = _having(request, Flag.TOO_SHORT, Flag.FROM_PANEL), request.state.pools is not None
    yield Concern(
        "Little history",
        young,
        lambda i: f"It has {several(int(np.sum(request.counts(i) >= 0)), 'count')}.",
        "The forecast leans on the other series."
        if shares and not request.is_lone
        else "The forecast is rough.",
    )
    yield Concern(
        "Always 0",
        _having(request, Flag.ALL_ZERO) & ~young,
        lambda i: f"All its {np.count_nonzero(request.counts(i) >= 0):,} counts are 0.",
        "The forecast is 0 too, or nearly.",
    )


def _having(request: Request, *any_of: Flag) -> NDArray[np.bool_]:
    return request.is_fitted & (request.state.fits.flags & sum(map(int, any_of)) != 0)


def _said(request: Request, words: Mapping[Flag, str], series: int) -> list[str]:
    return [text for flag, text in words.items() if request.state.fits.flags[series] & int(flag)]


def _stopped(request: Request, series: int) -> str:
    counts, unit = request.counts(series), request.unit
    if not len(above := np.flatnonzero(counts > 0)):
        return "Its counts are all 0."
    before, silence = counts[: above[-1] + 1][-max(unit.a_year or 52, 12) :], len(counts) - 1 - above[-1]
    average = amount(np.nanmean(before))
    return f"It has had nothing for {unit.steps(silence)}, after an average of {average} {unit.each}."


def _surprised(request: Request, trials: Trials, series: int) -> str:
    total, expected, origin = trials.surprises[series]
    return (
        f"It had {amount(total)} in the {request.unit.steps(request.horizon)} from "
        f"{request.state.calendar.show(origin + 1, series)}, where the model had expected {amount(expected)}."
    )
