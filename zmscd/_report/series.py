"""The sections on one series."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd import diagnostics, plots
from zmscd._engines.warnings import remedies
from zmscd._fitted.columns import interval_bounds
from zmscd._frames import read_future
from zmscd._report.markup import Html, join, note, number, table, tag, tiles
from zmscd._report.pictures import picture
from zmscd._report.request import Request
from zmscd.plots._axes import is_peaked

_MOST_STEPS = 60  # rows in the table of a forecast
_MOST_COMPONENT_STEPS = 750  # past which a weekly pattern blurs
Section = tuple[str, Html]
NO_FUTURE = "A forecast needs the future covariates or exposures: give a file of them with --future."


def sections(request: Request, series: int, in_depth: bool = True) -> Iterator[Section]:
    estimator, counts = request.panel[request.state.ids[series]], request.counts(series)
    n = len(counts)
    # The linear filter of "ef" has one variance at all levels, which says little of a series with peaks.
    if request.is_parametric and not is_peaked(counts):
        description, plot = "The counts and their filtered intensity", plots.filtered_intensity
    else:
        description, plot = "The counts and their one-step forecasts", plots.fitted
    drawn = picture(description, lambda axes: plot(estimator, ax=axes[0]), n_points=3 * n)
    yield "Counts", join([_facts(request, series, estimator), *cautions(request, [series]), drawn])
    yield "Forecast", note(NO_FUTURE) if request.lacks_future else _forecast(request, series, estimator)
    if not request.is_parametric:
        yield "Components", _components(estimator, n)
    if request.is_parametric or len(request.state) == 1:  # the series of a panel share AutoZM's classes
        yield "Model", _model(request, estimator)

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


def cautions(request: Request, series: Any) -> list[Html]:
    """Say, before any forecast, where the model does not fit these series or was changed for them."""
    sentences = remedies(int(np.bitwise_or.reduce(request.state.fits.flags[series])))
    return [tag("p", " ".join(sentences), class_="caution")] if sentences else []


def _facts(request: Request, series: int, estimator: Any) -> Html:
    described, calendar = diagnostics.describe(request.counts(series)), request.state.calendar
    zeros = diagnostics.probabilities(estimator).iloc[0]
    facts = {
        "From": calendar.show(calendar.first[series], series),
        "To": calendar.show(calendar.last[series], series),
        "Counts": number(described["observed"]),
        **({"Missing": number(described["missing"])} if described["missing"] else {}),
        "Mean": number(described["mean"]),
        "Zeros, observed": f"{zeros['observed']:.1%}",
        "Zeros, fitted": f"{zeros['fitted']:.1%}",
    }
    return tiles(facts)


def _forecast(request: Request, series: int, estimator: Any) -> Html:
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
        "Time": [one.calendar.show(tick, 0) for tick in one.calendar.future_ticks(shown)[0]],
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
        f"The mean of the sum over the horizon is {number(ahead.mean().sum())}.",
        " The intervals take the estimates as known." * (request.state.pools is None),
    )
    return join([fan, total, tag("details", tag("summary", label), table(columns))])


def _components(estimator: Any, n: int) -> Html:
    description = "The level, the seasonal and covariate factors, and the chance of an excess zero"
    shown = min(n, _MOST_COMPONENT_STEPS)
    drawn = picture(
        description, lambda axes: plots.components(estimator, history=shown, ax=axes), (3, 1), 4 * shown
    )
    words = "The expected count is the level times the factors and any exposure, less the excess zeros."
    return join([drawn, note(words, f" These are the last {shown} steps." * (shown < n))])


def _model(request: Request, estimator: Any) -> Html:
    if not request.is_parametric:
        return in_words(request)
    # The summary escapes the names of covariates itself.
    return tag("div", Html(estimator.summary()._repr_html_()), class_="summary scroll")


def in_words(request: Request) -> Html:
    """Return what the series have learnt together."""
    return join(tag("p", paragraph) for paragraph in request.panel.summary().notes)
