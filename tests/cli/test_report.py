"""The HTML report, as a parser sees it."""

import base64
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from panels import TRUTH, long_frame, sales, series, split

from zmscd import ZeroModifiedPoisson

HOSTILE = '"><script>alert(1)</script>&amp;$\\x$'


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.elements, self.texts = [], []
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.elements.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.texts.append(data)

    def all(self, name):
        return [attributes for tag, attributes in self.elements if tag == name]


@pytest.fixture
def report(zmscd_cli):
    def make(frame, *options):
        frame.to_csv("counts.csv", index=False, na_rep="NA")
        result = zmscd_cli("report counts.csv -o page.html", *options)
        assert result.status == 0 and result.out == "" and result.err.count("\n") <= 1, result.err
        page = Page(Path("page.html").read_text(encoding="utf-8"))
        assert not page.all("script") and not page.all("link") and "nan" not in page.texts
        links = [value[key] for _, value in page.elements for key in ("src", "href") if key in value]
        assert all(link.startswith(("data:image/", "#")) for link in links)
        return page

    return make


def test_one_series(report):
    y = series(150)
    page, fit = report(long_frame({"only": y})[["ds", "y"]], "-H 3 --level 90"), ZeroModifiedPoisson().fit(y)
    assert page.texts[page.texts.index("Zeros, observed") + 1] == f"{np.mean(y == 0):.1%}"
    mean, _, interval = page.texts[page.texts.index("2032-07-01") + 1 :][:3]
    assert float(mean) == pytest.approx(fit.predict(1)[0], rel=5e-3)
    assert interval == "{:.0f} to {:.0f}".format(*np.ravel(fit.forecast(1).interval(0.9)))
    assert len(page.all("img")) == 4
    for image in page.all("img"):
        assert image["alt"] and b"</svg>" in base64.b64decode(image["src"].partition(",")[2])


def test_names_stay_text(report):
    frame = long_frame({HOSTILE: series(40), "empty": [np.nan] * 40})
    frame["<img/src=x>"] = np.random.default_rng(0).normal(size=80)
    page = report(frame, "--covariates <img/src=x> --title </title><script>")
    assert HOSTILE in page.texts and page.texts.count("<img/src=x>") == 2
    assert page.texts.count("</title><script>") == 2
    assert "There is no fit: no observations." in page.texts and any("--future" in t for t in page.texts)


def test_a_large_panel_gives_a_small_page(report):
    page = report(
        long_frame(dict(enumerate(TRUTH.simulate(30, n_series=600, random_state=0)))), "--series 17"
    )
    assert len(page.all("svg")) == 200 and Path("page.html").stat().st_size < 1e6
    assert "These are the 200 largest of 600. " in page.texts
    assert page.texts[page.texts.index("In detail", page.texts.index("In detail") + 1) + 1] == "17"


def test_a_pooled_panel_with_future_values(report):
    past, recent = split(sales(3, 30), 2)
    recent.to_csv("future.csv", index=False)
    page = report(
        past, "--pooled --covariates price --exposure visitors --future future.csv -H 2 --series sku-001"
    )
    assert "Next mean" in page.texts and "2024-12-01" in page.texts


@pytest.mark.parametrize("y", [[0] * 20, [3], [10**9, np.nan, 2 * 10**9] * 5], ids=["zeros", "one", "huge"])
def test_awkward_series(report, y):
    assert len(report(long_frame({"odd": y}), "--freq MS").all("img")) == 4


def test_the_open_steps_are_shown_too(report):
    frame = long_frame({name: series(60, seed) for seed, name in enumerate("ab")})
    page = report(frame, "--incomplete 4")
    assert page.texts[page.texts.index("Counts") + 1] == "120"
