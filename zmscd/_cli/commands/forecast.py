"""``zmscd forecast``."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import replace
from functools import partial

from zmscd._cli import groups, models
from zmscd._cli.later_rows import chosen_ids
from zmscd._cli.output import Output, standard
from zmscd._cli.sources import Source
from zmscd._fitted.columns import MODEL_NAME
from zmscd._panel import forecasts
from zmscd._panel.hub import hub_frame
from zmscd._util.limits import check_horizon

_SERVICE_LEVELS = (0.5, 0.9, 0.95, 0.99)
_NOT_WITH_HUB = ("level", "total", "with_groups")
_ONLY_WITH_HUB = ("target", "reference_date", "total_location")


def run(args: Namespace) -> None:
    output, horizon, levels = Output(args), check_horizon(args.horizon), models.interval_levels(args.level)
    quantiles = args.quantiles or (_SERVICE_LEVELS if args.total and not levels else ())
    quantiles = forecasts.check_quantiles(quantiles)
    _check_hub_flags(args)

    model = _model(args)
    state, plan = model.state, model.plan.continuing(model.state)
    future = models.read_future(args, model)
    if args.parameter_uncertainty and not model.panel.tables:
        raise ValueError(
            "--parameter-uncertainty needs the counts, which a saved model lacks; give their file"
        )
    by = groups.chosen(args, state.layout)
    ids = chosen_ids(args.series, state, by)
    request = forecasts.Request(horizon, future, None, ids, bool(args.parameter_uncertainty), by)
    if args.format == "hub":
        options = args.target, args.reference_date, quantiles or None, args.total_location
        frame = hub_frame(model.panel, plan, request, *options)
    else:
        plan = replace(plan, alias=MODEL_NAME)
        frame = model.panel.predict(plan, request, levels, quantiles, bool(args.total))
        frame = groups.labeller(args, state)(standard(frame, state.layout, by))
    output.finish(partial(output.table, frame), model.saved, args.save)


def _check_hub_flags(args: Namespace) -> None:
    is_hub = args.format == "hub"
    for name in _NOT_WITH_HUB if is_hub else _ONLY_WITH_HUB:
        if getattr(args, name) not in (None, False):
            raise ValueError(f"{models.flag(name)} {'does not go with' if is_hub else 'needs'} --format hub")
    if is_hub and args.target is None:
        raise ValueError("--format hub needs --target, the hub's name for what is forecast")


def _model(args: Namespace) -> models.Fitted:
    """A new fit declares the whole panel as a group, if its forecast is wanted."""
    source = Source(args.file)
    if source.is_model:
        return models.load(source, args)
    if args.total_location is not None and args.auto and not groups.declared(args):
        args.groups = ["all"]
    return models.fit(models.prepare(args, source))
