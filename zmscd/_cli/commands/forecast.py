"""``zmscd forecast``."""

from __future__ import annotations

from argparse import Namespace
from functools import partial

import numpy as np

from zmscd._cli import models
from zmscd._cli.later_rows import as_ids
from zmscd._cli.output import Output, standard
from zmscd._fitted.columns import MODEL_NAME, interval_bounds, quantile_names
from zmscd._frames import long_frame, rows_frame
from zmscd._panel import forecasts
from zmscd._util.limits import check_cells, check_horizon

_SERVICE_LEVELS = (0.5, 0.9, 0.95, 0.99)


def run(args: Namespace) -> None:
    output, horizon, levels = Output(args), check_horizon(args.horizon), models.interval_levels(args.level)
    quantiles = args.quantiles or (_SERVICE_LEVELS if args.total and not levels else ())
    quantiles = forecasts.check_quantiles(quantiles)
    tails = interval_bounds(levels)
    tails |= dict(zip(quantile_names(quantiles), quantiles, strict=True))

    model = models.fit_or_load(args)
    state, plan = model.state, model.plan.continuing(model.state)
    future = models.read_future(args, model)
    if args.parameter_uncertainty and not model.panel.tables:
        raise ValueError(
            "--parameter-uncertainty needs the counts, which a saved model lacks; give their file"
        )
    ids = args.series and as_ids(args.series, state.ids)
    panel = model.panel.chosen(plan, ids, with_rows=True)
    state = panel.state
    check_cells(len(state), 1 if args.total else horizon, 1 + len(tails), what="the forecast")
    request = forecasts.Request(horizon, future, uncertain=bool(args.parameter_uncertainty))
    forecast = panel.forecast(plan, request)
    if args.total:
        forecast = forecast.total()
    columns = {MODEL_NAME: np.array(forecast.mean())}
    if tails:
        columns |= dict(zip(tails, forecast._quantiles(list(tails.values())), strict=True))
    layout, calendar = state.layout, state.calendar
    if args.total:
        ends = {layout.time: calendar.last + horizon}
        frame = rows_frame(layout, state.ids, calendar, np.arange(len(state)), ends, columns)
    else:
        frame = long_frame(layout, state.ids, calendar, columns)
    output.finish(partial(output.table, standard(frame, layout)), model.saved, args.save)
