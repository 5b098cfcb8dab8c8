"""Reports from the command line, as a parser sees them, and the files for them."""

import json
from html.parser import HTMLParser

import numpy as np
import pandas as pd

from zmscd._cli import main

HOSTILE = [
    '"><script>alert(1)</script>&amp;',
    "</script><!--<script>",
    "<img src=x onerror=alert(1)>",
    "Köln \u202e $\\x$ {0} `${1}`",
]


class Page(HTMLParser):
    """``texts`` and ``rows`` hold what shows without a script, by section. ``charts`` are by name."""

    def __init__(self, path):
        super().__init__()
        self.path, self.elements, self.scripts = path, [], []
        self.texts, self.rows, self.section, self.inside = {None: ""}, {None: []}, None, None
        self.feed(path.read_text(encoding="utf-8"))
        self.data = json.loads(self.scripts[0])
        self.charts = {chart["name"]: chart for chart in self.data["charts"]}

    def handle_starttag(self, tag, attributes):
        self.elements.append((tag, dict(attributes)))
        if tag == "section":
            self.section = dict(attributes)["id"]
            self.texts[self.section], self.rows[self.section] = "", []
        elif tag == "tr":
            self.rows[self.section].append([])
        elif tag in ("td", "th"):
            self.rows[self.section][-1].append("")
        if tag in ("td", "th", "script", "style"):
            self.inside = tag

    def handle_endtag(self, tag):
        self.texts[self.section] += " " * (tag not in ("a", "b", "bdi"))
        self.inside = None if tag == self.inside else self.inside

    def handle_data(self, data):
        if self.inside == "script":
            self.scripts.append(data)
        elif self.inside != "style":
            self.texts[self.section] += data
            if self.inside:
                self.rows[self.section][-1][-1] += data

    def row(self, section, name):
        return next(row[1:] for row in self.rows[section] if row[0] == name)

    def times(self, chart):
        return self.data["times"][str(chart["axis"])][chart["start"] :][
            : len(chart["counts"] + chart["means"])
        ]


def make_report(folder, counts, flags="", *more):
    """``counts`` is a frame or a file. ``flags`` are split at spaces."""
    if isinstance(counts, pd.DataFrame):
        counts.to_csv(counts := folder / "counts.csv", index=False, na_rep="NA")
    assert main(["report", str(counts), "-o", str(folder / "page.html"), *flags.split(), *more]) == 0
    return Page(folder / "page.html")


def daily(counts, ids=None):
    ids = np.repeat([f"s{i:04}" for i in range(len(counts))] if ids is None else ids, counts.shape[1])
    days = np.tile(pd.date_range(end="2024-06-30", periods=counts.shape[1]), len(counts))
    return pd.DataFrame({"unique_id": ids, "ds": days, "y": counts.ravel()})


def hostile_report(folder):
    """Every text that a user can bring is markup: ids, groups, column names, the title and a note."""
    rng = np.random.default_rng(0)
    frame = daily(rng.poisson(3, (4, 40)), HOSTILE).assign(**{"<i>price": rng.normal(size=160), "<u>own": 3})
    frame["<b>group"] = np.repeat([HOSTILE[1], HOSTILE[2]], 80)
    frame.loc[39, "y"] = 90
    frame.assign(ds=frame["ds"] + pd.Timedelta(days=40)).to_csv(folder / "future.csv", index=False)
    flags = "--count y --covariates <i>price --compare <u>own --groups <b>group -H 3 --windows 2"
    more = ["--future", str(folder / "future.csv"), "--title", "</title><script>", "--series", HOSTILE[0]]
    return make_report(folder, frame, f"{flags} --last 2 --lead-time 1 --service-level 0.9", *more)
