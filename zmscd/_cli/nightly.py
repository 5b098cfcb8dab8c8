"""A saved model meets new rows: lock it, judge the rows, deliver the result, and only then save."""

from __future__ import annotations

import os
from argparse import Namespace
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd

from zmscd._cli import groups, kept, messages, models
from zmscd._cli.later_rows import read_new_counts, remembered, sum_of_ticks
from zmscd._cli.output import Output, check_writable, holding, standard
from zmscd._cli.sources import Source
from zmscd._engines.warnings import warn
from zmscd._panel.fitted import FittedPanel
from zmscd._saving import write


class Judge(NamedTuple):
    name: str  # with the options that change its result
    verdict: Callable[[models.Fitted, pd.DataFrame], Any]  # on rows that the model has yet to take in
    is_alert: Callable[[pd.DataFrame], pd.Series]


def run(args: Namespace, judge: Judge) -> None:
    """Whatever fails or is killed, the model is the old one, or the new one with its result delivered."""
    if args.save is not None and os.path.realpath(args.save) == os.path.realpath(args.model):
        raise ValueError(f"{args.save} is an input file; choose another name, or use --in-place")
    output, source, file = Output(args), Source(args.model), Source(args.file)
    if args.in_place and source.content is not None:
        raise ValueError("--in-place needs the model in a plain file; use --save")
    if (target := source.path if args.in_place else args.save) is not None:
        check_writable(target)
    with holding(target, args.wait):
        # --censored describes this file, so the model has not settled it.
        model = models.load(source, Namespace(**vars(args) | {"censored": None}))
        receipt = {"file": file.digest(), "judge": judge.name}
        if (judged := _repeated(args, model, receipt, file)) is None:
            model, judged = _take_in(args, judge, model, receipt, file)
        judged = judged[judge.is_alert(judged)] if args.alerts else judged
        try:
            output.table(groups.labeller(args, model.state)(judged))
            output.deliver()
        except BrokenPipeError:
            if target is not None:
                warn(f"the pipe was closed before the result's end, so {target} was not written")
            raise
        if target is not None:
            messages.say_warnings()  # some name lost counts, and a rerun would not give them
            write(model.saved, target)


def _repeated(
    args: Namespace, model: models.Fitted, receipt: dict[str, str], file: Source
) -> pd.DataFrame | None:
    """A job that was killed just after its save is run again, and must not replace its alerts by none."""
    last = (model.saved.reading or {}).get("last", {})
    if not (receipt | {"ticks": sum_of_ticks(model.state)}).items() <= last.items():
        return None
    done = f"{file.name} is the file of the model's last update"
    if not args.alerts:
        raise ValueError(
            f"{done}, up to {last['end']}, so nothing is new; --alerts gives that update's alerts again"
        )
    warn(f"{done}, so the model stays as it is, and these are that update's alerts")
    return kept.unpack(last["alerts"])


def _take_in(
    args: Namespace, judge: Judge, model: models.Fitted, receipt: dict[str, str], file: Source
) -> tuple[models.Fitted, pd.DataFrame]:
    settled = model.state.layout.censored
    panel = model.panel if args.censored is None else _censored_by(model.panel, args.censored)
    args.errors, args.gaps = model.plan.errors, model.plan.gaps
    rows = read_new_counts(file, args, panel.state, model.saved.reading)
    panel = _with_text_groups(_with_text_ids(panel, rows.frame), rows.frame)
    rows.table(model.plan.continuing(panel.state), after=panel.state)
    judged = standard(judge.verdict(replace(model, panel=panel), rows.frame), panel.state.layout)
    model = model.moved_to(_censored_by(panel.update(model.plan, rows.frame, None, None), settled))
    state = model.state
    reading = remembered(rows.reading, state, model.saved.reading or {})
    reading.pop("last", None)
    if rows.reading.has_times:  # without them, equal files of two nights are both new
        latest = int(state.calendar.last.argmax())
        reading["last"] = receipt | {
            "ticks": sum_of_ticks(state),
            "end": state.calendar.show(state.calendar.last[latest], latest),
            "alerts": kept.pack(judged[judge.is_alert(judged)]),
        }
    return replace(model, saved=model.saved._replace(reading=reading or None)), judged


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
