"""The page around the sections."""

from __future__ import annotations

import base64
import hashlib
from collections.abc import Iterator
from importlib.resources import files

from zmscd import __version__
from zmscd._report import attention, decisions, finder, outlook, record, workings
from zmscd._report.charts import Charts
from zmscd._report.markup import Html, join, note, tag
from zmscd._report.request import Request
from zmscd._report.trials import Trials

MOST_BYTES = 10_000_000
# Even a name that slipped through unescaped could run and fetch nothing.
_POLICY = "default-src 'none'; style-src 'unsafe-inline'; script-src 'sha256-{}'; base-uri 'none'"


def render(request: Request) -> str:
    charts = Charts(request)
    sections = list(_sections(request, charts))
    style, script = (
        files(__package__).joinpath(name).read_text("utf-8") for name in ("style.css", "page.js")
    )
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=_POLICY.format(digest)),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", request.title),
        tag("style", Html(style)),
    )
    links = (tag("a", short, href=f"#{key}") for key, short, *_ in sections)
    unseen = tag("div", note("The charts need a browser that runs scripts."), class_="no-script")
    body = join(
        [
            tag(
                "header", tag("h1", request.title), tag("p", *_subtitle(request)), tag("nav", *links), unseen
            ),
            tag(
                "main", *(tag("section", tag("h2", title), part, id=key) for key, _, title, part in sections)
            ),
            tag("footer", f"Made with zmscd {__version__}"),
        ]
    )

    def page(data: Html) -> str:
        scripts = tag("script", data, type="application/json", id="data"), tag("script", Html(script))
        return f"<!DOCTYPE html>\n{tag('html', head, tag('body', body, *scripts), lang='en')}\n"

    return page(charts.as_json(MOST_BYTES - len(page(Html()).replace("\n", "\r\n").encode())))


def _sections(request: Request, charts: Charts) -> Iterator[tuple[str, str, str, Html]]:
    """Yield each one's anchor, its name in the menu, its heading and its content."""
    trials = Trials.run(request)
    ahead = outlook.section(request, charts, record.tile(request, trials), record.doubts(request, trials))
    yield "forecast", "Forecast", "The forecast", ahead
    yield "record", "Track record", "How well did such forecasts do?", record.section(request, trials, charts)
    concerns = attention.concerns_of(request, trials)
    numbers = {} if request.is_lone else finder.add_charts(request, trials, concerns, charts)
    yield "attention", "Attention", "What needs attention", attention.section(request, concerns, numbers)
    if request.orders is not None:
        yield "orders", "Orders", "What to order", decisions.orders(request, request.orders, numbers)
    if request.alarms is not None:
        yield "alarms", "Alarms", "Alarms", decisions.alarms(request, request.alarms, numbers)
    if len(request.featured) and not request.is_lone:
        yield "chosen", "Chosen series", "Chosen series", finder.in_full(request, concerns, charts, numbers)
    if not request.is_lone:
        yield "find", "Find a series", "Find a series", finder.section(request, numbers)
    yield "method", "Method", "How the forecasts are made", workings.section(request)


def _subtitle(request: Request) -> Iterator[str]:
    calendar = request.state.calendar
    first, last = int(calendar.first.argmin()), int(calendar.last.argmax())
    if not request.is_lone:
        yield f"{len(calendar):,} series, counted "
    elif request.state.layout.id is not None:
        yield join(["Series ", tag("bdi", request.names[0]), ", counted "])
    else:
        yield "One series, counted "
    start = calendar.show(calendar.first[first], first)
    yield f"every {request.unit.noun} from {start} to {request.time(last)}."
