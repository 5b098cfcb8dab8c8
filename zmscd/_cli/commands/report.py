"""``zmscd report``."""

from __future__ import annotations

import os
from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._cli import groups, models
from zmscd._cli.commands import alarms, backtest, plan
from zmscd._cli.later_rows import as_ids
from zmscd._cli.output import Output
from zmscd._cli.sources import Source
from zmscd._decisions.alarms import check_rate
from zmscd._decisions.items import TARGETS
from zmscd._frames import Layout
from zmscd._frames.attributes import check_groupings
from zmscd._frames.ids import locate_ids
from zmscd._panel.alarms import alarms as find_alarms
from zmscd._panel.fitted import FittedPanel
from zmscd._panel.side_columns import read_labels
from zmscd._panel.windows import Windows
from zmscd._report import Alarms, Orders, Request, render
from zmscd._util.limits import check_horizon

_FOR_ORDERS = ("items", "arrivals", "lead_time", "review", "lost_sales", *TARGETS)
_RATE = 0.01


def run(args: Namespace) -> None:
    output, horizon = Output(args), check_horizon(args.horizon)
    levels, origins = models.interval_levels(args.level or (80, 95)), backtest.origins(args)
    if output.is_text:
        raise ValueError("name the page, as in -o report.html")
    if args.windows != 0:  # a wrong option is named before a long fit
        Windows.checked(horizon, **{"n_windows": 2} | origins)
    wants_orders = any(getattr(args, name) is not None for name in _FOR_ORDERS)
    defaults = plan.item_defaults(args) if wants_orders else None
    wants_alarms = args.alarms or args.rate is not None or args.last is not None
    rate = check_rate(_RATE if args.rate is None else args.rate)
    alarms.check_last(args)

    source, labels = Source(args.file), []
    if not args.auto:  # only AutoZM knows groups, but a report can add up any model's series
        labels, args.groups = groups.declared(args), None
    job = models.prepare(args, source, labels)
    model = models.fit(job)
    request = Request(
        model.panel,
        model.plan,
        job.rows.frame,
        args.title or os.path.basename(source.name),
        horizon,
        levels,
        None if args.future is None else models.read_future(args, model),
        _places(args.series, model.state.ids),
        *_groups(job, model),
        origins,
        lambda series: model.saved.restore()[model.state.ids[series]].summary()._repr_html_(),
    )
    if defaults is not None:
        rows = plan.orders_of(args, model, defaults, request.future)[0]
        request = replace(request, orders=Orders(rows, _ids_in(rows, model)))
    if wants_alarms:
        request = replace(request, alarms=_alarms(args, job, model, rate))
    output.text(render(request))


def _places(names: list[str] | None, ids: pd.Index) -> NDArray:
    if not names:
        return np.empty(0, dtype=np.int64)
    wanted = as_ids(names, ids)
    places = locate_ids(ids, pd.Index(wanted))
    if (places < 0).any():
        raise ValueError(f"the file has no series {wanted[places.argmin()]!r}")
    return places


def _groups(job: models.Job, model: models.Fitted) -> tuple[Any, pd.MultiIndex | None]:
    """Return the groupings, and the series' values in their columns."""
    if model.state.layout.groupings is not None:
        return model.state.layout.groupings, model.state.attributes
    groupings, frame = check_groupings(job.rows.labels), job.rows.frame
    if not (columns := Layout(groupings=groupings).attributes):
        return groupings, None
    return groupings, read_labels(frame, model.state, columns, model.plan.threads)


def _alarms(args: Namespace, job: models.Job, model: models.Fitted, rate: float) -> Alarms:
    """The steps to judge must be open, which takes a fit of its own: the forecast's has learnt from them."""
    panel, held = model.panel, model.plan
    if (n_open := alarms.steps_to_open(args)) is not None:
        held = replace(job, panel_options=job.panel_options | {"revisable": n_open}).plan()
        panel = FittedPanel.fit(held, job.rows.frame, None, None)
    rows = find_alarms(panel, held, rate, None, None)
    rows = alarms.latest(args, rows, list(model.state.layout.id_columns))
    return Alarms(rows, locate_ids(model.state.ids, _ids_in(rows, model)), rate)


def _ids_in(rows: pd.DataFrame, model: models.Fitted) -> pd.Index:
    if not (columns := list(model.state.layout.id_columns)):
        return model.state.ids.repeat(len(rows))
    return rows.set_index(columns).index
