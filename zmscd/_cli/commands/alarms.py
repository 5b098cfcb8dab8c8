"""``zmscd alarms``."""

from __future__ import annotations

from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from zmscd._cli import groups, models, nightly
from zmscd._cli.options import NOT_WITH_AUTO
from zmscd._cli.output import Output, standard
from zmscd._cli.sources import Source
from zmscd._decisions.alarms import check_rate
from zmscd._panel.alarms import COLUMNS, alarms

_LAST = 12


def run(args: Namespace) -> None:
    check_rate(args.rate)
    check_last(args)
    if args.file is not None:
        if args.last is not None:
            raise ValueError("--last is for a file of counts alone; of a second file, all steps are judged")
        name = f"alarms at {args.rate:g} by {args.by}"
        nightly.run(args, nightly.Judge(name, partial(_judge, args), _is_on, ("y", *COLUMNS)), _load_or_fit)
        return
    if args.save is not None or args.in_place:
        raise ValueError("without new rows no model moves on; make one with zmscd fit --save")
    output, source = Output(args), Source(args.model)
    if not source.is_model:  # the steps to judge stay open, so that the baseline is that of the time before
        args.revisable = steps_to_open(args)
    model = _load_or_fit(source, args)
    if model.panel.recent is None:
        raise ValueError(f"{source.name} has taken in all its steps; give a file of new rows to judge")
    layout = model.state.layout
    judged = standard(_judge(args, model, None), layout, groups.chosen(args, layout))
    if args.last is not None or not source.is_model:
        judged = latest(args, judged, list(judged.columns[: judged.columns.get_loc("ds")]))
    output.table(groups.labeller(args, model.state)(judged[_is_on(judged)] if args.alerts else judged))


def check_last(args: Namespace) -> None:
    if args.last is not None and args.last < 1:
        raise ValueError(f"--last must be a number of steps, 1 or more; got {args.last}")


def steps_to_open(args: Namespace) -> int | None:
    """Return how many last steps of a file are judged, or None for those that are incomplete."""
    return args.last or (None if args.reported or args.incomplete else _LAST)


def latest(args: Namespace, judged: pd.DataFrame, keys: list[Any]) -> pd.DataFrame:
    if (n_steps := steps_to_open(args)) is None:
        return judged
    return (judged.groupby(keys, observed=True) if keys else judged).tail(n_steps)


def _load_or_fit(source: Source, args: Namespace) -> models.Fitted:
    if source.is_model:
        return models.load(source, args)
    if args.in_place:
        raise ValueError(f"--in-place needs a saved model, and {source.name} is none; use --save")
    if all(getattr(args, name, None) is None for name in NOT_WITH_AUTO):
        args.auto = True  # the alarms are the same, and it takes every option that bears on them
    return models.fit(models.prepare(args, source))


def _judge(args: Namespace, model: models.Fitted, rows: pd.DataFrame | None) -> pd.DataFrame:
    by = groups.chosen(args, model.state.layout)
    judged: Any = alarms(model.panel, model.plan, args.rate, by, rows)
    judged = judged if isinstance(judged, pd.DataFrame) else judged.to_pandas()
    return judged if np.isinf(judged["threshold"]).any() else judged.astype({"threshold": "Int64"})


def _is_on(judged: pd.DataFrame) -> pd.Series:
    return judged["alarm"].astype(bool)
