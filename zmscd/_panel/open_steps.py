"""The steps of a partition that may still be restated, as a table with all its series."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._data.batch import Batch, ragged_positions, running_total
from zmscd._data.counts import invalid_counts, shown
from zmscd._data.encoded import Arrays, Encoded, checked_array
from zmscd._fitted.format_6 import decode_labels, encode_labels
from zmscd._fitted.state import PanelState
from zmscd._frames import Calendar, Table, merge_series
from zmscd._frames.attributes import stack_attributes
from zmscd._frames.gaps import continue_to, fill_gaps
from zmscd._frames.ids import locate_ids
from zmscd._frames.reports import REPORT, combined, renumbered
from zmscd._frames.table import Steps, step_ticks
from zmscd._panel.plan import take_series, take_steps

_LABELS = ("ids", "groups", "attributes")
_PREFIX = "open_"


class Merged(NamedTuple):
    """``older`` has the rows before the open steps, as they were sent."""

    table: Table
    older: Table | None


def merge(
    before: Table | None, sent: Table | None, settled: PanelState | None, gaps: str | None, end: int | None
) -> Merged:
    """Lay rows as they were sent over the open steps, and continue all series to the position ``end``."""
    before = before or _no_series(sent)
    sent = sent or _no_series(before)
    sent = replace(sent, known=locate_ids(before.ids, sent.ids))
    ids, calendar, old, new = merge_series(before.ids, before.calendar, sent)
    known = np.full(len(ids), -1) if settled is None else locate_ids(settled.ids, ids)
    first, last, seen = calendar.first, calendar.last, calendar.first - 1
    seen[old] = before.calendar.last
    np.maximum(last, seen, out=last)
    first[new] = np.where(known[new] < 0, np.minimum(first[new], sent.calendar.first), first[new])
    calendar = calendar if end is None else continue_to(calendar, end)

    series, ticks = new.repeat(sent.batch.lengths), step_ticks(sent)
    # Invalid rows are missing, and must not wipe out the counts that they were to restate.
    is_void = sent.invalid.repeat(sent.batch.lengths) & (ticks <= seen[series])
    is_older = ticks < first[series]
    used = np.flatnonzero(~is_older & ~is_void)
    all_series = np.append(old.repeat(before.batch.lengths), series[used])
    all_ticks = np.append(step_ticks(before), ticks[used])
    order = np.lexsort((all_ticks, all_series))
    order = order[np.append((np.diff(all_series[order]) != 0) | (np.diff(all_ticks[order]) != 0), True)]
    rows = Batch.concatenate([before.batch, _rows(sent.batch, used, [len(used)])])
    rows = _rows(rows, order, np.bincount(all_series[order], minlength=len(ids)))
    places = all_ticks[order] + (running_total(calendar.last + 1 - first)[:-1] - first)[all_series[order]]
    batch = _filled(rows, all_ticks[order], places, calendar, ids, gaps, sent.reports is not None)

    is_sent = ragged_positions(first, batch.lengths)[0] > seen.repeat(batch.lengths)
    is_sent[places[order >= len(before.batch.counts)]] = True
    invalid, sources = np.zeros(len(ids), dtype=bool), np.empty(len(ids), dtype=np.int64)
    invalid[old] = before.invalid & (batch.count_observed()[old] == 0)
    invalid[new] |= sent.invalid
    sources[new], sources[old] = len(old) + np.arange(len(new)), np.arange(len(old))
    groups, attributes = before.groups, before.attributes
    if len(ids) > len(old):  # the fit of the new series says what they lack
        groups = None if groups is None or sent.groups is None else groups.append(sent.groups)[sources]
        attributes = stack_attributes([attributes, sent.attributes]) if len(old) else sent.attributes
        attributes = None if attributes is None else attributes[sources]
    layout = replace(before.layout, backend=sent.layout.backend, id_type=sent.layout.id_type)
    table = Table(ids, batch, calendar, invalid, layout, groups, known, (), attributes, Steps(sent=is_sent))
    table = replace(table, n_absent=calendar.last - last)
    if before.reports is not None and sent.reports is not None:
        reports = np.concatenate([renumbered(before.reports, old), renumbered(sent.reports, new)])
        table = _counted(table, combined(reports[reports["tick"] >= first[reports["series"]]], add=False))
    return Merged(table, some_rows(replace(sent, known=known[new]), is_older & ~is_void))


def some_rows(table: Table, marked: NDArray[np.bool_]) -> Table | None:
    """Keep the marked rows of a table as it was sent, and the series that have any."""
    if not len(rows := np.flatnonzero(marked)):
        return None
    batch = _rows(table.batch, rows, table.batch.count(marked))
    return with_steps(replace(table, batch=batch, steps=Steps(table.steps.ticks[rows])))


def with_steps(table: Table) -> Table | None:
    series = np.flatnonzero(table.batch.lengths)
    return take_series(table, series) if len(series) else None


def cut(table: Table, n_final: NDArray) -> tuple[Table | None, Table]:
    """Return so many of each series' first steps, and the rest."""
    final = take_steps(replace(table, steps=Steps(), reports=None), 0, n_final)
    return with_steps(final), take_steps(table, n_final, table.batch.lengths - n_final)


def encode(table: Table, for_pickle: bool) -> Encoded:
    batch, meta = table.batch, {}
    _, arrays = table.calendar.to_state()
    columns = {name: getattr(batch, name) for name in ("counts", "covariates", "exposure", "censored")}
    arrays |= {name: column for name, column in columns.items() if column is not None}
    arrays["invalid"] = table.invalid
    for key in _LABELS:
        meta[key], more = encode_labels(getattr(table, key), key, for_pickle)
        arrays |= more
    if table.reports is not None:
        arrays |= encode_reports(table.reports, "report_")
    return meta, {_PREFIX + name: array for name, array in arrays.items()}


def decode(meta: dict[str, Any], arrays: Arrays, state: PanelState) -> Table:
    """The kernels trust their input, so all of it is checked."""
    own = {name.removeprefix(_PREFIX): arrays[name] for name in arrays if name.startswith(_PREFIX)}
    layout, calendar = state.layout, Calendar.from_state(state.calendar.to_state()[0], own)
    ids, groups, attributes = (decode_labels(meta, own, key) for key in _LABELS)
    counts, lengths = checked_array(own, "counts", np.float64, None), calendar.last + 1 - calendar.first
    n_steps, width = len(counts), len(layout.covariate_names)
    batch = Batch(
        counts,
        running_total(lengths),
        checked_array(own, "covariates", np.float64, n_steps, width) if width else None,
        None if layout.exposure is None else checked_array(own, "exposure", np.float64, n_steps),
        censored=checked_array(own, "censored", np.bool_, n_steps) if "censored" in own else None,
    )
    sound = ids is not None and ids.is_unique and len(ids) == len(calendar) > 0
    sound = sound and 0 < lengths.min() <= lengths.max() <= lengths.sum() == n_steps
    sound = sound and not (invalid_counts(counts) | (np.isnan(counts) & batch.censored_or_false())).any()
    sound = sound and all(np.isfinite(x).all() for x in (batch.covariates, batch.exposure) if x is not None)
    sound = sound and (batch.exposure is None or batch.exposure.min() >= 0)
    for labels, settled in ((groups, state.groups), (attributes, state.attributes)):
        sound = (
            sound
            and (labels is None) == (settled is None)
            and (labels is None or len(labels) == len(lengths))
        )
    if not sound:
        raise ValueError("the open steps have impossible values")
    invalid = checked_array(own, "invalid", np.bool_, len(lengths))
    table = Table(ids, state.engine.admitted(batch), calendar, invalid, layout, groups, attributes=attributes)
    if layout.reported is None:
        return table
    reports = decode_reports(own, "report_")
    series, ticks = reports["series"], reports["tick"]
    if (series < 0).any() or (ticks < calendar.first[series]).any() or (ticks > calendar.last[series]).any():
        raise ValueError("the reports do not match the open steps")
    return replace(table, reports=reports)


def encode_reports(reports: NDArray, prefix: str) -> dict[str, NDArray]:
    return {prefix + name: reports[name].copy() for name in REPORT.names or ()}


def decode_reports(arrays: Arrays, prefix: str) -> NDArray:
    reports = np.empty(len(arrays[prefix + "at"]), dtype=REPORT)
    for name in REPORT.names or ():
        reports[name] = checked_array(arrays, prefix + name, REPORT[name].type, len(reports))
    if not np.isfinite(reports["count"]).all():
        raise ValueError("the reports have impossible values")
    return reports


def _no_series(like: Any) -> Table:
    return take_series(like, np.empty(0, dtype=np.int64))


def _rows(batch: Batch, rows: NDArray, lengths: Any) -> Batch:
    """Return these rows as series of these lengths."""
    return replace(batch.runs(rows, np.ones_like(rows)), offsets=running_total(lengths))


def _filled(
    rows: Batch,
    ticks: NDArray,
    places: NDArray,
    calendar: Calendar,
    ids: pd.Index,
    gaps: Any,
    by_report: bool,
) -> Batch:
    """A step without a report has no cases so far. Unlike ``gaps="zero"``, it may borrow its exposure."""
    if np.array_equal(rows.lengths, calendar.last + 1 - calendar.first):
        return rows
    batch = fill_gaps(rows, ticks, calendar, ids, "missing" if by_report else gaps)
    if by_report and gaps != "missing":
        batch.counts[:] = 0
        batch.counts[places] = rows.counts
    return batch


def _counted(table: Table, reports: NDArray) -> Table:
    """Give each step the sum of its reports. A missing one stays so until it has cases."""
    batch, calendar, series = table.batch, table.calendar, reports["series"]
    steps = batch.offsets[series] + reports["tick"] - calendar.first[series]
    sums = np.bincount(steps, reports["count"], len(batch.counts)).astype(np.float64)
    if (negative := sums[steps] < 0).any():
        i, tick, *_ = reports[negative.argmax()].tolist()
        raise ValueError(
            f"the reports of series {shown(table.ids[i])} for {calendar.show(tick, i)} add up to "
            f"{sums[steps[negative.argmax()]]:.0f}: a correction takes back more cases than were reported"
        )
    counts = np.where(np.isnan(batch.counts) & (sums == 0), np.nan, sums)
    return replace(table, batch=replace(batch, counts=counts), reports=reports[reports["count"] != 0])
