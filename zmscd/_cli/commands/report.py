"""``zmscd report``."""

from __future__ import annotations

import os
from argparse import Namespace

import pandas as pd
from numpy.typing import NDArray

from zmscd._cli import models
from zmscd._cli.later_rows import as_ids
from zmscd._cli.output import Output
from zmscd._cli.sources import Source
from zmscd._frames.ids import locate_ids
from zmscd._report import Request, render
from zmscd._report.pictures import require_matplotlib
from zmscd._util.limits import check_horizon


def run(args: Namespace) -> None:
    output, horizon = Output(args), check_horizon(args.horizon)
    levels = models.interval_levels(args.level or (80, 95))
    if output.is_text:
        raise ValueError("name the page, as in -o report.html")
    require_matplotlib()
    source = Source(args.file)
    model = models.fit(models.prepare(args, source))
    future = None if args.future is None else models.read_future(args, model)
    featured = args.series and _places(args.series, model.state.ids)
    title = args.title or os.path.basename(source.name)
    output.text(render(Request(model.saved.restore(), title, horizon, levels, future, featured)))


def _places(names: list[str], ids: pd.Index) -> NDArray:
    wanted = as_ids(names, ids)
    places = locate_ids(ids, pd.Index(wanted))
    if (places < 0).any():
        raise ValueError(f"the file has no series {wanted[places.argmin()]!r}")
    return places
