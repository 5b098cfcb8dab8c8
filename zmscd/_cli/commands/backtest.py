"""``zmscd backtest``."""

from __future__ import annotations

from argparse import Namespace

from zmscd._cli import models
from zmscd._cli.output import Output, standard, with_ids
from zmscd._files import write_table


def run(args: Namespace) -> None:
    output, levels = Output(args), models.interval_levels(args.level) or None
    job = models.prepare(args)
    job.rows.table(job.plan())
    options = models.given(step_size=args.step, level=levels, quantiles=args.quantiles)
    result = job.unfitted().backtest(job.rows.frame, args.horizon, args.windows, **options)
    layout = job.rows.layout
    if args.forecasts is not None:
        write_table(standard(result.forecasts, layout), args.forecasts)
    scores = with_ids(result.per_series, layout) if args.per_series else result.overall.to_frame().T
    output.table(scores.astype({"n": "int64"}))
