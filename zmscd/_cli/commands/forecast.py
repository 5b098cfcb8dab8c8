"""``zmscd forecast``."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import replace
from functools import partial

from zmscd._cli import models
from zmscd._cli.later_rows import as_ids
from zmscd._cli.output import Output, standard
from zmscd._fitted.columns import MODEL_NAME
from zmscd._panel import forecasts
from zmscd._util.limits import check_horizon

_SERVICE_LEVELS = (0.5, 0.9, 0.95, 0.99)


def run(args: Namespace) -> None:
    output, horizon, levels = Output(args), check_horizon(args.horizon), models.interval_levels(args.level)
    quantiles = args.quantiles or (_SERVICE_LEVELS if args.total and not levels else ())
    quantiles = forecasts.check_quantiles(quantiles)

    model = models.fit_or_load(args)
    state, plan = model.state, model.plan.continuing(model.state)
    future = models.read_future(args, model)
    if args.parameter_uncertainty and not model.panel.tables:
        raise ValueError(
            "--parameter-uncertainty needs the counts, which a saved model lacks; give their file"
        )
    ids = args.series and as_ids(args.series, state.ids)
    request = forecasts.Request(horizon, future, None, ids, bool(args.parameter_uncertainty))
    frame = model.panel.predict(replace(plan, alias=MODEL_NAME), request, levels, quantiles, bool(args.total))
    output.finish(partial(output.table, standard(frame, state.layout)), model.saved, args.save)
