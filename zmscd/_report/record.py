"""The report's second section: how well such forecasts did in the past."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._panel.backtest import Backtest
from zmscd._panel.simple_forecasts import OWN, SimpleForecasts
from zmscd._panel.verdict import best_baseline, verdict
from zmscd._report import outlook, sums
from zmscd._report.charts import MOST_STEPS, Chart, Charts
from zmscd._report.markup import Html, Tile, caution, folded, join, lead, long_table, note, table, tag
from zmscd._report.request import Request
from zmscd._report.trials import Trials
from zmscd._report.words import amount, compared, over, percent, several

_WORSE = 1.05  # times a baseline's error
_TOO_FEW_INSIDE = 0.1  # below a range's level


def tile(request: Request, trials: Trials) -> list[Tile]:
    """Return one for the first section, if there is anything to say."""
    if not trials.each or not np.isfinite(miss := _group_errors(trials, np.zeros(1, dtype=int))[0][0]):
        return []
    remark = f"for such a total, in {several(len(trials.each), 'trial')} on the past"
    return [("Average miss", percent(miss), remark)]


def doubts(request: Request, trials: Trials) -> list[Html]:
    """Return any bad news, which belongs beside the forecast."""
    if (result := trials.result) is None:
        return []
    found, best, level = [], best_baseline(result.baselines), request.levels[-1]
    if OWN in result.baselines.index and result.overall[f"vs_{OWN}"] > _WORSE:
        found.append(f"{baseline_titles(request, result)[OWN]} did better")
    if best is not None and result.overall[f"vs_{best}"] > _WORSE:
        found.append("a rule of thumb did better")
    shares = {"single counts": result.overall[f"coverage-{level}"]}
    shares |= {} if request.is_lone else {"sums": _inside(trials, len(request.levels) - 1)}
    what, share = min(shares.items(), key=lambda pair: np.nan_to_num(pair[1], nan=1))
    if share < level / 100 - _TOO_FEW_INSIDE:
        found.append(f"only {percent(share)} of the {what} fell inside the {level}% range")
    words = f" In trials on the past, {', and '.join(found)}."
    return [caution(tag("b", "Use this forecast with care."), words)] * bool(found)


def section(request: Request, trials: Trials, charts: Charts) -> Html:
    if (result := trials.result) is None:
        return caution(trials.excuse, " So nothing here shows how far to trust the forecast.")
    titles, layout = baseline_titles(request, result), request.state.layout
    method = (
        f"To find out, the model was taken back to {several(trials.n_origins, 'earlier time')}. It saw only "
        f"the counts up to then, forecast the {request.unit.span('next', request.horizon)}, and was compared "
        "with what happened. Simple rules of thumb got the same task."
    )
    if layout.covariates or layout.exposure is not None:
        method += " The model was given the covariates and exposures that really followed."
    if result.overall["n"] < trials.n_steps:
        method += " Counts that were missing or only lower bounds are left out, and so are their forecasts."
    return join(
        [
            lead(verdict(result.baselines, titles, measure="typical error", rule="rule of thumb")),
            tag("p", method),
            *_pictures(request, trials, charts),
            tag("h3", "Beside other ways to forecast"),
            *_comparisons(request, trials, result, titles),
            tag("h3", "Did the ranges hold?"),
            *_coverage(request, trials, result),
            *_details(request, trials, result),
        ]
    )


def baseline_titles(request: Request, result: Backtest) -> dict[str, str]:
    simple = SimpleForecasts.of(request.plan, request.state.calendar, request.origins.get("moving_average"))
    titles = {
        "last_count": "repeating the last count",
        "seasonal_naive": f"repeating the count of {request.unit.steps(simple.season or 0)} before",
        "moving_average": f"the average of the {request.unit.span('last', simple.average)}",
        OWN: f"the forecasts in “{request.origins.get('compare')}”",
    }
    return {name: titles[name] for name in result.baselines.index}


def _pictures(request: Request, trials: Trials, charts: Charts) -> Iterator[Html]:
    if not (shown := trials.each[-outlook.MOST_DRAWN :]):
        return
    calendar, figures = request.state.calendar, []
    series = int(sums.in_sums(request.state, request.is_fitted).argmax())
    last, context = int(calendar.last[series]), min(max(request.horizon, 8), MOST_STEPS)
    past = sums.past(request, last - shown[0].origin + context, whole_only=True)[0][0]
    for origin, forecast, counts, _ in shown:
        before = past[: max(len(past) - (last - origin), 0)][-context:]
        name, means = f"From {calendar.show(origin + 1, series)}", forecast.means[0]
        number = charts.add(Chart(name, series, origin, before, means, forecast.bounds[:, 0], counts[0]))
        expected, total = np.nansum(means), np.nansum(counts[0])
        remark = f"Forecast {amount(expected)}, actual {amount(total)}"
        lean = f": {_lean(over(expected, total))}" * bool(total > 0)
        caption = tag("figcaption", tag("b", name), lean, tag("span", remark))
        figures.append(tag("figure", caption, charts.place(number, small=True)))
    yield tag("h3", "The trials" if request.is_lone else "The trials, for all series together")
    yield tag("div", class_="legend", data_legend="")
    yield tag("div", *figures, class_="grid roomy")
    if len(shown) < len(trials.each):
        yield note(f"These are the latest {len(shown)} of {len(trials.each)}.")


def _comparisons(
    request: Request, trials: Trials, result: Backtest, titles: dict[str, str]
) -> Iterator[Html]:
    """The user's own forecasts have gaps, so they get a table in which the model has the same."""
    found, n_counts = result.baselines[result.baselines["n"] > 0], result.overall["n"]
    if OWN in found.index:
        yield _comparison(request, trials, found.loc[[OWN]], titles)
        if (n := found.loc[OWN, "n"]) < n_counts:
            yield note(f"Both are judged on the {n:,} of {n_counts:,.0f} counts that have such a forecast.")
    if len(simple := found.drop(OWN, errors="ignore")):
        yield _comparison(request, trials, simple, titles)
    yield note(
        "Lower is better. The typical error is the root mean squared error of single counts. A miss is the "
        "size of the errors as a share of what was counted (WAPE), and is smaller for a total, in which "
        "errors partly cancel. Where most counts are 0, a useless forecast of 0 has a small miss, so the "
        "typical error decides which forecast is better."
    )


def _comparison(request: Request, trials: Trials, rows: pd.DataFrame, titles: dict[str, str]) -> Html:
    def column(score: str, show: Callable[[float], str]) -> list[str]:
        return list(map(show, [rows[f"model_{score}"].iloc[0], *rows[score]]))

    unit, names, one = request.unit, list(rows.index), "one series, " * (not request.is_lone)
    step, span = (unit.steps(n).replace(" ", "\N{NO-BREAK SPACE}", 1) for n in (1, request.horizon))
    whose = [titles[name][0].upper() + titles[name][1:] for name in names]
    columns: dict[str, Sequence[Any]] = {"Forecast": [tag("b", "The model"), *whose]}
    columns["Typical error"] = column("rmse", lambda value: f"{value:,.{0 if value >= 100 else 2}f}")
    columns[f"Miss: {one}{step}"] = column("wape", percent)
    if request.horizon > 1:
        columns[f"Miss: {one}{span}"] = column("total_wape", percent)
    if not request.is_lone:
        misses = [_whole_miss(trials, names[0], 1), *(_whole_miss(trials, name, 0) for name in names)]
        columns[f"Miss: all series, {span}"] = list(map(percent, misses))
    columns["Too high or low"] = column("bias", lambda bias: _lean(1 + bias))
    if not request.is_lone:
        tallies = zip(rows["better"], rows["n_series"], strict=True)
        columns["The model did better on"] = ["", *(f"{a:,} of {n:,} series" for a, n in tallies)]
    return table(columns)


def _coverage(request: Request, trials: Trials, result: Backtest) -> Iterator[Html]:
    columns = {"Range": [f"{level}%" for level in request.levels]}
    columns["Counts inside it"] = [percent(result.overall[f"coverage-{level}"]) for level in request.levels]
    if not request.is_lone and trials.each:
        columns["Sums of all series inside it"] = [
            percent(_inside(trials, k)) for k in range(len(request.levels))
        ]
    yield tag("div", table(columns), class_="narrow")
    expected, found = trials.zeros / result.overall["n"]
    yield note(
        "A range should hold about its own share. It holds more where counts are small, since its ends are "
        "whole numbers. A few trials can also be lucky or unlucky.",
        f" The model expected {percent(expected)} of the counts to be 0, and {percent(found)} were."
        * bool(max(expected, found) >= 0.02),
    )


def _details(request: Request, trials: Trials, result: Backtest) -> Iterator[Html]:
    unit, level = request.unit, request.levels[0]
    if request.horizon > 1:
        steps = result.per_horizon.iloc[: outlook.MOST_STEPS_LISTED]
        columns = {
            f"{unit.noun.capitalize()}s ahead": list(map(str, steps.index)),
            "Miss": list(map(percent, steps["wape"])),
            "Miss for the total so far": list(map(percent, steps["total_wape"])),
            "Too high or low": [_lean(1 + bias) for bias in steps["bias"]],
            f"Inside the {level}% range": list(map(percent, steps[f"coverage-{level}"])),
        }
        yield folded("By how far ahead the forecast looked", table(columns))
    for title, names, rows, _ in outlook.listed_groups(request) if trials.each else ():
        misses, leans = _group_errors(trials, rows)
        groups: dict[str, Sequence[Any]] = {
            "Group": [tag("bdi", name) for name in names],
            f"Miss for its total of {unit.steps(request.horizon)}": list(map(percent, misses)),
            "Too high or low": list(map(_lean, leans)),
            f"Inside the {level}% range": [percent(_inside(trials, 0, row)) for row in rows],
        }
        yield folded(f"By {title}", long_table(groups))


def _lean(relative: float) -> str:
    if relative >= 3:
        return f"{relative:,.0f} times too high"
    return compared(relative, "too high", "too low", "on target")


def _group_errors(trials: Trials, rows: NDArray) -> tuple[list[float], list[float]]:
    """Return the WAPE of the groups' totals, and their forecasts over their counts."""
    expected = np.array([np.nansum(trial.forecast.means[rows], axis=1) for trial in trials.each])
    totals = np.array([np.nansum(trial.counts[rows], axis=1) for trial in trials.each])
    misses, counted = np.abs(expected - totals).sum(axis=0), totals.sum(axis=0)
    return list(map(over, misses, counted)), list(map(over, expected.sum(axis=0), counted))


def _whole_miss(trials: Trials, baseline: str, whose: int) -> float:
    totals = np.array([trial.beside[baseline] for trial in trials.each]).reshape(-1, 3)
    return over(np.abs(totals[:, whose] - totals[:, 2]).sum(), totals[:, 2].sum())


def _inside(trials: Trials, k: int, row: int = 0) -> float:
    """Return the share of a group's sums inside the ``k``-th range."""
    n_inside = n_sums = 0
    for _, forecast, counts, _ in trials.each:
        low, high = sums.pair(forecast.bounds[:, row], k)
        n_inside += int(np.sum((low <= counts[row]) & (counts[row] <= high)))
        n_sums += int(np.sum(~np.isnan(counts[row] + low)))
    return over(n_inside, n_sums)
