"""``read_counts``: a file as it was published, to a long frame."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import IO, Any

import numpy as np
import pandas as pd

from zmscd._files.entries import REPORTED, Entries
from zmscd._files.ids import join_parts
from zmscd._files.options import Options
from zmscd._files.reading import read_file
from zmscd._files.regular import all_steps
from zmscd._files.values import compact

_STANDARD = ("unique_id", "ds", "y")


def read_counts(
    source: str | os.PathLike[str] | IO[Any],
    *,
    count: str | None = None,
    time: Sequence[str] | str | None = None,
    id: Sequence[str] | str | None = None,
    covariates: Sequence[str] | str | None = None,
    exposure: str | None = None,
    wide: bool | None = None,
    dayfirst: bool | None = None,
    date_format: str | None = None,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    errors: str = "raise",
    layout: str | None = None,
    weeks: str | None = None,
    sum: bool = False,
    freq: Any = None,
    cumulative: bool = False,
    negative: str | None = None,
    missing: Sequence[str] | str | None = None,
    blank: str | None = None,
    gaps: str | None = None,
    end: str | None = None,
    categorical: Sequence[str] | str | None = None,
    censored: str | None = None,
    reported: str | None = None,
    dash: str | None = None,
) -> pd.DataFrame:
    """Read one count series or many from a CSV, xlsx or Parquet file.

    The format, encoding, delimiter, header, layout and the spelling of numbers and dates are found from the
    content. Where the file can be read in two ways, an error or a warning names the option that settles it.

    Parameters
    ----------
    source : path, "-" or file object
        The file; ``"-"`` is standard input. It may be compressed, the one table in a zip archive, or a folder
        of Parquet files.
    count : str, optional
        The column of counts, in any letter case. With one row a series it is the prefix of the steps' names.
        With ``sum``, ``"rows"`` counts the rows.
    time, id : str or list of str, optional
        One column or several, such as ``["year", "week"]`` or ``"store,item"``. Like the count, they are
        guessed from usual names and from the values. ``id="none"`` makes the file one series, and
        ``time="none"`` takes the rows in their order.
    covariates : sequence of str, optional
        Columns of numbers, or of text for categories. They come back under the names given here.
    exposure : str, optional
        The column of exposures.
    wide : bool, optional
        True is ``layout="columns"``, and False rules that layout out.
    dayfirst : bool, optional
        Whether 01/02/2024 is in February. Needed only if the dates leave it open.
    date_format : str, optional
        A ``strptime`` format, ``"excel"`` for a spreadsheet's day numbers, ``"unix"`` for seconds, or
        ``"days"`` to drop the time of day.
    decimal : {".", ","}, optional
        The decimal sign. Needed only if numbers such as 1.234 leave it open.
    delimiter : str, optional
        The character between cells.
    encoding : str, optional
        The encoding of a text file. A code page is otherwise guessed, with a warning.
    sheet : str or int, optional
        A workbook's sheet, by name or by position from 0. Needed only if several hold data.
    errors : {"raise", "status"}, default "raise"
        With ``"status"``, invalid counts and covariates stay in the frame, for a panel to give their series
        a status.

    layout : {"long", "columns", "rows"}, optional
        One row a count, one column a series, or one row a series. It is guessed where it is clear.
    weeks : {"iso", "mmwr"}, optional
        The numbering of weeks. By default it is the only one that fits the data, or else ISO.
    sum : bool, default False
        Whether to add up the rows that fall into the same step of ``freq``, or that have the same time.
    freq : str, pandas offset or int, optional
        The step for ``sum``, ``gaps`` and ``end``, such as ``"h"``, ``"D"``, ``"W"`` or ``"MS"``.
    cumulative : bool, default False
        Whether the file holds running totals. A series' first count is then missing, unless its total is 0.
    negative : {"zero", "missing"}, optional
        What becomes of a count that is below 0 after any summing. By default it is an error.
    missing : str or list of str, optional
        More spellings of a missing value, such as ``["<5", "X"]``.
    blank : {"zero", "missing"}, optional
        What an empty count cell means. By default it is missing, with a warning where 0 is more likely.
    gaps : {"zero", "missing"}, optional
        Add a row with this count for each step that has none. By default that is left to a panel.
    end : {"common", "own"}, optional
        Continue each series, by the rule of ``gaps``, to the file's last time; or let each end at its own.
    categorical : sequence of str, optional
        Those of the covariates whose numbers stand for categories.
    censored : str, optional
        The column that marks censored counts by true or false, yes or no, or 1 or 0. It comes back as
        booleans. An empty cell is false, and with ``sum`` a step is censored if any of its rows is.
    reported : str, optional
        The column that says when each row's cases were reported. It comes back as ``reported``, with one row
        for each series, time and time of report. ``sum`` moves both times to their step.
    dash : {"zero", "missing"}, optional
        What a dash in place of a count means. By default it is an error.

    Returns
    -------
    pandas.DataFrame
        The columns ``unique_id`` (if the file names its series), ``ds`` and ``y``, then the file's others,
        sorted by id and time. Without a time column, ``ds`` numbers each series' rows from 1. An id of
        several columns keeps them, and ``unique_id`` joins their values with ``/``.

    Examples
    --------
    >>> import io
    >>> read_counts(io.StringIO("Date;Cases\\n30.01.2024;3,0\\n31.01.2024;0,0"))
              ds  y
    0 2024-01-30  3
    1 2024-01-31  0
    """
    given = locals()
    options = Options(**{name: given[name] for name in Options.__dataclass_fields__})
    reading = read_file(source, options)
    entries = reading.entries
    frame = _long_frame(entries, reading.id_names, reading.found.layout == "rows", reported is not None)
    return frame if gaps is None and end != "common" else _with_all_steps(frame, entries, options)


def _long_frame(
    entries: Entries, id_names: Sequence[str], as_categories: bool, has_reports: bool
) -> pd.DataFrame:
    """Where a row becomes thousands, its other texts are held ``as_categories``."""
    ids, columns = entries.ids, {}
    if isinstance(ids, pd.MultiIndex):
        columns = {name: ids.get_level_values(j).take(entries.series) for j, name in enumerate(id_names)}
    for name, column in entries.columns.items():
        values = (
            column.values.astype("category")
            if as_categories and column.values.dtype.kind == "O"
            else column.values
        )
        columns[name] = values.take(column.codes[entries.rows])
    frame = {} if ids is None else {"unique_id": join_parts(ids).take(entries.series)}
    frame["ds"] = entries.times.take(entries.steps)
    frame |= {REPORTED: columns.pop(REPORTED)} if has_reports else {}
    frame["y"] = compact(entries.counts)
    frame |= {f"{name}_" if name in _STANDARD else name: values for name, values in columns.items()}
    return pd.DataFrame(frame, copy=False)


def _with_all_steps(frame: pd.DataFrame, entries: Entries, options: Options) -> pd.DataFrame:
    """Add the absent steps. They share the columns that never change within a series, and lack the others."""
    firsts = np.flatnonzero(np.diff(entries.keys(), prepend=-1))
    times, places = all_steps(entries.take(firsts), options)
    if (places >= 0).all():
        return frame
    n_rows = np.where(places >= 0, np.diff(firsts, append=len(frame))[places], 1)  # one for each report
    times, present = times.repeat(n_rows), np.repeat(places >= 0, n_rows)
    filled = frame.take(present.cumsum() - 1).reset_index(drop=True).assign(ds=times)
    for name in frame.columns.difference(["unique_id", "ds"]):
        if name == REPORTED and options.reported is not None:
            filled[name] = filled[name].where(present, filled["ds"])
        elif name == "y":
            filled[name] = filled[name].where(present, 0 if options.gaps == "zero" else np.nan)
        elif name == options.censored:
            filled[name] = filled[name].where(present, False)
        elif (frame[name].groupby(entries.series).nunique(dropna=False) > 1).any():
            filled[name] = filled[name].where(present)
    return filled
