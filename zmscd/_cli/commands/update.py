"""``zmscd update``."""

from __future__ import annotations

import os
from argparse import Namespace
from dataclasses import replace
from functools import partial

from zmscd._cli import models
from zmscd._cli.output import Output, standard
from zmscd._cli.sources import Source, read_later_rows
from zmscd._panel import Panel


def run(args: Namespace) -> None:
    if args.save is not None and os.path.realpath(args.save) == os.path.realpath(args.model):
        raise ValueError(f"{args.save} is an input file; choose another name, or use --in-place")
    output, (level,) = Output(args), models.interval_levels(args.level)
    source = Source(args.model)
    if args.in_place and source.content is not None:
        raise ValueError("--in-place needs the model in a plain file; use --save")
    saved = source.load()
    panel = models.as_panel(saved, args)
    args.errors = panel.errors
    state = models.state_of(panel)
    rows = read_later_rows(Source(args.file), args, state)
    if (
        state.layout.id is not None
        and rows[state.layout.id].dtype.kind == "O"
        and state.ids.dtype.kind in "iu"
    ):
        _spell_ids(panel)
    judged = standard(panel.flag(rows, level), state.layout)
    if args.alerts:
        judged = judged[judged["flag"].isin(["high", "low"])]
    models.take_over(saved, panel.update(rows))
    output.finish(partial(output.table, judged), saved, source.path if args.in_place else args.save)


def _spell_ids(panel: Panel) -> None:
    """Ids were integers only because all looked so. A new one such as A1 makes them text, as in one file."""
    state = models.state_of(panel)
    ids = state.ids.astype(str)
    panel._learnt = replace(panel._fitted.local(), state=replace(state, ids=ids).take(ids.argsort()))
