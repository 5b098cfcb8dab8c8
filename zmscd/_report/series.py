"""The sections on one series."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd import diagnostics, plots
from zmscd._estimators import ZeroModifiedEstimator
from zmscd._fitted.columns import interval_bounds
from zmscd._frames import read_future
from zmscd._report.markup import Html, join, note, number, table, tag, tiles
from zmscd._report.pictures import picture
from zmscd._report.request import Request

_MOST_STEPS = 60  # rows in the table of a forecast
Section = tuple[str, Html]
NO_FUTURE = "A forecast needs the future covariates or exposures: give a file of them with --future."


def sections(request: Request, series: int, in_depth: bool = True) -> Iterator[Section]:
    estimator, counts = request.panel[request.state.ids[series]], request.counts(series)
    n = len(counts)
    intensity = picture(
        "The counts and their filtered intensity",
        lambda axes: plots.filtered_intensity(estimator, ax=axes[0]),
        n_points=n,
    )
    yield "Counts", join([_facts(request, series, estimator), intensity])
    yield "Forecast", note(NO_FUTURE) if request.lacks_future else _forecast(request, series, estimator)
    yield "Model", _model(estimator)

    def draw_checks(axes: NDArray) -> None:
        plots.probabilities(estimator, ax=axes[0])
        plots.pit(estimator, ax=axes[1])

    checks = [
        picture("Fitted and observed probabilities, and the PIT histogram", draw_checks, (1, 2)),
        note(
            "The pairs of bars should match. The PIT histogram should be flat: a U shape says that the "
            "forecasts are too narrow, and a hump that they are too wide."
        ),
    ]
    if in_depth:
        checks += [
            picture("The quantile residuals", lambda axes: plots.residuals(estimator, ax=axes), (2, 2), n),
            note("Under the right model the residuals are independent and standard normal."),
        ]
    yield "Checks", join(checks)


def _facts(request: Request, series: int, estimator: ZeroModifiedEstimator) -> Html:
    described, calendar = diagnostics.describe(request.counts(series)), request.state.calendar
    zeros = diagnostics.probabilities(estimator).iloc[0]
    facts = {
        "From": request.when(calendar.first[series], series),
        "To": request.when(calendar.last[series], series),
        "Counts": number(described["observed"]),
        **({"Missing": number(described["missing"])} if described["missing"] else {}),
        "Mean": number(described["mean"]),
        "Zeros, observed": f"{zeros['observed']:.1%}",
        "Zeros, fitted": f"{zeros['fitted']:.1%}",
    }
    return tiles(facts)


def _forecast(request: Request, series: int, estimator: ZeroModifiedEstimator) -> Html:
    one, horizon, levels = request.state.take(np.array([series])), request.horizon, request.levels
    X, exposure = read_future(request.future, one.layout, one.ids, one.calendar, horizon)
    future: dict[str, Any] = {
        "X": None if X is None else pd.DataFrame(X[0], columns=one.layout.covariates),
        "exposure": None if exposure is None else exposure[0],
    }
    fan = picture(
        "The forecast and its intervals",
        lambda axes: plots.forecast(estimator, horizon, level=levels, ax=axes[0], **future),
        n_points=5 * horizon,
    )
    ahead, shown = estimator.forecast(horizon, **future), min(horizon, _MOST_STEPS)
    columns = {
        "Time": [request.when(tick, series) for tick in one.calendar.future_ticks(shown)[0]],
        "Mean": ahead.mean()[:shown],
        "P(0)": ahead.pmf(0)[:shown].round(3),
    }
    bounds = ahead.ppf(np.array(list(interval_bounds(levels).values()))[:, None])[:, :shown]
    for level, low, high in zip(levels, bounds[len(levels) - 1 :: -1], bounds[len(levels) :], strict=True):
        columns[f"{level}% interval"] = [
            f"{number(a)} to {number(b)}" for a, b in zip(low, high, strict=True)
        ]
    label = "The forecast as a table" + (f": the first {shown} steps" if shown < horizon else "")
    total = note(
        f"The mean of the sum over the horizon is {number(ahead.mean().sum())}. "
        "The intervals take the estimates as known."
    )
    return join([fan, total, tag("details", tag("summary", label), table(columns))])


def _model(estimator: ZeroModifiedEstimator) -> Html:
    # The summary escapes the names of covariates itself.
    return tag("div", Html(estimator.summary()._repr_html_()), class_="summary scroll")
