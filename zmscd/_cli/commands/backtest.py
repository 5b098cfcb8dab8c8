"""``zmscd backtest``."""

from __future__ import annotations

from argparse import Namespace

from zmscd._cli import groups, models
from zmscd._cli.output import Output, standard, with_ids
from zmscd._files import write_table


def run(args: Namespace) -> None:
    output, levels = Output(args), models.interval_levels(args.level) or None
    if args.with_groups and not args.per_series and args.forecasts is None:
        raise ValueError("--with-groups labels the rows of series, so it needs --per-series or --forecasts")
    job = models.prepare(args)
    layout, by = job.rows.layout, groups.chosen(args, job.rows.layout)
    labelled = groups.labeller(args, job.rows.table(job.plan()))
    options = models.given(step_size=args.step, level=levels, quantiles=args.quantiles, by=by)
    result = job.unfitted().backtest(job.rows.frame, args.horizon, args.windows, **options)
    if args.forecasts is not None:
        write_table(labelled(standard(result.forecasts, layout, by)), args.forecasts, bom=output.bom)
    scores = result.overall.to_frame().T
    if args.per_series:
        scores = labelled(with_ids(result.per_series, layout, by))
    output.table(scores.astype({"n": "int64"}))
