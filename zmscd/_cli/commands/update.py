"""``zmscd update``."""

from __future__ import annotations

import os
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from zmscd._cli import groups, models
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
    panel = _with_text_groups(_with_text_ids(panel, rows.frame), rows.frame)
    rows.table(model.plan.continuing(panel.state), after=panel.state)
    judged = standard(panel.flag(model.plan, rows.frame, level, None, None), panel.state.layout)
    if args.alerts:
        judged = judged[judged["flag"].isin(["high", "low"])]
    model = model.moved_to(_censored_by(panel.update(model.plan, rows.frame, None, None), settled))
    saved, judged = model.saved, groups.labeller(args, model.state)(judged)
    if saved.reading is not None or rows.reading.totals:
        saved = saved._replace(reading=remembered(rows.reading, model.state, saved.reading))
    output.finish(partial(output.table, judged), saved, source.path if args.in_place else args.save)


def _censored_by(panel: FittedPanel, column: str | None) -> FittedPanel:
    state = panel.state
    return replace(panel, states=replace(state, layout=replace(state.layout, censored=column)))


def _with_text_ids(panel: FittedPanel, rows: pd.DataFrame) -> FittedPanel:
    """Ids were integers only because all looked so. A new one such as A1 makes them text, as in one file."""
    state = panel.state
    ids = state.ids if state.layout.id is None else _as_text(state.ids, state.layout.id_columns, rows)
    return panel if ids is state.ids else replace(panel, states=replace(state, ids=ids).take(ids.argsort()))


def _with_text_groups(panel: FittedPanel, rows: pd.DataFrame) -> FittedPanel:
    """The same holds for the values of groups and of pools."""
    state, layout = panel.state, panel.state.layout
    if state.pools is not None and state.pools.groups is not None:
        own, all_ = (_as_text(each, [layout.group], rows) for each in (state.groups, state.pools.groups))
        state = replace(state, groups=own, pools=replace(state.pools, groups=all_))
    if panel.groups is None or state.attributes is None:
        return replace(panel, states=state)
    renamed = replace(state, attributes=_as_text(state.attributes, layout.attributes, rows))
    return replace(panel, states=renamed, groups=panel.groups.renamed(state, renamed))


def _as_text(labels: Any, names: Sequence[Any], rows: pd.DataFrame) -> pd.Index:
    parts = [labels.get_level_values(j) for j in range(len(names))]
    changes = [
        part.dtype.kind in "iu" and name in rows and rows[name].dtype.kind == "O"
        for part, name in zip(parts, names, strict=True)
    ]
    if not any(changes):
        return labels
    parts = [part.astype(str) if change else part for part, change in zip(parts, changes, strict=True)]
    return pd.MultiIndex.from_arrays(parts) if isinstance(labels, pd.MultiIndex) else parts[0]
