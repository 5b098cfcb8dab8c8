"""Files that follow a fit's: new counts or future covariates, read as the fit's file was."""

from __future__ import annotations

import re
from argparse import Namespace
from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from zmscd._cli.kept_rows import in_zone, like_known
from zmscd._cli.open_steps import OpenSteps
from zmscd._cli.rows import FileRows, long_rows, options_of
from zmscd._cli.sources import Source
from zmscd._files.cells import Column
from zmscd._files.entries import REPORTED, Entries
from zmscd._files.ids import join_parts
from zmscd._files.names import ID_NAMES, has_name
from zmscd._files.options import Options
from zmscd._files.reading import Earlier, Reading
from zmscd._fitted.state import PanelState
from zmscd._frames.attributes import Grouping, find_groups
from zmscd._panel.fitted import FittedPanel
from zmscd._util.names import find_name

# What a saved model keeps of the reader's options.
_COLUMNS = ("layout", "count", "time", "id")
_MEANING = ("weeks", "sum", "freq", "cumulative", "negative", "missing", "blank", "dash", "reported")
_SPELLING = ("dayfirst", "date_format", "decimal", "delimiter", "encoding", "sheet")


def remembered(rows: FileRows, panel: FittedPanel, before: dict[str, Any] | None = None) -> dict[str, Any]:
    """Return what a saved model keeps of how its file was read. An update changes only what it has seen."""
    reading, state, found = rows.reading, panel.state, asdict(rows.reading.found)
    layout = state.layout

    def n_open(entries: Entries) -> NDArray[np.int64]:
        if panel.recent is None:
            return np.zeros(len(entries.series), dtype=np.int64)
        return panel.recent.rows.batch.lengths[_places(entries, state)]

    kept = {name: value for name, value in (before or {}).items() if name not in ("steps", "last")}
    if not reading.found.cumulative or (rows.steps and rows.steps.is_stale):
        kept.pop("totals", None)
    columns = [str(name) for name in (*layout.attributes, layout.group) if name is not None]
    steps = rows.steps and rows.steps.remembered(reading, n_open, columns)
    if before is None or reading.totals or steps:
        kept.setdefault("options", {name: found[name] for name in (*_COLUMNS, *_MEANING, *_SPELLING)})
        kept["ticks"] = sum_of_ticks(state)
    if reading.totals:
        kept["totals"] = kept.get("totals", {}) | reading.totals
    return kept | ({"steps": steps} if steps else {}) | ({"parts": reading.parts} if reading.parts else {})


def read_new_counts(
    source: Source, args: Namespace, panel: FittedPanel, kept: dict[str, Any] | None
) -> tuple[FileRows, pd.DataFrame | None]:
    """Return the rows for the model to take in, and any others, whose steps it has seen for good."""
    state = panel.state
    kept, seen = kept or {}, partial(_seen, state)
    earlier = _earlier(state, kept)
    options = _options(args, state, earlier.options, _MEANING)
    earlier = replace(earlier, seen=seen, groups=list(map(str, state.layout.attributes)))
    if panel.recent is not None:  # the panel sorts out what it has seen, and the kept rows have the totals
        earlier = replace(earlier, seen=None, totals={} if "steps" in kept else earlier.totals)
    is_stale = kept.get("ticks") != sum_of_ticks(state)
    steps = OpenSteps(
        bool(args.complete), args.overlap, kept.get("steps"), seen, is_stale, panel.recent is not None
    )

    def amend(entries: Entries, options: Options) -> Entries:
        """A file whose ids do not fit the model's is read again, or refused below."""
        if entries.ids is None:
            fits = len(state) == 1 and not (state.layout.id and _overlooked_id(entries, state))
        else:
            fits = (
                len(entries.ids) == 1 if state.layout.id is None else entries.ids.nlevels == state.ids.nlevels
            )
        return steps(entries, options) if fits else entries

    reading = _read(source, options, earlier, state, amend=amend)
    if reading.entries.ids is None and len(state) > 1:
        raise ValueError(f"{source.name} does not say which series its rows belong to; set --id")
    if kept.get("steps", {}).get("held") and not reading.has_times:
        raise ValueError(f"{source.name} has no times, so it cannot complete the model's open step")
    repeated = None
    if options.cumulative and reading.has_times and panel.recent is not None:
        reading = replace(reading, entries=steps.without_anchors(reading.entries))
    if (old := reading.repeated) is not None:
        n_seen = int(steps.in_file(old).sum())
        steps.notes += [f"{n_seen:,} counts skipped as seen"] * bool(n_seen)
        old = steps.without_anchors(old) if options.cumulative else old
        repeated = _as_fitted(replace(reading, entries=old), state, source)
    return FileRows(_as_fitted(reading, state, source), state.layout, reading, source, steps), repeated


def read_future(
    source: Source, args: Namespace, state: PanelState, kept: dict[str, Any] | None
) -> pd.DataFrame:
    """Read future covariates and exposures, which all series may share."""
    earlier = _earlier(state, kept or {})
    typed = _options(args, state, earlier.options, ("weeks", "missing"))
    # The names that the user gave are those of the counts' file, which this one need not have.
    names = {name: getattr(typed, name) or getattr(earlier.options, name) for name in ("id", "time")}
    earlier = replace(
        earlier, options=replace(earlier.options, **names, layout=None, count=None, sheet=None, reported=None)
    )
    options = Options(
        **{
            name: getattr(typed, name)
            for name in ("covariates", "exposure", "weeks", "missing", *_SPELLING[:-1])
        },
        layout="long",
    )
    return _as_fitted(_read(source, options, earlier, state, with_counts=False), state, source)


def as_ids(names: list[str], known: pd.Index, what: str = "series") -> list[Any]:
    """Return ids that were typed, in the type of the known ones. Several parts are joined by /."""
    by_text = dict(zip(join_parts(known).astype(str), known, strict=True))
    whole = known.inferred_type == "integer"
    for name in names:
        if whole and not re.fullmatch(r"-?\d+", name):
            raise ValueError(f"there is no {what} {name!r}; the ids are integers")
        if known.nlevels > 1 and name not in by_text:
            raise ValueError(f"there is no {what} {name!r}; write one as in {next(iter(by_text))!r}")
    return list(dict.fromkeys(by_text.get(name, int(name) if whole else name) for name in names))


def chosen_ids(names: list[str] | None, state: PanelState, by: Grouping | None) -> list[Any] | None:
    """Return the series that ``--series`` names or, with ``--by``, the groups."""
    if names and by is None:
        return as_ids(names, state.ids)
    return as_ids(names, find_groups(state.attributes, by, len(state))[0], "group") if names and by else names


def _earlier(state: PanelState, kept: dict[str, Any]) -> Earlier:
    """A model from Python has only the names of its frame's columns."""
    layout = state.layout
    names = {"id": layout.id_columns, "time": [layout.time], "count": str(layout.count)}
    names |= {} if layout.reported is None else {"reported": str(layout.reported)}
    levels = zip(layout.covariates, layout.levels or (), strict=False)
    # An update from Python has moved the series past the totals that were kept.
    totals = kept.get("totals", {}) if kept.get("ticks") == sum_of_ticks(state) else {}
    categories = frozenset(str(name) for name, own in levels if own)
    return Earlier(Options(**kept.get("options", names)), totals, categories, parts=kept.get("parts", ()))


def sum_of_ticks(state: PanelState) -> int:
    return sum(state.calendar.last.tolist())


def _options(args: Namespace, state: PanelState, earlier: Options, names: tuple[str, ...]) -> Options:
    kept = {name: getattr(earlier, name) for name in names if getattr(args, name, None) is None}
    regressors = {"covariates": state.layout.covariates, "exposure": state.layout.exposure, "categorical": ()}
    censored = None if state.layout.censored is None else str(state.layout.censored)
    options = options_of(args, **kept, **regressors, censored=censored)
    return replace(options, freq=options.freq if options.sum else None)


def _read(source: Source, options: Options, earlier: Earlier, state: PanelState, **details: Any) -> Reading:
    """Read with the earlier file's spelling or, if that fails, with what this one shows."""
    spelling = {name: getattr(earlier.options, name) for name in _SPELLING if getattr(options, name) is None}
    if spelling.get("encoding") and source.is_utf8:  # a code page would decode it too, but wrongly
        del spelling["encoding"]
    read: Callable[[Options], Reading] = partial(source.read, earlier=earlier, **details)
    try:
        reading = read(replace(options, **spelling))
        options = replace(options, **spelling)
    except ValueError as error:
        try:
            reading = read(options)
        except ValueError:
            raise error from None
    if state.layout.id is not None and (name := _overlooked_id(reading.entries, state)):
        reading = read(replace(options, id=name))
    return reading


def _overlooked_id(entries: Entries, state: PanelState) -> str | None:
    """The reader takes a column for ids only if rows repeat, which they need not do in one night's file."""
    taken = (*state.layout.covariates, *state.layout.attributes)
    for name, column in entries.columns.items() if entries.ids is None and state.ids.nlevels == 1 else ():
        holds_ids = column.values.dtype.kind == "O" and column.values.isin(state.ids).any()
        if (holds_ids or has_name(name, ID_NAMES[:3])) and name not in taken:
            return name
    return None


def _as_fitted(reading: Reading, state: PanelState, source: Source) -> pd.DataFrame:
    """Return the rows with the fit's columns, and with ids and times of the fit's kind."""
    entries, layout = reading.entries, state.layout
    if entries.ids is None and layout.id is not None:  # every series gets these rows
        n_rows = len(entries.series)
        entries = entries.take(np.tile(np.arange(n_rows), len(state)))
        entries = replace(entries, ids=state.ids, series=np.repeat(np.arange(len(state)), n_rows))
    elif entries.ids is not None and layout.id is None:
        if len(entries.ids) > 1:
            raise ValueError(f"{source.name} holds several series, but the model has one")
    elif entries.ids is not None:
        if entries.ids.nlevels != state.ids.nlevels:
            raise ValueError(f"{source.name} needs the id columns {layout.id!r}; name them with --id")
        entries = replace(entries, ids=like_known(entries.ids, state.ids))
    columns = dict(entries.columns)
    for name, level in zip(layout.attributes, getattr(state.attributes, "levels", ()), strict=True):
        if str(name) in columns and name not in layout.covariates:
            columns[str(name)] = _like_known_groups(columns[str(name)], level)
    frame = long_rows(replace(entries, columns=columns), layout)
    if reading.found.sum and state.calendar.frequency.is_dated:
        # A log's offset from UTC changes with summer time, and its steps go by the local date.
        zone = state.calendar.clock.zone
        for name in (layout.time, *[REPORTED] * (layout.reported is not None)):
            if isinstance(frame[name].dtype, pd.DatetimeTZDtype):
                frame[name] = in_zone(pd.DatetimeIndex(frame[name]), zone)
    if not reading.has_times:
        frame[layout.time] = _following_times(entries, state)
    named = (*layout.covariates, *layout.attributes, layout.censored)
    names = {str(name): name for name in named if name is not None}
    if layout.reported is not None:
        names[REPORTED] = layout.reported
    if layout.group is not None and (group := find_name(frame, layout.group)) is not None:
        names[group] = layout.group
    return frame.rename(columns=names)


def _like_known_groups(column: Column, known: pd.Index) -> Column:
    """A model from Python may have dates or booleans, which a file holds as text."""
    known = pd.Index(np.asarray(known))
    if known.inferred_type in ("string", "integer"):
        return replace(column, values=like_known(column.values, known))
    spelled = pd.Index([str(text).lower() for text in replace(column, values=known).texts()])
    places = spelled.get_indexer([str(text).lower() for text in column.texts()])
    return column if (places < 0).any() else replace(column, values=known[places])


def _places(entries: Entries, state: PanelState) -> NDArray[np.int64]:
    """Return the place of each entry's series in the model, or -1."""
    if entries.ids is None or state.layout.id is None:
        return np.full(len(entries.series), 0 if len(state) == 1 else -1)
    ids = like_known(entries.ids, state.ids) if entries.ids.nlevels == state.ids.nlevels else entries.ids
    return join_parts(state.ids).astype(str).get_indexer(join_parts(ids).astype(str))[entries.series]


def _seen(state: PanelState, entries: Entries) -> NDArray[np.bool_]:
    """Mark the entries at or before their series' last time in the model."""
    calendar, places = state.calendar, _places(entries, state)
    times, last = entries.times, calendar.clock.to_pandas(calendar.instants(calendar.last))
    try:
        if isinstance(times, pd.DatetimeIndex) and calendar.clock.kind == "date":
            last = pd.DatetimeIndex(last).as_unit("us")
            if times.tz is None or last.tz is None or calendar.frequency.is_dated:
                times, last = times.tz_localize(None), last.tz_localize(None)  # days go by their local date
        n_seen = times.searchsorted(last, side="right")
    except (TypeError, ValueError):  # times of another kind, which the panel will name
        return np.zeros(len(places), dtype=bool)
    return (places >= 0) & (entries.steps < n_seen[places])


def _following_times(entries: Entries, state: PanelState) -> Any:
    """Rows without times follow each series' last. A new series starts after the latest."""
    calendar, series = state.calendar, _places(entries, state)
    series[series < 0] = calendar.last.argmax()
    ticks = calendar.last[series] + entries.steps + 1
    return calendar.clock.to_pandas(calendar.instants(ticks, series))
