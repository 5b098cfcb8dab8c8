"""``zmscd nowcast``."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import replace
from functools import partial

from zmscd._cli import groups, models
from zmscd._cli.later_rows import chosen_ids
from zmscd._cli.output import Output, standard
from zmscd._cli.sources import Source
from zmscd._fitted.columns import MODEL_NAME
from zmscd._panel.forecasts import check_quantiles
from zmscd._panel.nowcast import nowcast

_LEVEL = 90


def run(args: Namespace) -> None:
    output, quantiles = Output(args), check_quantiles(args.quantiles or ())
    levels = models.interval_levels(args.level or (None if quantiles else _LEVEL))
    source = Source(args.file)
    if source.is_model:
        model = models.load(source, args)
        _require_late_counts(model.plan.incomplete, model.plan.layout.reported)
    else:
        _require_late_counts(args.incomplete, args.reported)
        model = models.fit(models.prepare(args, source))
    state, by = model.state, groups.chosen(args, model.state.layout)
    plan = replace(model.plan, alias=MODEL_NAME)
    frame = nowcast(model.panel, plan, levels, quantiles, chosen_ids(args.series, state, by), by)
    frame = groups.labeller(args, state)(standard(frame, state.layout, by))
    output.finish(partial(output.table, frame), model.saved, args.save)


def _require_late_counts(incomplete: int | None, reported: str | None) -> None:
    if not incomplete and reported is None:
        raise ValueError(
            "a nowcast needs to know which counts are incomplete; fit with --reported, the column with the "
            "times of report, or with --incomplete, the number of such steps"
        )
