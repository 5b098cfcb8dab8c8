"""What the user's paths hold: counts, later rows, future covariates or a saved model."""

from __future__ import annotations

import io
import os
import re
import sys
import tempfile
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from zmscd._files.reader import Options, Rows, read_rows
from zmscd._files.roles import ID_NAMES, plain_name
from zmscd._files.source import read_source
from zmscd._frames import Layout
from zmscd._panel.state import PanelState
from zmscd._saving import archive, load

STANDARD = Layout()


class Source:
    """A path or ``-``. A pipe, which can be read only once, and a gzip file are read at once."""

    def __init__(self, path: str) -> None:
        self.name = "standard input" if path == "-" else path
        self.path = os.path.expanduser(path)
        self.content: bytes | None = None
        if path == "-" and sys.stdin is None:
            raise ValueError("standard input is closed")
        if path == "-" or not os.path.isfile(self.path) or self._head().startswith(b"\x1f\x8b"):
            content = read_source(path)
            self.content = content.encode() if isinstance(content, str) else content

    def open(self) -> Any:
        return open(self.path, "rb") if self.content is None else io.BytesIO(self.content)

    @property
    def is_model(self) -> bool:
        head = self._head()
        return (b"PK\x03\x04" in head and archive.DOCUMENT.encode() in head) or self.path.endswith(".zmscd")

    def load(self) -> Any:
        if self.content is None:
            return load(self.path)
        with tempfile.TemporaryDirectory() as folder:
            copy = Path(folder, "model")
            copy.write_bytes(self.content)
            try:
                return load(copy)
            except ValueError as error:
                raise ValueError(str(error).replace(str(copy), self.name)) from None

    def read(self, options: Options, with_counts: bool = True) -> Rows:
        if self.is_model:
            raise ValueError(f"{self.name} is a saved model, which holds no counts; give a file of data")
        try:
            with self.open() as stream:
                return read_rows(stream, options, with_counts)
        except ValueError as error:
            raise ValueError(f"{self.name}: {error}") from error

    def _head(self) -> bytes:
        """Return enough to hold the name of a zip's first entry."""
        with self.open() as stream:
            return stream.read(64)


def read_counts(source: Source, args: Namespace) -> tuple[pd.DataFrame, Layout]:
    """Return the rows to fit. Columns keep the names that the user gave, so a saved model knows them."""
    covariates = tuple(dict.fromkeys(args.covariates or ()))
    frame = source.read(_options(args, covariates, args.exposure)).frame
    if taken := {*covariates, args.exposure} & {STANDARD.id, STANDARD.time, STANDARD.count}:
        raise ValueError(f"a covariate or exposure cannot be called {taken.pop()!r}; rename that column")
    layout = Layout(
        (args.id or STANDARD.id) if STANDARD.id in frame else None,
        args.time or STANDARD.time,
        args.count or STANDARD.count,
        covariates,
        args.exposure,
    )
    frame = _renamed(frame, layout)
    if name := getattr(args, "pool_by", None):
        if (group := _find(frame, name)) is None:
            raise ValueError(f"{source.name} has no column {name!r} to pool by")
        layout = replace(layout, group=group)
    return frame, layout


def read_later_rows(source: Source, args: Namespace, state: PanelState, counts: bool = True) -> pd.DataFrame:
    """Read rows that follow a fit's: new counts, or else future covariates, which all series may share."""
    layout = state.layout
    options = _options(args, tuple(map(str, layout.covariates)), layout.exposure)
    if not counts:
        options = options._replace(count=None, wide=False, errors="raise", sheet=None)
    rows = _read_as_fitted(source, options, layout, counts)
    if layout.id is not None and (name := _overlooked_id(rows.frame, state)):
        rows = _read_as_fitted(source, options._replace(id=name), layout, counts)
    frame = rows.frame
    if STANDARD.id in frame:
        if layout.id is None and frame[STANDARD.id].nunique() > 1:
            raise ValueError(f"{source.name} holds several series, but the model has one")
        if state.ids.inferred_type == "string":  # although all of this file's may look like integers
            frame[STANDARD.id] = frame[STANDARD.id].astype(str)
    elif layout.id is not None:
        if counts and len(state) > 1:
            raise ValueError(f"{source.name} does not say which series its rows belong to; set --id")
        repeated = np.tile(np.arange(len(frame)), len(state))
        frame = frame.take(repeated).assign(unique_id=np.repeat(np.asarray(state.ids), len(frame)))
    if not rows.has_times:
        frame = frame.assign(ds=_following_times(frame, state))
    if layout.group is not None and (group := _find(frame, layout.group)) is not None:
        frame = frame.rename(columns={group: layout.group})
    return _renamed(frame, layout).rename(columns={str(name): name for name in layout.covariates})


def as_ids(names: list[str], known: pd.Index) -> list[Any]:
    """Return ids that were typed, in the type of the known ones."""
    by_text = dict(zip(known.astype(str), known, strict=True))
    whole = known.inferred_type == "integer"
    for name in names:
        if whole and not re.fullmatch(r"-?\d+", name):
            raise ValueError(f"there is no series {name!r}; the ids are integers")
    return list(dict.fromkeys(by_text.get(name, int(name) if whole else name) for name in names))


def _options(args: Namespace, covariates: tuple[str, ...], exposure: str | None) -> Options:
    given: dict[str, Any] = dict(vars(args), covariates=covariates, exposure=exposure)
    given["errors"] = args.errors or "raise"
    return Options(**{name: given[name] for name in Options._fields})


def _read_as_fitted(source: Source, options: Options, layout: Layout, counts: bool) -> Rows:
    """Look for the columns under the fit's names, and guess those that the file does not have."""
    roles = ("id", "time", "count") if counts else ("id", "time")
    hints = {role: getattr(layout, role) for role in roles if not getattr(options, role)}
    hints = {role: str(name) for role, name in hints.items() if name not in (None, getattr(STANDARD, role))}
    # Beside a file of future values, the names that the user gave are those of the counts' file.
    options, optional = options._replace(**hints), set(hints if counts else roles)
    while True:
        try:
            return source.read(options, counts)
        except ValueError as error:
            absent = {role for role in optional if f"has no {role} column" in str(error)}
            if not absent:
                raise
            optional -= absent
            options = options._replace(**dict.fromkeys(absent))  # type: ignore[arg-type]


def _overlooked_id(frame: pd.DataFrame, state: PanelState) -> str | None:
    """The reader takes a column for ids only if rows repeat, which they need not do in one night's file."""
    if STANDARD.id in frame:
        return None
    for name in frame.columns.drop([STANDARD.time, STANDARD.count]):
        holds_ids = frame[name].dtype.kind == "O" and frame[name].isin(state.ids).any()
        if holds_ids or plain_name(name) in " ".join(ID_NAMES).split():
            return name
    return None


def _following_times(frame: pd.DataFrame, state: PanelState) -> Any:
    """Rows without times follow each series' last. A new series starts after the latest."""
    calendar, series = state.calendar, np.zeros(len(frame), dtype=np.int64)
    if state.layout.id is not None:
        series = state.ids.astype(str).get_indexer(frame[STANDARD.id].astype(str))
        series[series < 0] = calendar.last.argmax()
    ticks = calendar.last[series] + frame[STANDARD.time].to_numpy()
    return calendar.clock.to_pandas(calendar.instants(ticks, series))


def _renamed(frame: pd.DataFrame, layout: Layout) -> pd.DataFrame:
    names = {STANDARD.id: layout.id or STANDARD.id, STANDARD.time: layout.time, STANDARD.count: layout.count}
    return frame.rename(columns=names)


def _find(frame: pd.DataFrame, name: Any) -> Any:
    alike = (column for column in frame if plain_name(str(column)) == plain_name(str(name)))
    return name if name in frame else next(alike, None)
