"""Warnings about counts that were read as they stand, but look as if the file meant something else."""

from __future__ import annotations

from collections import Counter

import numpy as np
import pandas as pd

from zmscd._data.counts import to_numbers
from zmscd._files.entries import Entries
from zmscd._files.header import TOTAL
from zmscd._files.ids import join_parts
from zmscd._files.options import doubt, option
from zmscd._files.traits import EACH_ROW, Roles

_SAMPLE = 200_000


def doubt_blanks(entries: Entries) -> None:
    """A pivot table leaves a cell empty where nothing was sold."""
    n_blank = int(entries.blank.sum())
    if max(3, 0.05 * len(entries.blank)) <= n_blank and not (entries.counts == 0).any():
        doubt(
            f"{n_blank:,} of {len(entries.blank):,} counts are empty and none is 0; they were taken as "
            f"missing. Set {option('blank', 'zero')} if an empty cell means 0, "
            f"or {option('blank', 'missing')}"
        )


def doubt_empty_end(entries: Entries) -> None:
    """A table of a whole year has empty cells for the months to come, which are no zeros."""
    filled = np.flatnonzero(np.bincount(entries.steps[~entries.blank], minlength=len(entries.times)))
    n_empty = int(entries.steps.max() - filled[-1]) if len(filled) > 1 else 0
    if n_empty > 1 and n_empty >= 2 * np.diff(filled).max():
        doubt(
            f"the last {n_empty} steps are empty in every series, and were counted as 0; if they lie in the "
            "future, take them out of the file"
        )


def doubt_totals(entries: Entries) -> None:
    """Running totals rise or stay, apart from a rare correction."""
    series, counts = entries.series[:_SAMPLE], to_numbers(entries.counts[:_SAMPLE]).astype(np.float64)
    series, counts = series[np.isfinite(counts)], counts[np.isfinite(counts)]
    changes = np.diff(counts) * (series[1:] == series[:-1])
    rises, falls = (np.bincount(series[1:], moves) for moves in (changes > 0, changes < 0))
    moving = rises + falls >= 2
    if rises.sum() >= 8 and moving.any() and np.mean(falls[moving] <= 0.15 * rises[moving]) >= 0.9:
        doubt(f"the counts hardly ever fall; if they are running totals, set {option('cumulative', True)}")


def doubt_subtotals(roles: Roles) -> None:
    """Official tables have a total beside its parts, which a sum would count twice."""
    for column in roles.others if roles.counts else ():
        if column.is_text and 2 < len(column.values) <= 1000:
            texts = column.texts()
            totals = [text for text in texts if TOTAL.fullmatch(text)] or ["T"] * (
                {"T", "M", "F"} <= {*texts}
            )
            if totals:
                doubt(
                    f"the rows whose {column.name!r} is {totals[0]!r} were added to the others; if they are "
                    f"their total, take them out of the file, or add the column to {option('id')}"
                )
                return


def doubt_spellings(entries: Entries) -> None:
    """A publisher may change from TEXAS to Texas, and a clerk may slip. Either cuts a series in two."""
    if entries.ids is None or not 1 < len(entries.ids) < _SAMPLE or entries.ids.dtype.kind != "O":
        return
    labels = list(map(str, join_parts(entries.ids).tolist()))
    folded = [label.casefold().rstrip(".") for label in labels]
    if len(set(folded)) < len(folded):
        twice = Counter(folded).most_common(1)[0][0]
        places = [place for place, text in enumerate(folded) if text == twice][:2]
        (one, other), steps = (
            (labels[i] for i in places),
            [entries.steps[entries.series == i] for i in places],
        )
        if 2 * len(np.intersect1d(*steps)) < max(len(np.unique(each)) for each in steps):
            doubt(
                f"the ids {one!r} and {other!r} differ only in letter case or a full stop, but were read "
                "as two series; if they are one, spell them alike"
            )


def looks_like_log(times: pd.Index) -> bool:
    """Tell whether sorted, distinct times are the moments of events, and not steps."""
    if not isinstance(times, pd.DatetimeIndex) or len(times) < 5:
        return False
    distances = np.diff(times.asi8)
    step = np.gcd.reduce(distances)
    is_fine = step <= pd.Timedelta(minutes=1) // pd.Timedelta(1, times.unit)
    return bool(is_fine and np.mean(distances == step) < 0.5)


LOG_ADVICE = (
    f"the times look like a log of events; add up its rows with {option('sum', True)} and a step such as "
    f"{option('freq', 'D')}, and set {option('gaps', 'zero')} for the steps without a row, and "
    f"{option('count', EACH_ROW)} if each row is one event"
)
