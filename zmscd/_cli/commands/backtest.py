"""``zmscd backtest``."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

from zmscd._cli import groups, messages, models
from zmscd._cli.output import Output, standard, with_ids
from zmscd._files import write_table

_WINDOWS = 3


def run(args: Namespace) -> None:
    output, levels = Output(args), models.interval_levels(args.level) or None
    if args.with_groups and not args.per_series and args.forecasts is None:
        raise ValueError("--with-groups labels the rows of series, so it needs --per-series or --forecasts")
    job = models.prepare(args, labels=[args.per_group] if args.per_group else [])
    layout, by = job.rows.layout, groups.chosen(args, job.rows.layout)
    labelled = groups.labeller(args, job.rows.table(job.plan()))
    options = models.given(level=levels, quantiles=args.quantiles, by=by, lead_time=args.lead_time)
    options |= {"n_windows": _WINDOWS} | origins(args) | {"per_group": next(iter(job.rows.labels), None)}
    result = job.unfitted().backtest(job.rows.frame, args.horizon, **options)
    if args.forecasts is not None:
        write_table(labelled(standard(result.forecasts, layout, by)), args.forecasts, bom=output.bom)
    if args.per_series:
        output.table(labelled(with_ids(result.per_series, layout, by)))
    elif args.per_horizon or args.per_group or args.baselines:
        name = "per_horizon" if args.per_horizon else "per_group" if args.per_group else "baselines"
        output.table(getattr(result, name).reset_index(allow_duplicates=True))
    elif output.is_text and not output.format:  # one row would be wider than the terminal
        output.text(messages.printable(f"{result!r}\n"))
        return
    else:
        output.table(result.overall.to_frame().T.astype(result.per_series.dtypes))
    output.deliver()
    messages.say("verdict", result.verdict)


def origins(args: Namespace) -> dict[str, Any]:
    """Return those options of a backtest that were given, and that a report takes too."""
    names = ("spread", "compare", "moving_average")
    return models.given(n_windows=args.windows, step_size=args.step, **{n: getattr(args, n) for n in names})
