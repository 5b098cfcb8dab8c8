"""``zmscd update``."""

from __future__ import annotations

import os
from argparse import Namespace
from dataclasses import replace
from functools import partial

import pandas as pd

from zmscd._cli import models
from zmscd._cli.later_rows import read_new_counts, remembered
from zmscd._cli.output import Output, standard
from zmscd._cli.sources import Source
from zmscd._panel.fitted import FittedPanel


def run(args: Namespace) -> None:
    if args.save is not None and os.path.realpath(args.save) == os.path.realpath(args.model):
        raise ValueError(f"{args.save} is an input file; choose another name, or use --in-place")
    output, (level,) = Output(args), models.interval_levels(args.level)
    source = Source(args.model)
    if args.in_place and source.content is not None:
        raise ValueError("--in-place needs the model in a plain file; use --save")
    censored, args.censored = args.censored, None  # it describes this file, so the model has not settled it
    model = models.load(source, args)
    settled = model.state.layout.censored
    panel = model.panel if censored is None else _censored_by(model.panel, censored)
    args.errors, args.gaps = model.plan.errors, model.plan.gaps
    rows = read_new_counts(Source(args.file), args, panel.state, model.saved.reading)
    panel = _with_text_ids(panel, rows.frame)
    rows.table(model.plan.continuing(panel.state), after=panel.state)
    judged = standard(panel.flag(model.plan, rows.frame, level, None, None), panel.state.layout)
    if args.alerts:
        judged = judged[judged["flag"].isin(["high", "low"])]
    model = model.moved_to(_censored_by(panel.update(model.plan, rows.frame, None, None), settled))
    saved = model.saved
    if saved.reading is not None or rows.reading.totals:
        saved = saved._replace(reading=remembered(rows.reading, model.state, saved.reading))
    output.finish(partial(output.table, judged), saved, source.path if args.in_place else args.save)


def _censored_by(panel: FittedPanel, column: str | None) -> FittedPanel:
    state = panel.state
    return replace(panel, states=replace(state, layout=replace(state.layout, censored=column)))


def _with_text_ids(panel: FittedPanel, rows: pd.DataFrame) -> FittedPanel:
    """Ids were integers only because all looked so. A new one such as A1 makes them text, as in one file."""
    state = panel.state
    parts = [state.ids.get_level_values(j) for j in range(len(state.layout.id_columns))]
    changes = [
        p.dtype.kind in "iu" and rows[n].dtype.kind == "O"
        for p, n in zip(parts, state.layout.id_columns, strict=True)
    ]
    if not any(changes):
        return panel
    parts = [part.astype(str) if change else part for part, change in zip(parts, changes, strict=True)]
    ids = parts[0] if len(parts) == 1 else pd.MultiIndex.from_arrays(parts)
    return replace(panel, states=replace(state, ids=ids).take(ids.argsort()))
