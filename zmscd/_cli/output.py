"""Where results go: text on a terminal, CSV down a pipe, or a file that appears whole."""

from __future__ import annotations

import contextlib
import errno
import io
import os
import stat
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import pandas as pd

from zmscd import _saving
from zmscd._cli.messages import printable, say
from zmscd._cli.streams import standard_output
from zmscd._engines.warnings import warn
from zmscd._files.writer import write_table
from zmscd._frames import Layout
from zmscd._util import locks
from zmscd._util.atomic import atomic_write, is_replaced, refuse_held, refuse_overwrite
from zmscd._util.limits import MAX_COUNT

_TERMINAL_ROWS = 200
_INPUTS, _OUTPUTS = ("model", "file", "future", "items", "arrivals"), ("save", "forecasts", "plot")
_NOT_CSV = (".xlsx", ".parquet", ".pq", ".tsv")
_OTHER_FORMATS = {"csv": _NOT_CSV, "text": (*_NOT_CSV, ".csv", ".gz"), "hub": ()}


class Output:
    """Checks every target before any work is done."""

    def __init__(self, args: Namespace) -> None:
        given = vars(args)
        self.path = None if args.output == "-" else args.output
        self.format = given.get("format")
        self.bom, self.no_alarms = bool(given.get("bom")), bool(given.get("no_alarms"))
        inputs = [given[name] for name in _INPUTS if given.get(name) is not None]
        if inputs.count("-") > 1:
            raise ValueError("only one input can be standard input")
        inputs = [sys.stdin if path == "-" else os.path.expanduser(path) for path in inputs]
        paths = [path for path in (self.path, *map(given.get, _OUTPUTS)) if path is not None]
        if "" in paths:
            raise ValueError("the name of an output is empty")
        if "-" in paths:
            raise ValueError("only the main result can go to standard output; give a file name in place of -")
        if len({os.path.normcase(os.path.realpath(path)) for path in paths}) < len(paths):
            raise ValueError("two outputs have the same name")
        if self.path is not None and self.path.endswith(".zmscd"):
            raise ValueError("-o writes the result; write a model with --save")
        if self.format and self.path is not None and self.path.lower().endswith(_OTHER_FORMATS[self.format]):
            raise ValueError(f"the name {self.path} chooses another format than --format {self.format}")
        if self.bom and self.format == "text":
            raise ValueError("--bom marks CSV, and does not go with --format text")
        for path in paths:
            refuse_overwrite(path, inputs)
            check_writable(path)

    @property
    def is_text(self) -> bool:
        if self.format or self.path is not None:
            return self.format == "text"
        with standard_output() as stream:
            return stream.isatty()

    def table(self, frame: pd.DataFrame) -> None:
        if not self.is_text:
            with standard_output() if self.path is None else contextlib.nullcontext(self.path) as target:
                write_table(frame, target, bom=self.bom)
            return
        limit = None if self.format else _TERMINAL_ROWS
        shown = frame.to_string(index=False, na_rep="", float_format=_short, max_rows=limit, min_rows=20)
        if limit is not None and len(frame) > limit:
            shown += f"\n[{len(frame):,} rows; -o FILE or --format csv gives them all]"
        self.text(printable(shown if len(frame) else "  ".join(map(str, frame.columns))) + "\n")

    def text(self, text: str) -> None:
        if self.path is None:
            with standard_output() as output:
                output.write(text)
        else:
            with atomic_write(self.path) as stream:
                stream.write(text.encode())

    def deliver(self) -> None:
        """Raise any error that a buffer still hides. A file of ``-o`` is on the disk already."""
        if self.path is None:
            with standard_output() as stream:
                stream.flush()
            with contextlib.suppress(io.UnsupportedOperation):  # no file of the system
                if stat.S_ISREG(os.fstat(stream.fileno()).st_mode):
                    os.fsync(stream.fileno())

    def finish(self, write: Callable[[], None], model: _saving.Saved, model_path: str | None) -> None:
        """Write the result and then save the model, also for a reader that wanted only the first lines."""

        def save() -> None:
            with holding(model_path):
                if model_path is not None:
                    _saving.write(model.without_alarms() if self.no_alarms else model, model_path)

        try:
            write()
            self.deliver()
        except BrokenPipeError:
            save()
            raise
        save()


@contextlib.contextmanager
def holding(model_path: str | None, wait: float | None = None) -> Iterator[None]:
    """Keep other runs from writing the model, after waiting for one that is at it."""
    if model_path is None or not is_replaced(model_path):
        yield
        return
    wait = locks.WAIT if wait is None else wait
    if not wait >= 0:
        raise ValueError(f"--wait must be a number of seconds, at least 0, not {wait}")
    note = f"another run is writing {model_path}; this one follows it, or gives up after {wait:g} seconds"
    with locks.locked(model_path, wait, partial(say, "waiting", note)) as is_locked:
        if not is_locked:
            warn(f"the file system of {model_path} has no locks, so never update it from two runs at once")
        yield


def standard(frame: Any, layout: Layout, by: Any = None) -> pd.DataFrame:
    """Return a result in pandas, with the standard column names and with whole numbers as integers."""
    if not isinstance(frame, pd.DataFrame):
        frame = frame.to_pandas()
    names = {layout.time: "ds", layout.count: "y"} | ({layout.id: "unique_id"} if by is None else {})
    frame = frame.rename(columns=lambda name: names.get(name, name))
    for name in frame.columns:
        whole = name == "y" or str(name).startswith(("zmscd-lo-", "zmscd-hi-", "zmscd-q-"))
        if whole and not (frame[name] > MAX_COUNT).any():
            frame[name] = frame[name].astype("Int64" if frame[name].hasnans else "int64")
    return frame


def with_ids(frame: pd.DataFrame, layout: Layout, by: Any = None) -> pd.DataFrame:
    """Turn an index of ids into the first column, or drop it for a series without a name."""
    if frame.index.nlevels > 1 or by is not None:
        return frame.reset_index(allow_duplicates=True, drop=by == ())
    return frame.rename_axis("unique_id").reset_index(drop=layout.id is None)


def _short(value: float) -> str:
    return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e9 else f"{value:.3e}"


def check_writable(path: str) -> None:
    folder = os.path.dirname(os.path.realpath(path))
    if os.path.isdir(path):
        problem = errno.EISDIR
    elif os.path.exists(path):
        problem = 0 if os.access(path, os.W_OK) else errno.EACCES
    elif not os.path.isdir(folder):
        problem = errno.ENOENT
    else:
        problem = 0 if os.access(folder, os.W_OK) else errno.EACCES
    if problem:
        raise OSError(problem, os.strerror(problem), path)
    refuse_held(path)
