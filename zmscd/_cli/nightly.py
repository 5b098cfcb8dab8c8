"""A saved model meets new rows: lock it, judge the rows, deliver the result, and only then save."""

from __future__ import annotations

import os
from argparse import Namespace
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import pandas as pd

from zmscd._cli import groups, kept, messages, models
from zmscd._cli.later_rows import read_new_counts, remembered, sum_of_ticks
from zmscd._cli.output import Output, check_writable, holding, standard
from zmscd._cli.sources import Source
from zmscd._engines.warnings import warn
from zmscd._panel.older_rows import check_seen
from zmscd._saving import write

_MOST_ROWS_KEPT = 100_000  # of a result, for a rerun; of a longer one only the alerts are


class Judge(NamedTuple):
    name: str  # with the options that change its result
    verdict: Callable[[models.Fitted, pd.DataFrame], Any]  # on rows that the model has yet to take in
    is_alert: Callable[[pd.DataFrame], pd.Series]
    columns: Sequence[str]  # after the id and the time, for a result without rows


def run(args: Namespace, judge: Judge, load: Callable[..., models.Fitted] = models.load) -> None:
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
        model = load(source, Namespace(**vars(args) | {"censored": None}) if source.is_model else args)
        model, judged = _judged_once(args, judge, model, file)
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


def _judged_once(
    args: Namespace, judge: Judge, model: models.Fitted, file: Source
) -> tuple[models.Fitted, pd.DataFrame]:
    """A job that was killed just after its save is run again, and must not replace its alerts by none."""
    last, digest = (model.saved.reading or {}).get("last", {}), file.digest()
    is_repeat = (last.get("file"), last.get("ticks")) == (digest, sum_of_ticks(model.state))
    is_rerun = is_repeat and last["judge"] == judge.name and not (args.complete and _holds_rows(model))
    done = f"{file.name} is the file of the model's last update"
    if is_rerun and (args.alerts or _takes_repeats(model)):
        what = "result" if last["is_whole"] and not args.alerts else "alerts"
        warn(f"{done}, so the model stays as it is, and here is that update's {what} again")
        return model, kept.unpack(last["result"])
    args.overlap = None if is_repeat else args.overlap
    try:
        model, judged, has_times = _take_in(args, judge, model, file)
    except ValueError as error:
        if not is_rerun:
            raise
        raise ValueError(f"{str(error).rstrip('.')}. {done}, whose alerts --alerts gives again") from error
    if not has_times:  # equal files of two nights are then both new
        return model, judged
    is_whole = _takes_repeats(model) and len(judged) <= _MOST_ROWS_KEPT
    last = {"file": digest, "ticks": sum_of_ticks(model.state), "judge": judge.name, "is_whole": is_whole}
    last["result"] = kept.pack(judged if is_whole else judged[judge.is_alert(judged)])
    return _with_reading(model, (model.saved.reading or {}) | {"last": last}), judged


def _take_in(
    args: Namespace, judge: Judge, model: models.Fitted, file: Source
) -> tuple[models.Fitted, pd.DataFrame, bool]:
    """Return the model after the file, the result, and whether the file has times."""
    settled = model.state.layout.censored
    panel = model.panel if args.censored is None else model.panel.with_layout(censored=args.censored)
    args.errors, args.gaps, args.end = model.plan.errors, model.plan.gaps, model.plan.end
    rows, repeated = read_new_counts(file, args, panel, model.saved.reading)
    layout, plan = panel.state.layout, model.plan.continuing(panel.state)
    by = groups.chosen(args, layout)
    panel = panel.relabelled(partial(_as_text, rows=rows.frame))
    changes = [] if repeated is None or not len(repeated) else check_seen(panel, plan, repeated)
    for sentence in changes:
        warn(sentence)
    if len(rows.frame):
        rows.table(plan, after=panel.state)
        judged = standard(judge.verdict(replace(model, panel=panel), rows.frame), layout, by)
        model = model.moved_to(panel.update(model.plan, rows.frame, None, None).with_layout(censored=settled))
    elif rows.steps and rows.steps.holds:
        rows.describe("no complete step")
        judged = standard(
            rows.frame.reindex(columns=[*(layout.id_columns if by is None else by), layout.time]), layout, by
        )
        judged = judged.reindex(columns=[*judged, *judge.columns])
    else:
        if repeated is not None and len(repeated) and not changes:
            replace(rows, frame=repeated).table(plan, after=panel.state)  # which names the first of them
        messages.say_warnings()
        raise ValueError(f"{file.name} has no step that is new to the model")
    reading = remembered(rows, model.panel, model.saved.reading or {})
    return _with_reading(model, reading or None), judged, rows.reading.has_times


def _with_reading(model: models.Fitted, reading: dict[str, Any] | None) -> models.Fitted:
    return replace(model, saved=model.saved._replace(reading=reading))


def _holds_rows(model: models.Fitted) -> bool:
    return (model.saved.reading or {}).get("steps", {}).get("held", False)


def _takes_repeats(model: models.Fitted) -> bool:
    """For other models a file without a new step is an error, by which a job notices a stale export."""
    return model.panel.recent is not None or _holds_rows(model)


def _as_text(labels: Any, names: Sequence[Any], rows: pd.DataFrame) -> pd.Index:
    """Labels were integers only because all looked so. One such as A1 makes them text, as in one file."""
    parts = [labels.get_level_values(j) for j in range(len(names))]
    changes = [
        part.dtype.kind in "iu" and name in rows and rows[name].dtype.kind == "O"
        for part, name in zip(parts, names, strict=True)
    ]
    if not any(changes):
        return labels
    parts = [part.astype(str) if change else part for part, change in zip(parts, changes, strict=True)]
    return pd.MultiIndex.from_arrays(parts) if isinstance(labels, pd.MultiIndex) else parts[0]
