"""The scores of a backtest. Each is a ratio of sums, so any table is made by adding up first."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._data.batch import Batch
from zmscd._fitted.columns import forecast_columns, interval_bounds
from zmscd._forecast import Forecast
from zmscd._panel.forecasts import HUB_QUANTILES
from zmscd._panel.windows import Windows

# A term's name is (whose forecast, on whose steps, what). A baseline's steps are those that it forecast.
Name = tuple[str, str, str]
Terms = dict[Name, NDArray[np.float64]]
MODEL = "model"
_CELLS_AT_ONCE = 1 << 18  # each has about 25 quantiles


class Tally(NamedTuple):
    """A window's terms, added up over its steps and over its rows."""

    by_row: Terms
    by_step: Terms


class Actual(NamedTuple):
    """By row and step. ``counts`` are NaN where they are not to be scored."""

    counts: NDArray[np.float64]
    closed: NDArray[np.bool_]
    baselines: Mapping[str, NDArray[np.float64]]


def tally(
    forecast: Forecast, actual: Actual, past: Batch, windows: Windows, alias: str
) -> tuple[dict[str, NDArray], NDArray[np.bool_], Tally]:
    """Return the forecast's columns, the marks of the scored steps, and the sums."""
    columns, y = forecast_columns(forecast, windows.levels, alias), np.nan_to_num(actual.counts)
    means, found = columns[alias], Tally({}, {})
    scored, lead = ~np.isnan(actual.counts) & ~np.isnan(means), (windows.lead_time or windows.horizon) - 1

    def add(whose: str, steps: str, terms: Iterable[tuple[str, NDArray]]) -> None:
        for what, values in terms:
            name, is_total = (whose, steps, what), what.startswith("total")
            found.by_row[name] = values[:, lead].copy() if is_total else values.sum(axis=1)
            found.by_step[name] = values.sum(axis=0)

    add(MODEL, MODEL, _errors(means, y, scored))
    losses = _losses(forecast, y, columns, windows, alias)
    add(MODEL, MODEL, ((what, np.where(scored, loss, 0)) for what, loss in losses))
    if windows.lead_time is not None:
        known = (scored | actual.closed)[:, : lead + 1].all(axis=1) & scored[:, : lead + 1].any(axis=1)
        add(MODEL, MODEL, _total_losses(forecast, y, known, windows))
    for name, values in actual.baselines.items():
        both = scored & ~np.isnan(values)
        add(name, name, _errors(values, y, both))
        add(MODEL, name, _errors(means, y, both))
    scale = _mean_squared_change(past) * scored.sum(axis=1)
    found.by_row[MODEL, MODEL, "rmsse"] = np.sqrt(ratio(found.by_row[MODEL, MODEL, "squared"], scale, 0))
    found.by_row[MODEL, MODEL, "n_scaled"] = scale > 0
    return columns, scored, found


def added(parts: Iterable[Terms]) -> Terms:
    first, *others = parts
    return {name: sum((other[name] for other in others), values) for name, values in first.items()}


def once_a_series(terms: Terms) -> Terms:
    """Let ``rmsse`` count once for each series, where their sums are added up further."""
    total, n = (MODEL, MODEL, "rmsse"), (MODEL, MODEL, "n_scaled")
    return {**terms, total: ratio(terms[total], terms[n], 0), n: np.sign(terms[n])}


def added_by(groups: NDArray, terms: Terms) -> Terms:
    return {name: np.bincount(groups, values).astype(np.float64) for name, values in terms.items()}


def score_table(terms: Terms, windows: Windows, baselines: Sequence[str], index: Any) -> pd.DataFrame:
    """The scores up to ``n`` keep their places, since scripts may count columns."""
    own = {what: values for (whose, steps, what), values in terms.items() if whose == steps == MODEL}
    coverages = [f"coverage-{level}" for level in windows.levels]

    def means(names: Iterable[str], over: str = "n") -> dict[str, NDArray]:
        return {name: ratio(own[name], own[over]) for name in names if name in own}

    errors = _error_scores(terms, MODEL, MODEL)
    scores = means(["log_score", "rps", "pinball"]) | means(["rmsse"], "n_scaled") | means(coverages)
    scores |= {"n": own["n"].astype(np.int64)} | {name: errors[name] for name in ("bias", "wape", "rmse")}
    scores |= means(["wis", "log_wis"]) | {"total_wape": errors["total_wape"]}
    scores["n_totals"] = own["total_n"].astype(np.int64)
    if windows.lead_time is not None:
        scores |= means([f"total_{name}" for name in ("wis", *coverages)], "total_n_complete")
        scores["n_complete"] = own["total_n_complete"].astype(np.int64)
    return pd.DataFrame(scores | {f"vs_{name}": _relative_error(terms, name) for name in baselines}, index)


def baseline_table(terms: Terms, per_series: pd.DataFrame, baselines: Sequence[str]) -> pd.DataFrame:
    """``terms`` are the sums of everything, with one entry each."""
    rows = []
    for name in baselines:
        relative, row = per_series[f"vs_{name}"], _error_scores(terms, name, name)
        row |= {f"model_{score}": value for score, value in _error_scores(terms, MODEL, name).items()}
        tallies = {"better": relative < 1, "worse": relative > 1, "n_series": relative.notna()}
        counted = {key: marks.sum() for key, marks in tallies.items()} | {"n": int(terms[name, name, "n"][0])}
        rows.append({score: value[0] for score, value in row.items()} | counted)
    return pd.DataFrame(rows, pd.Index(baselines, name="baseline"))


def ratio(top: NDArray, bottom: NDArray, otherwise: float = np.nan) -> NDArray[np.float64]:
    return np.divide(top, bottom, out=np.full(len(top), float(otherwise)), where=bottom > 0)


def _error_scores(terms: Terms, whose: str, steps: str) -> dict[str, NDArray]:
    def of(top: str, bottom: str) -> NDArray:
        return ratio(terms[whose, steps, top], terms[whose, steps, bottom])

    return {
        "rmse": np.sqrt(of("squared", "n")),
        "wape": of("absolute", "count"),
        "bias": of("error", "count"),
        "total_wape": of("total_absolute", "total_count"),
    }


def _relative_error(terms: Terms, baseline: str) -> NDArray[np.float64]:
    """Return the model's root mean squared error over the baseline's. Two faultless forecasts are level."""
    ours, theirs = terms[MODEL, baseline, "squared"], terms[baseline, baseline, "squared"]
    relative = np.where(ours == theirs, 1, np.sqrt(ratio(ours, theirs, np.inf)))
    return np.where(terms[baseline, baseline, "n"] > 0, relative, np.nan)


def _errors(means: NDArray, y: NDArray, scored: NDArray) -> Iterator[tuple[str, NDArray]]:
    """Yield terms by row and step. Those of totals are for the sum of the scored steps up to each."""
    errors, counts = np.where(scored, means - y, 0), y * scored
    yield from (("n", scored), ("count", counts), ("error", errors))
    yield from (("absolute", np.abs(errors)), ("squared", errors**2))
    yield "total_n", np.logical_or.accumulate(scored, axis=1)
    yield "total_count", counts.cumsum(axis=1)
    yield "total_absolute", np.abs(errors.cumsum(axis=1))


def _losses(
    forecast: Forecast, y: NDArray, columns: Mapping[str, NDArray], windows: Windows, alias: str
) -> Iterator[tuple[str, NDArray]]:
    yield "log_score", -forecast.logpmf(y)
    yield "rps", forecast._rps(y)
    asked, losses = sorted({*windows.quantiles, *HUB_QUANTILES}), np.empty((3, *y.shape))
    at_once = max(_CELLS_AT_ONCE // windows.horizon, 1)
    for first in range(0, len(y), at_once):
        rows = np.arange(first, min(first + at_once, len(y)))
        found = forecast._take(rows, windows.horizon).ppf(np.array(asked)[:, None, None])
        points, counts = dict(zip(asked, found, strict=True)), y[rows]
        losses[0, rows] = _pinball(counts, {p: points[p] for p in windows.quantiles})
        losses[1, rows] = _interval_score(counts, points)
        losses[2, rows] = _interval_score(np.log1p(counts), {p: np.log1p(points[p]) for p in HUB_QUANTILES})
    yield from zip(("pinball", "wis", "log_wis"), losses, strict=True)
    for level in windows.levels:
        low, high = (columns[f"{alias}-{side}-{level}"] for side in ("lo", "hi"))
        yield f"coverage-{level}", (low <= y) & (y <= high)


def _total_losses(
    forecast: Forecast, y: NDArray, complete: NDArray, windows: Windows
) -> Iterator[tuple[str, NDArray]]:
    """Score the distribution of the lead time's total where all of it is known. Other steps get 0."""
    assert windows.lead_time is not None
    lead, rows, bounds = windows.lead_time, np.flatnonzero(complete), interval_bounds(windows.levels, "")
    asked, totals = sorted({*HUB_QUANTILES, *bounds.values()}), y[rows, :lead].sum(axis=1)
    found = np.empty((len(asked), 0))
    if len(rows):
        found = forecast._take(rows, lead).total().ppf(np.array(asked)[:, None])
    points = dict(zip(asked, found, strict=True))
    losses = {"n_complete": np.ones(len(rows)), "wis": _interval_score(totals, points)}
    for level in windows.levels:
        low, high = (points[bounds[f"-{side}-{level}"]] for side in ("lo", "hi"))
        losses[f"coverage-{level}"] = (low <= totals) & (totals <= high)
    for what, loss in losses.items():
        values = np.zeros(y.shape)
        values[rows, lead - 1] = loss
        yield f"total_{what}", values


def _pinball(y: NDArray, points: Mapping[float, NDArray]) -> NDArray[np.float64]:
    total = np.zeros(y.shape)
    for p, point in points.items():
        excess = y - point
        total += np.maximum(p * excess, (p - 1) * excess)
    return total / len(points)


def _interval_score(y: NDArray, points: Mapping[float, NDArray]) -> NDArray[np.float64]:
    """The weighted interval score of a median and 11 intervals is twice their mean pinball loss."""
    return 2 * _pinball(y, {p: points[p] for p in HUB_QUANTILES})


def _mean_squared_change(batch: Batch) -> NDArray[np.float64]:
    """Average over neighbouring steps that are both observed; 0 if there are none. No series is empty."""
    squares = np.diff(batch.counts, prepend=np.nan) ** 2
    squares[batch.offsets[:-1]] = np.nan
    total, pairs = (
        np.add.reduceat(v, batch.offsets[:-1]) for v in (np.nan_to_num(squares), 1 * (squares >= 0))
    )
    return ratio(total, pairs, otherwise=0)
