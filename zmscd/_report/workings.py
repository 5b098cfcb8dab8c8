"""The report's last section: how the model works, and what it has learnt."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from zmscd._data.batch import ragged_positions
from zmscd._engines.auto import words as auto_words
from zmscd._frames.dates import MONTHS, WEEKDAYS
from zmscd._report.finder import MOST_IN_FULL
from zmscd._report.markup import Html, folded, join, long_table, note, table, tag
from zmscd._report.request import Request
from zmscd._report.words import compared, percent

_SAMPLED = 30  # of the largest series, whose seasons are shown
_FLAT = 1.1  # the highest season over the lowest, below which there is no pattern to show
_MOST_KINDS, _MOST_EFFECTS, _SMALLEST_KIND = 8, 60, 0.03


def section(request: Request) -> Html:
    state = request.state
    if not request.is_fitted.any():
        return note("No series could be fitted.")
    parts = [*(_auto(request) if request.is_auto else _parametric(request)), *_effects(request)]
    for i in () if request.is_auto else [0] if request.is_lone else request.featured[:MOST_IN_FULL].tolist():
        if request.is_fitted[i]:  # the summary escapes the names of covariates itself
            summary = tag("div", Html(request.summary(i)), class_="summary scroll")
            parts.append(folded(f"For statisticians: the estimates and tests of {request.names[i]}", summary))
    return join([*parts, note(f"The model's technical name is “{state.engine.title(state.fits.spec)}”.")])


def _auto(request: Request) -> Iterator[Html]:
    fits: Any = request.state.fits
    yield tag(
        "p",
        f"The model follows the level of {'the' if request.is_lone else 'each'} series as it drifts, and "
        "gives recent counts more weight than old ones. It allows for seasons, runs of zeros and waves. ",
        "The series learn from each other, which helps most where one has few counts. "
        * (not request.is_lone),
        "The ranges come from how much the counts have varied, so they cannot foresee a new kind of event.",
    )
    if patterns := list(_patterns(request)):
        yield tag("h3", "The seasons that it found")
        yield tag("div", *patterns, class_="grid roomy")
        whose = "" if request.is_lone else f", in the {min(_SAMPLED, request.is_fitted.sum())} largest series"
        yield note(f"Each bar says how far the model puts counts above or below their average{whose}.")
    kinds, best = [], fits.weights().argmax(axis=1)
    for pool, own in fits.by_pool():
        series = np.arange(len(best))[own]
        series = series[request.is_fitted[series]]
        kinds += [(pool, k, series[best[series] == k]) for k in np.unique(best[series]).tolist()]
    kinds = sorted(kinds, key=lambda kind: -len(kind[2]))[:_MOST_KINDS]
    kinds = kinds[:1] + [kind for kind in kinds[1:] if len(kind[2]) >= _SMALLEST_KIND * len(best)]
    levels = fits.levels()
    said = [
        _in_units(request, auto_words.behaviour(pool, k, np.median(levels[own]))) for pool, k, own in kinds
    ]
    if request.is_lone:
        yield tag("p", said[0])
        return
    examples = [request.names[own[request.latest[own].argmax()]] for *_, own in kinds]
    sizes = [f"{len(own):,} series, such as " * (len(own) > 1) for *_, own in kinds]
    columns = {
        "Series": [size + name for size, name in zip(sizes, examples, strict=True)],
        "How they behave": said,
    }
    yield folded("The main kinds of series that it tells apart", table(columns, words=["How they behave"]))


def _in_units(request: Request, sentences: list[str]) -> str:
    text = " ".join(sentences).replace("are excess zeros", "are taken to be 0 whatever the level")
    return re.sub(r"\bstep(?=s?\b)", request.unit.noun, text.replace("a step", request.unit.each))


def _patterns(request: Request) -> Iterator[Html]:
    """Average the model's seasonal factors over the last year, by each part of the calendar."""
    sample = np.sort(request.by_size[: min(_SAMPLED, request.is_fitted.sum())])
    state, batch, year = request.state.take(sample), request.batch.take(sample), request.unit.a_year
    if year is None or year < 4:
        return
    ticks, series = (
        ragged_positions(state.calendar.first, batch.lengths)[0],
        np.arange(len(sample)).repeat(batch.lengths),
    )
    seasons = state.components(batch, None, request.plan.threads)[1]["season"]
    kept = (ticks > state.calendar.last[series] - year) & (seasons > 0)
    times = pd.DatetimeIndex(state.calendar.local_times(ticks[kept], series[kept]))
    hours = [f"{hour}:00" for hour in range(24)]
    parts = {
        "Time of day": (times.hour, hours, year > 400),
        "Day of the week": (times.day_of_week, WEEKDAYS, year > 100),
        "Time of year": (times.month - 1, MONTHS, batch.lengths.max() > year),
    }
    for title, (slots, names, applies) in parts.items():
        factors = pd.Series(seasons[kept]).groupby(np.asarray(slots)).mean()
        if applies and len(factors) > 1 and factors.max() > _FLAT * factors.min():
            yield _bars(title, {names[slot]: value for slot, value in (factors / factors.mean()).items()})


def _bars(title: str, factors: dict[str, float]) -> Html:
    widest, rows = max(abs(value - 1) for value in factors.values()), []
    for name, value in factors.items():
        width = 50 * abs(value - 1) / widest
        bar = tag("i", style=f"width:{width:.0f}%;margin-left:{50 - width * (value < 1):.0f}%")
        change = f"{round(100 * (value - 1)):+,}%".replace("-", "−").replace("+0", "0")
        rows.append(tag("li", tag("span", name), tag("span", bar), tag("span", change)))
    return tag("figure", tag("figcaption", tag("b", title)), tag("ul", *rows, class_="bars"))


def _parametric(request: Request) -> Iterator[Html]:
    state, unit, is_lone = request.state, request.unit, request.is_lone
    columns = state.parameter_columns()
    omega, rho = (float(np.median(columns[name][request.is_fitted])) for name in ("omega", "rho"))
    terms = [
        words
        for words, used in (("a season", state.terms.season_length), ("a trend", state.terms.trend))
        if used
    ]
    sharing = "Each series is fitted alone." if state.pools is None else "The series share how they behave."
    yield tag(
        "p",
        f"The model takes {'the' if is_lone else 'each'} series to have busy and quiet spells around a "
        "long-run average. A forecast starts from the present spell, and returns to that average. ",
        f"It also has {' and '.join(terms)}. " if terms else "It has no season and no trend. ",
        "" if is_lone else sharing,
    )
    subject, halved = (
        "this series" if is_lone else "the typical series",
        np.log(0.5) / np.log(np.clip(rho, 1e-9, 1 - 1e-9)),
    )
    spell = (
        f"is half over in about {unit.steps(round(halved))}"
        if halved >= 1
        else f"hardly outlasts {unit.each}"
    )
    zeros = "Zeros are about as common as chance explains."
    if omega >= 0.02:
        zeros = f"About {percent(omega)} of the {unit.noun}s are 0 however busy the spell is."
    elif omega <= -0.02:
        zeros = "Zeros are rarer than chance explains."
    known = (
        " The ranges take what the model has learnt as certain, so with little history they are too narrow."
    )
    yield tag("p", f"In {subject}, a spell {spell}. {zeros}", known * (state.pools is None))


def _effects(request: Request) -> Iterator[Html]:
    state = request.state
    if not (names := state.layout.covariate_names):
        return
    fits: Any = state.fits
    coefficients = (fits.coefficients() if request.is_auto else fits.coefficients)[request.is_fitted]
    # A coefficient is exactly 0 in a series where its covariate never changed.
    typical = pd.DataFrame(coefficients[:, : len(names)]).replace(0, np.nan).median().fillna(0).to_numpy()
    order = np.argsort(-np.abs(typical), kind="stable")[:_MOST_EFFECTS]
    factors = np.exp(typical[order].clip(max=50))
    columns = {
        "Covariate": [tag("bdi", names[j]) for j in order],
        "Counts are then": [compared(factor, "higher", "lower", "the same") for factor in factors],
    }
    yield tag("h3", "What the covariates do")
    yield tag("div", long_table(columns), class_="narrow")
    yield note(
        "This is the change when a covariate rises by 1, or when a category applies",
        "." if request.is_lone else ", in the typical series.",
        " It is what went together in the past, and need not be a cause.",
    )
