"""The page around the sections."""

from __future__ import annotations

from importlib.resources import files

from zmscd import __version__
from zmscd._report import panel, series
from zmscd._report.markup import Html, tag
from zmscd._report.request import Request

# Even a name that slipped through unescaped could run and fetch nothing.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def render(request: Request) -> str:
    sections = list(series.sections(request, 0) if len(request.state) == 1 else panel.sections(request))
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=_POLICY),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", request.title),
        tag("style", Html(files(__package__).joinpath("style.css").read_text(encoding="utf-8"))),
    )
    links = (tag("a", name, href=f"#part-{k}") for k, (name, _) in enumerate(sections))
    body = tag(
        "body",
        tag("header", tag("h1", request.title), tag("p", *_subtitle(request)), tag("nav", *links)),
        tag("main", *(tag("section", tag("h2", a), b, id=f"part-{k}") for k, (a, b) in enumerate(sections))),
        tag("footer", f"Made with zmscd {__version__}"),
    )
    return f"<!DOCTYPE html>\n{tag('html', head, body, lang='en')}\n"


def _subtitle(request: Request) -> list[str]:
    state = request.state
    text = f"{state.engine.title(state.fits.spec)}."
    named = len(state) == 1 and state.layout.id is not None
    return ["Series ", tag("bdi", state.ids[0]), ". ", text] if named else [text]
